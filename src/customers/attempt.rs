//! What changes in the Store share: each is recorded before it is sent, and sent once per idempotency key.

use std::sync::Arc;

use super::ledger::Ledger;
use super::state::State;
use super::{Customer, CustomerId, Customers};
use crate::logging;
use crate::microsoft::{Failure, Fault};
use crate::problem::{Code, Problem};
use crate::storage::{Action, ActionOutcome, Earlier, Error, retrying};
use crate::time::{Moment, Time};

/// A caller's name for a request, and the field that it came in.
pub struct Idempotency {
    pub field: &'static str,
    pub value: String,
}

impl Idempotency {
    fn key(&self) -> String {
        format!("{} {}", self.field, self.value)
    }

    pub fn in_progress(&self) -> Problem {
        Code::Conflict.because(format!(
            "A request with this {} is still under way. Send it again in a moment.",
            self.field
        ))
    }
}

impl Customers {
    /// The same request, if it has been made before.
    pub(super) async fn earlier(
        &self,
        id: &CustomerId,
        action: &Action,
        name: &Idempotency,
    ) -> Result<Option<Earlier>, Problem> {
        let Some(earlier) = self
            .database
            .read()
            .await?
            .action_under(&name.key())
            .await?
        else {
            return Ok(None);
        };
        if (
            earlier.customer_id.as_str(),
            earlier.action.action,
            &earlier.action.detail,
        ) != (id.as_str(), action.action, &action.detail)
        {
            return Err(Code::Conflict.because(format!(
                "This {} was used for another request. Make a new one.",
                name.field
            )));
        }
        Ok(Some(earlier))
    }

    /// Records that `action` is about to be sent, and gives its id.
    pub(super) async fn open_action(
        &self,
        id: &CustomerId,
        action: &Action,
        name: Option<&Idempotency>,
        memo: Option<&str>,
    ) -> Result<String, Problem> {
        // Under the lock, so that it cannot outlive an erasure.
        let mut ledger = Ledger::begin(self, action.at).await?;
        ledger.lock(id).await?;
        match (
            ledger
                .session
                .add_action(
                    id.as_str(),
                    action,
                    name.map(Idempotency::key).as_deref(),
                    memo,
                )
                .await,
            name,
        ) {
            (Err(Error::Contended), Some(name)) => Err(name.in_progress()),
            (added, _) => {
                let action_id = added?;
                ledger.commit().await?;
                Ok(action_id)
            }
        }
    }

    /// Records how an action ended, and has the jobs follow it up. If that fails the action stays `sent`, and the
    /// caller is still told the truth: `before` stands in for the stored customer.
    pub(super) async fn close_action(
        &self,
        mut before: Customer,
        (action_id, outcome, memo): (&str, ActionOutcome, Option<&str>),
        edit: impl Fn(&mut State, Time),
    ) -> Customer {
        let transaction = || async {
            let mut ledger = Ledger::begin(self, self.now()).await?;
            let mut locked = ledger.lock(&before.id).await?;
            ledger.session.end_action(action_id, outcome, memo).await?;
            if outcome != ActionOutcome::Failed {
                edit(&mut locked.customer.state, ledger.now);
                locked.customer.state.cued_at = Some(Moment(ledger.now));
            }
            ledger.close(locked).await
        };
        let stored = retrying(transaction).await;
        stored.unwrap_or_else(|_| {
            edit(&mut before.state, self.now());
            before
        })
    }

    /// In a task of its own, so that a caller who hangs up cannot part a change from its record.
    pub(super) async fn detached<T: Send + 'static, F>(
        self: &Arc<Self>,
        work: impl FnOnce(Arc<Self>) -> F,
    ) -> Result<T, Problem>
    where
        F: Future<Output = Result<T, Problem>> + Send + 'static,
    {
        logging::spawn(work(Arc::clone(self)))
            .await
            .map_err(Problem::internal)?
    }
}

/// How a change has ended, and what to tell the caller. `remedy` is for when nobody knows.
pub fn judge(failure: &Failure, remedy: &str) -> (ActionOutcome, Problem) {
    match failure.fault {
        fault if fault.leaves_outcome_unknown() => {
            (ActionOutcome::Unknown, outcome_unknown(&failure.cause, remedy))
        }
        Fault::Refused(400 | 404 | 409) => (
            ActionOutcome::Failed,
            Code::Conflict.because(format!(
                "The Store refused this ({failure}), and nothing was changed. Its code gives the cause: a \
                 subscription that has ended, too low a balance, or a product never published to RETAIL."
            )),
        ),
        _ => (ActionOutcome::Failed, failure.problem()),
    }
}

pub fn outcome_unknown(cause: &str, remedy: &str) -> Problem {
    Code::OutcomeUnknown.because(format!(
        "The Store may or may not have applied this ({cause}). {remedy}"
    ))
}
