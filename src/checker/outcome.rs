//! How a query ends.

use std::sync::Arc;

use crate::domain::customer::QueryAnswer;
use crate::domain::problem::Problem;
use crate::domain::verdict::Snapshot;

pub type Outcome = Result<QueryAnswer, QueryFailure>;

#[derive(Clone)]
pub struct QueryFailure {
    pub problem: Problem,
    /// The records from the pages that arrived before the query failed.
    pub partial: Option<Arc<Snapshot>>,
    pub kind: FailureKind,
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum FailureKind {
    /// The Store itself blamed the key, so its old records give no stale yes.
    KeyRejected,
    /// The Store accepted the key, but listed nothing, and that empty answer is not believed.
    EmptyNotBelieved,
    /// One of our own limits refused the query, which says nothing of the key or the Store.
    NotSent,
    Other,
}

impl QueryFailure {
    pub fn new(kind: FailureKind, problem: Problem) -> Self {
        Self {
            problem,
            partial: None,
            kind,
        }
    }
}

impl From<Problem> for QueryFailure {
    fn from(problem: Problem) -> Self {
        Self::new(FailureKind::Other, problem)
    }
}
