//! The file of the lines that failed. It never holds a key.

use std::fs::File;
use std::io::{Read, Write};
use std::path::{Path, PathBuf};

use anyhow::{Context, ensure};
use serde_json::json;

use crate::customers::CustomerId;
use crate::spreadsheet;

const COLUMNS: [&str; 3] = ["line", "customer_id", "cause"];

pub struct Report {
    path: PathBuf,
    /// The open report file. A new one is created only at the first failure.
    file: Option<File>,
}

impl Report {
    /// Prepares a report at `path`. An earlier run's report there is emptied, so that it is not mistaken for this
    /// run's. Any other existing file is refused.
    pub fn at(path: PathBuf) -> anyhow::Result<Self> {
        let mut report = Self { path, file: None };
        if let Ok(existing) = File::open(&report.path) {
            let mut start = Vec::new();
            existing
                .take(heading().len() as u64)
                .read_to_end(&mut start)?;
            let path = report.path.display();
            ensure!(
                heading().as_bytes().starts_with(&start),
                "{path} exists and is no report; name another with --report"
            );
            report.file()?;
        }
        Ok(report)
    }

    pub fn path(&self) -> &Path {
        &self.path
    }

    pub fn add(&mut self, line: u64, id: Option<&CustomerId>, cause: &str) -> anyhow::Result<()> {
        let row = spreadsheet::write_rows(
            &COLUMNS,
            &[json!({ "line": line, "customer_id": id, "cause": cause })],
        )?;
        Ok(self.file()?.write_all(&row)?)
    }

    fn file(&mut self) -> anyhow::Result<&mut File> {
        let file = match self.file.take() {
            Some(file) => file,
            None => {
                let mut file = File::create(&self.path).with_context(|| {
                    format!(
                        "cannot write {}; name another report with --report",
                        self.path.display()
                    )
                })?;
                file.write_all(heading().as_bytes())?;
                file
            }
        };
        Ok(self.file.insert(file))
    }
}

fn heading() -> String {
    spreadsheet::heading(&COLUMNS)
}
