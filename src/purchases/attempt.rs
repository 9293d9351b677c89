//! The steps common to every write to the Store: each is recorded before it is sent, and sent once per idempotency key.

use super::Purchases;
use crate::customers::CustomerId;
use crate::domain::customer::{Change, Customer, unknown_customer};
use crate::domain::problem::{Code, Problem, Reason};
use crate::domain::verdict::Record;
use crate::microsoft::{Failure, Fault};
use crate::storage::{self, Action, ActionOutcome, Connection, Error, StoredAction, retrying};
use crate::telemetry::logging;

/// A caller's name for a request, and the field that it came in.
pub struct IdempotencyKey {
    pub field: &'static str,
    pub value: String,
}

impl IdempotencyKey {
    pub fn stored_form(&self) -> String {
        format!("{} {}", self.field, self.value)
    }

    pub fn in_progress(&self) -> Problem {
        let field = self.field;
        Reason::UnderWay.because(format!(
            "A request with this {field} is still under way. Send it again in a moment."
        ))
    }

    /// The same request, if it has been made before.
    pub async fn earlier_request(
        &self,
        connection: &mut Connection,
        id: &CustomerId,
        action: &Action,
    ) -> storage::Result<Option<StoredAction>> {
        let Some(earlier) = connection.action_under(&self.stored_form()).await? else {
            return Ok(None);
        };
        let is_same_request = earlier.customer_id == id.as_str()
            && earlier.action.action == action.action
            && earlier.action.detail == action.detail;
        if is_same_request {
            Ok(Some(earlier))
        } else {
            Err(self.misused().into())
        }
    }

    fn misused(&self) -> Problem {
        let field = self.field;
        Reason::OtherBody.because(format!(
            "This {field} was used for another request. Make a new one."
        ))
    }
}

/// How an attempt has ended.
pub struct AttemptEnd {
    pub action_id: String,
    pub outcome: ActionOutcome,
    /// The purchase as it now stands, if the Store said.
    pub changed: Option<Record>,
}

impl Purchases {
    pub(super) async fn earlier_attempt(
        &self,
        id: &CustomerId,
        action: &Action,
        key: &IdempotencyKey,
    ) -> Result<Option<StoredAction>, Problem> {
        let mut connection = self.database.read().await?;
        Ok(key.earlier_request(&mut connection, id, action).await?)
    }

    /// Records that `action` is about to be sent, and gives its id.
    pub(super) async fn begin_attempt(
        &self,
        id: &CustomerId,
        action: &Action,
        key: Option<&IdempotencyKey>,
    ) -> Result<String, Problem> {
        let mut connection = self.lock_customer(id).await?.ok_or_else(unknown_customer)?;
        let stored_key = key.map(IdempotencyKey::stored_form);
        let added = connection
            .add_action(id.as_str(), action, stored_key.as_deref())
            .await;
        if let Err(Error::Contended) = added
            && let Some(key) = key
        {
            return Err(key.in_progress());
        }
        let action_id = added?;
        connection.commit().await?;
        Ok(action_id)
    }

    /// A transaction in which no record can outlive the customer's erasure. `None` if there is no such customer.
    pub(super) async fn lock_customer(
        &self,
        id: &CustomerId,
    ) -> storage::Result<Option<Connection>> {
        let mut connection = self.database.begin().await?;
        let exists = connection.lock_customer(id.as_str()).await?;
        Ok(exists.then_some(connection))
    }

    /// Records how an attempt ended, and has the jobs follow it up. If that fails the action stays `sent`, and the
    /// caller is still told the truth: `loaded` stands in for the stored customer.
    pub(super) async fn end_attempt(&self, mut loaded: Customer, end: AttemptEnd) -> Customer {
        let requery = Change::Requery {
            changed: end.changed.clone(),
        };
        let saved = retrying(|| async {
            let mut transaction = self.repository.begin().await?;
            let connection = &mut transaction.connection;
            connection.lock_customer(loaded.id.as_str()).await?;
            connection
                .end_action(&end.action_id, end.outcome, None)
                .await?;
            let mut customer = None;
            if end.outcome != ActionOutcome::Failed {
                customer = self
                    .repository
                    .change_within(&mut transaction, &loaded.id, &requery)
                    .await?;
            }
            transaction.commit().await?;
            Ok(customer.unwrap_or_else(|| loaded.clone()))
        })
        .await;
        saved.unwrap_or_else(|_| {
            if let Some(record) = &end.changed {
                loaded.state.replace_record(record);
            }
            // No row has this revision, so a later write starts from what is stored.
            loaded.revision = Some(-1);
            loaded
        })
    }
}

/// Runs `work` in a task of its own, so that a caller who hangs up cannot part a change from its record.
pub async fn uncancellable<T: Send + 'static>(
    work: impl Future<Output = Result<T, Problem>> + Send + 'static,
) -> Result<T, Problem> {
    logging::spawn(work).await.map_err(Problem::internal)?
}

pub fn outcome_of(failure: &Failure) -> ActionOutcome {
    if failure.fault.leaves_outcome_unknown() {
        ActionOutcome::Unknown
    } else {
        ActionOutcome::Failed
    }
}

/// What to tell the caller of a change that failed. `remedy` is for when nobody knows whether it was applied.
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
