//! Prints the outcome of each of the doctor's steps, and counts the failures.

use std::fmt::Display;

use crate::cli::terminal::say;

#[derive(Default)]
pub struct Steps {
    failures: usize,
}

impl Steps {
    pub fn pass(&self, step: &str, finding: impl Display) {
        print("ok", step, finding);
    }

    pub fn warn(&self, step: &str, finding: impl Display) {
        print("warn", step, finding);
    }

    pub fn skip(&self, step: &str, reason: &str) {
        print("", step, reason);
    }

    pub fn fail(&mut self, step: &str, cause: impl Display) {
        self.failures += 1;
        print("FAIL", step, format_args!("{cause:#}"));
    }

    pub fn finish(self) -> anyhow::Result<()> {
        let failures = self.failures;
        anyhow::ensure!(failures == 0, "{failures} of the steps failed");
        Ok(())
    }
}

fn print(mark: &str, step: &str, text: impl Display) {
    // If printing fails, there is nowhere to report that.
    let _ = say(format_args!("{mark:<5}{step}: {text}"));
}
