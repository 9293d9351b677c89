//! What is stored of a consume from before it is sent until its outcome is known.

use std::sync::Arc;
use std::time::Duration;

use backon::{ConstantBuilder, Retryable};
use secrecy::ExposeSecret;
use serde::{Deserialize, Serialize};
use smol_str::SmolStr;

use super::Purchases;
use super::refunds::trace_earlier_refunds;
use crate::customers::model::{Term, TermKind};
use crate::customers::{CustomerId, Transaction};
use crate::events::{EventDetail, Spending};
use crate::logging;
use crate::microsoft::Receipt;
use crate::problem::{Code, Problem};
use crate::storage::{self, ActionOutcome, Error, StoredAction, retrying};
use crate::store_key::StoreKey;
use crate::time::{Moment, SECOND};
use crate::verdict::ProductKind;

/// Longer than the usual deadline, so that the job seldom meets an attempt that is still under way.
pub(super) const FIRST_REPEAT_AFTER: Duration = Duration::from_secs(15);
/// Before the held key's text. Releases that know nothing of it would take it for a linked one.
const HELD: &str = "held ";

/// Stored with the action, to find the account again should the held key die.
#[derive(Clone, Serialize, Deserialize)]
pub(super) struct Memo {
    pub linked_at: Moment,
    pub purchase_id: Option<SmolStr>,
    pub kind: ProductKind,
    pub new_quantity: Option<u64>,
}

impl Memo {
    fn of(action: &StoredAction) -> Result<Self, Problem> {
        serde_json::from_str(action.memo.as_deref().unwrap_or_default()).map_err(Problem::internal)
    }

    pub fn stored_form(&self) -> Result<String, Problem> {
        serde_json::to_string(self).map_err(Problem::internal)
    }
}

pub(super) struct Pending {
    pub customer_id: CustomerId,
    pub action_id: String,
    pub spending: Spending,
    pub memo: Memo,
}

/// What one attempt has shown.
pub(super) enum Settlement {
    Applied(Receipt),
    /// This says nothing of a repeat that has begun meanwhile.
    FirstWasRefused,
    NeverApplied,
    StillUnknown,
}

impl Pending {
    fn key_name(&self) -> String {
        format!("consume {}", self.action_id)
    }

    /// The key is held apart from the customer's own, which the next link may replace.
    pub async fn store(
        &self,
        transaction: &mut Transaction<'_>,
        key: &StoreKey,
    ) -> storage::Result<()> {
        let due_at = transaction.now() + FIRST_REPEAT_AFTER;
        let connection = transaction.connection();
        connection
            .add_consume(&self.action_id, &self.spending, due_at)
            .await?;
        let held = format!("{HELD}{}", key.expose());
        connection
            .add_secret(self.customer_id.as_str(), &self.key_name(), &held)
            .await
    }

    async fn end(
        &self,
        transaction: &mut Transaction<'_>,
        outcome: ActionOutcome,
        memo: &Memo,
    ) -> storage::Result<()> {
        let connection = transaction.connection();
        connection
            .end_action(&self.action_id, outcome, Some(&memo.stored_form()?))
            .await?;
        if outcome != ActionOutcome::Unknown {
            connection.set_consume_due(&self.action_id, None).await?;
            connection
                .delete_secret(self.customer_id.as_str(), &self.key_name())
                .await?;
        }
        Ok(())
    }

    async fn record_receipt(
        &self,
        transaction: &mut Transaction<'_>,
        receipt: &Receipt,
    ) -> storage::Result<()> {
        let id = self.customer_id.as_str();
        let lines = &receipt.order_lines;
        let connection = transaction.connection();
        connection.add_order_lines(&self.action_id, lines).await?;
        for line in lines {
            connection
                .add_terms(&[(id, &Term::new(TermKind::Order, &line.order_id))])
                .await?;
        }
        let spending = Spending {
            order_lines: lines.clone(),
            ..self.spending.clone()
        };
        transaction.raise(Some(&self.customer_id), EventDetail::Consumed(spending));
        trace_earlier_refunds(
            transaction,
            &self.customer_id,
            &self.action_id,
            &self.spending.tracking_id,
        )
        .await
    }
}

