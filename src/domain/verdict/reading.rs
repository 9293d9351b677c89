//! What is known of one key's purchases, and how reliable that is.

use std::sync::Arc;

use super::{Snapshot, Source};
use crate::domain::problem::{Code, Problem};
use crate::domain::time::Time;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Age {
    Fresh,
    /// Young enough for a yes, but not for a no: a purchase may have come since.
    FreshForYes,
    Stale,
}

/// A key's records, with their age and how the latest query went.
#[derive(Clone, Debug)]
pub struct Reading {
    pub source: Source,
    /// The records from the last query that was read to its end.
    pub snapshot: Option<Arc<Snapshot>>,
    pub age: Age,
    /// When `cache.stale_for` starts to run for these records. If `None`, it runs from their `checked_at`.
    pub stale_from: Option<Time>,
    /// The pages that arrived before a query failed.
    pub partial: Option<Arc<Snapshot>>,
    pub failure: Option<Problem>,
}

impl Reading {
    pub fn fresh(source: Source, snapshot: Arc<Snapshot>) -> Self {
        Self {
            source,
            snapshot: Some(snapshot),
            age: Age::Fresh,
            stale_from: None,
            partial: None,
            failure: None,
        }
    }

    pub fn failed(source: Source, failure: Problem) -> Self {
        Self {
            source,
            snapshot: None,
            age: Age::Stale,
            stale_from: None,
            partial: None,
            failure: Some(failure),
        }
    }

    /// Whether another query could improve this reading. None can if the key is empty or missing.
    pub(super) fn may_yet_improve(&self) -> bool {
        match &self.failure {
            Some(failure) => !matches!(failure.code, Code::KeyEmpty | Code::KeyMissing),
            None => self.age == Age::Stale,
        }
    }

    /// The records, if they are whole and fresh.
    pub fn complete(&self) -> Result<Arc<Snapshot>, Problem> {
        if let Some(problem) = self.why_incomplete() {
            return Err(problem);
        }
        self.snapshot.clone().ok_or_else(Self::late)
    }

    /// Why this reading cannot support a no.
    pub(super) fn why_incomplete(&self) -> Option<Problem> {
        self.failure
            .clone()
            .or_else(|| (self.age != Age::Fresh).then(Self::late))
    }

    /// The problem to report when the records are too old and no query has ended yet.
    pub fn late() -> Problem {
        Code::StoreUnavailable.because("The Store has not answered in time. Try again shortly.")
    }
}
