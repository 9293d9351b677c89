//! For tests only: a database that breaks, or stalls, at a chosen statement.

use std::time::Duration;

use parking_lot::Mutex;

use super::{Result, unavailable};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Fault {
    /// The statement fails, and so does every later one.
    Breaks,
    /// Like `Breaks`, but the statement is carried out first.
    LosesAnswer,
    /// The statement is carried out and reported as failed. Later statements work.
    LosesOneAnswer,
    /// The statement is delayed, so that another replica's work can come between two statements.
    Stalls,
}

#[derive(Default)]
pub struct Faults(Mutex<FaultsState>);

#[derive(Default)]
struct FaultsState {
    /// The fault, and how many statements come before it.
    planned: Option<(Fault, u32)>,
    is_broken: bool,
}

impl Faults {
    /// Runs `statement`, unless a fault gets in the way.
    pub(super) async fn around<T>(&self, statement: impl Future<Output = T>) -> Result<T> {
        match self.next() {
            None => return Ok(statement.await),
            Some(Fault::Stalls) => {
                tokio::time::sleep(Duration::from_millis(150)).await;
                return Ok(statement.await);
            }
            Some(Fault::LosesAnswer | Fault::LosesOneAnswer) => _ = statement.await,
            Some(Fault::Breaks) => {}
        }
        Err(unavailable())
    }

    fn next(&self) -> Option<Fault> {
        let mut state = self.0.lock();
        if state.is_broken {
            return Some(Fault::Breaks);
        }
        let (fault, before) = state.planned.take()?;
        if before > 0 {
            state.planned = Some((fault, before - 1));
            return None;
        }
        state.is_broken = matches!(fault, Fault::Breaks | Fault::LosesAnswer);
        Some(fault)
    }

    pub fn plan(&self, fault: Fault, statements_before: u32) {
        self.0.lock().planned = Some((fault, statements_before));
    }

    /// Whether the planned fault is still to come.
    pub fn is_planned(&self) -> bool {
        self.0.lock().planned.is_some()
    }

    pub fn mend(&self) {
        *self.0.lock() = FaultsState::default();
    }
}