impl Purchases {
    pub(super) async fn stored_receipt(&self, done: &StoredAction) -> Result<Receipt, Problem> {
        Ok(Receipt {
            new_quantity: Memo::of(done)?.new_quantity,
            order_lines: self.database.read().await?.order_lines(&done.id).await?,
        })
    }

    /// Notes that a repeat is about to be sent, and gives the key of the first attempt if that is held.
    pub(super) async fn resume(
        &self,
        id: &CustomerId,
        action_id: String,
        spending: Spending,
    ) -> Result<(Pending, Option<StoreKey>), Problem> {
        let mut transaction = Transaction::begin(&self.repository).await?;
        transaction.lock(id).await?;
        let due_at = transaction.now() + FIRST_REPEAT_AFTER;
        let connection = transaction.connection();
        let action = connection.action(&action_id).await?;
        let Some(action) = action.filter(|it| it.action.outcome != ActionOutcome::Failed) else {
            return Err(Code::Conflict
                .because("Another request with this tracking_id has just failed. Send it again."));
        };
        let pending = Pending {
            customer_id: id.clone(),
            action_id,
            spending,
            memo: Memo::of(&action)?,
        };
        // The attempts of an earlier release have no such row.
        connection
            .add_consume(&pending.action_id, &pending.spending, due_at)
            .await?;
        let held = connection.secret(id.as_str(), &pending.key_name()).await?;
        let key =
            held.and_then(|held| StoreKey::parse(held.expose_secret().strip_prefix(HELD)?).ok());
        pending
            .end(&mut transaction, ActionOutcome::Unknown, &pending.memo)
            .await?;
        transaction.commit().await?;
        Ok((pending, key))
    }

    /// Records what an attempt has shown, and gives the outcome that now stands.
    pub(super) async fn settle(
        self: &Arc<Self>,
        pending: Pending,
        settlement: Settlement,
    ) -> ActionOutcome {
        if let Ok(outcome) = retrying(|| self.try_settle(&pending, &settlement)).await {
            return outcome;
        }
        // The caller hears what the Store said, and so may never repeat it. The event must come all the same.
        let purchases = Arc::clone(self);
        logging::spawn(async move {
            let for_an_hour = ConstantBuilder::new()
                .with_delay(5 * SECOND)
                .with_max_times(720);
            let attempt = || purchases.try_settle(&pending, &settlement);
            let is_erased = |error: &Error| matches!(error, Error::Problem(it) if it.code == Code::UnknownCustomer);
            attempt
                .retry(for_an_hour)
                .when(|error| !is_erased(error))
                .await
        });
        ActionOutcome::Unknown
    }

    async fn try_settle(
        &self,
        pending: &Pending,
        settlement: &Settlement,
    ) -> storage::Result<ActionOutcome> {
        let mut transaction = Transaction::begin(&self.repository).await?;
        let mut locked = transaction.lock(&pending.customer_id).await?;
        let Some(stored) = transaction.connection().action(&pending.action_id).await? else {
            // The customer was erased, and has been linked again.
            return Ok(ActionOutcome::Unknown);
        };
        let mut memo = pending.memo.clone();
        let outcome = match (stored.action.outcome, settlement) {
            // Another attempt has raised the event.
            (ActionOutcome::Done, _) => ActionOutcome::Done,
            (_, Settlement::Applied(receipt)) => {
                memo.new_quantity = receipt.new_quantity;
                pending.record_receipt(&mut transaction, receipt).await?;
                ActionOutcome::Done
            }
            (ActionOutcome::Sent, Settlement::FirstWasRefused)
            | (ActionOutcome::Failed, _)
            | (_, Settlement::NeverApplied) => ActionOutcome::Failed,
            _ => ActionOutcome::Unknown,
        };
        pending.end(&mut transaction, outcome, &memo).await?;
        if outcome != ActionOutcome::Failed
            && self.rules.lists_product(&pending.spending.product_id)
        {
            locked.customer.state.requery(transaction.now());
        }
        transaction.finish(locked).await?;
        Ok(outcome)
    }
}
