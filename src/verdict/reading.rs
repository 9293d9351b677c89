//! What is known of one key's purchases, and how well.

use std::sync::Arc;

use serde::{Deserialize, Serialize};

use super::{QueryScope, Record, Source};
use crate::problem::{Code, Problem};
use crate::time::{self, Time};

/// The answer to one query. Stored as it serialises here.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Snapshot {
    /// When the query began. This orders snapshots: a slow query may answer last and know least.
    #[serde(with = "time::as_millis")]
    pub asked_at: Time,
    #[serde(with = "time::as_millis")]
    pub checked_at: Time,
    pub scope: QueryScope,
    pub records: Box<[Record]>,
    /// The last answer that was wholly readable, kept while this one is not.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub earlier: Option<Arc<Snapshot>>,
}

impl Snapshot {
    /// This answer, and then the last readable one if that is kept.
    pub fn with_earlier(&self) -> impl Iterator<Item = &Self> {
        std::iter::once(self).chain(self.earlier.as_deref())
    }

    /// Records that need no query, as known at `now`.
    pub fn at(now: Time, records: impl IntoIterator<Item = Record>) -> Self {
        let records = records.into_iter().collect();
        Self {
            asked_at: now,
            checked_at: now,
            scope: QueryScope::default(),
            records,
            earlier: None,
        }
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Age {
    Fresh,
    /// Young enough for a yes. For a no, a purchase may have come since.
    FreshForYes,
    Stale,
}

/// A key's records, with their age and how the latest query went.
#[derive(Clone, Debug)]
pub struct Reading {
    pub source: Source,
    /// The last query that was read to its end.
    pub snapshot: Option<Arc<Snapshot>>,
    pub age: Age,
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
            partial: None,
            failure: None,
        }
    }

    pub fn failed(source: Source, failure: Problem) -> Self {
        Self {
            source,
            snapshot: None,
            age: Age::Stale,
            partial: None,
            failure: Some(failure),
        }
    }

    /// The records, if they are whole and fresh.
    pub fn complete(&self) -> Result<Arc<Snapshot>, Problem> {
        if let Some(problem) = self.why_incomplete() {
            return Err(problem);
        }
        self.snapshot.clone().ok_or_else(late)
    }

    /// Why this reading cannot support a no.
    pub(super) fn why_incomplete(&self) -> Option<Problem> {
        self.failure
            .clone()
            .or_else(|| (self.age != Age::Fresh).then(late))
    }
}

fn late() -> Problem {
    Code::StoreUnavailable.because("The Store has not answered in time. Try again shortly.")
}
