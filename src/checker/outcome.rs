//! How a query ends.

use std::sync::Arc;

use crate::problem::{Code, Problem};
use crate::store_key::KeyDigest;
use crate::verdict::Snapshot;

pub type Outcome = Result<Arc<Snapshot>, QueryFailure>;

#[derive(Clone)]
pub struct QueryFailure {
    pub problem: Problem,
    /// The pages that arrived before it failed.
    pub partial: Option<Arc<Snapshot>>,
    /// The Store itself blamed the key, so its old records give no stale yes.
    pub voids_records: bool,
}

impl From<Problem> for QueryFailure {
    fn from(problem: Problem) -> Self {
        Self {
            problem,
            partial: None,
            voids_records: false,
        }
    }
}

/// How one key's query ended, for a caller who stores records.
pub struct QueryResult {
    pub digest: KeyDigest,
    pub outcome: Result<Arc<Snapshot>, Code>,
}
