//! What consumes and subscription actions share, as writes to the Store that are recorded before they are sent.

use super::Purchases;
use crate::customers::CustomerId;
use crate::domain::problem::{Code, Problem, Reason};
use crate::microsoft::{Failure, Fault};
use crate::storage::{self, Connection, Locked};
use crate::telemetry::logging;

impl Purchases {
    /// Begins a transaction with the customer locked, so that no record written in it can outlive their erasure. `None`
    /// if there is no such customer.
    pub(super) async fn lock_customer(
        &self,
        id: &CustomerId,
    ) -> storage::Result<Option<(Connection, Locked)>> {
        let mut connection = self.database.begin().await?;
        let locked = connection.lock_customer(id).await?;
        Ok(locked.map(|locked| (connection, locked)))
    }
}

/// Runs `work` in a task of its own, so that a caller who hangs up cannot leave a change in the Store unrecorded.
pub async fn uncancellable<T: Send + 'static>(
    work: impl Future<Output = Result<T, Problem>> + Send + 'static,
) -> Result<T, Problem> {
    logging::spawn(work).await.map_err(Problem::internal)?
}

/// The problem to return for a change that failed. `remedy` is the advice for when nobody knows whether it was applied.
pub fn explain_failure(failure: &Failure, remedy: &str) -> Problem {
    match failure.fault {
        fault if fault.leaves_outcome_unknown() => outcome_unknown(&failure.cause, remedy),
        Fault::Refused(400 | 404 | 409) => Reason::Refused.because(format!(
            "The Store refused this ({failure}), and nothing was changed. Its code gives the cause, such as \
             too low a balance, a subscription that has ended, or a product never published to RETAIL."
        )),
        _ => failure.problem(),
    }
}

pub fn outcome_unknown(cause: &str, remedy: &str) -> Problem {
    Code::OutcomeUnknown.because(format!(
        "The Store may or may not have applied this ({cause}). {remedy}"
    ))
}
