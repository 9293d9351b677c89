//! Loading and saving the records of consumes. Each change is made with the customer locked, so that no record
//! outlives an erasure.

use std::time::Duration;

use secrecy::ExposeSecret;

use super::Purchases;
use super::refunds::trace_earlier_refunds;
use crate::customers::{CustomerId, Transaction};
use crate::domain::consume::{BalanceBefore, ConsumeRecord, ConsumeState, Finding};
use crate::domain::customer::{Change, Mark, unknown_customer};
use crate::domain::events::{EventDetail, Spending};
use crate::domain::problem::{Problem, Reason};
use crate::domain::store_key::StoreKey;
use crate::domain::time::Time;
use crate::storage::{self, Action, Connection, Locked};

/// How long the job leaves a new consume alone. It is longer than the usual deadline, so that the job seldom meets an
/// attempt that is still under way.
pub(super) const FIRST_REPEAT_AFTER: Duration = Duration::from_secs(15);

impl Purchases {
    /// Finds or makes the record with this tracking id, and begins an attempt unless the record is `Done`.
    pub(super) async fn open_consume(
        &self,
        id: &CustomerId,
        action: &Action,
        spending: &Spending,
    ) -> storage::Result<ConsumeRecord> {
        let (mut connection, locked) =
            self.lock_customer(id).await?.ok_or_else(unknown_customer)?;
        let id = locked.id();
        let record = match connection.consume_tracked_as(&spending.tracking_id).await? {
            Some(earlier) => require_same_request(earlier, id, spending)?,
            None => {
                let action_id = connection.add_action(id.as_str(), action, None).await?;
                let due_at = self.clock.now() + FIRST_REPEAT_AFTER;
                connection.add_consume(&action_id, spending, due_at).await?;
                connection.consume(&action_id).await?.ok_or_else(erased)?
            }
        };
        if record.state == ConsumeState::Done {
            return Ok(record);
        }
        self.begin_consume_attempt(connection, record).await
    }

    /// Begins an attempt for the job. `None` if the record has ended or been deleted since it was found due.
    pub(super) async fn reopen_consume(
        &self,
        customer: &CustomerId,
        id: &str,
    ) -> storage::Result<Option<ConsumeRecord>> {
        let Some((mut connection, _)) = self.lock_customer(customer).await? else {
            return Ok(None);
        };
        match connection.consume(id).await? {
            Some(record) if !record.state.is_end() => {
                Ok(Some(self.begin_consume_attempt(connection, record).await?))
            }
            _ => Ok(None),
        }
    }

    async fn begin_consume_attempt(
        &self,
        mut connection: Connection,
        mut record: ConsumeRecord,
    ) -> storage::Result<ConsumeRecord> {
        let (now, before) = (self.clock.now(), record.state);
        if record.is_under_way(now) {
            return Err(under_way().into());
        }
        record.begin_attempt(now);
        connection.save_consume(&record, before).await?;
        connection.commit().await?;
        Ok(record)
    }

    /// Moves the record from `Opened` to `Sent`. It also stores a copy of the key, since the next link may replace the
    /// customer's own.
    pub(super) async fn note_sending(
        &self,
        opened: &ConsumeRecord,
        source: &BalanceBefore,
        key: &StoreKey,
    ) -> storage::Result<ConsumeRecord> {
        let (mut connection, mut record) = self.lock_opened(opened).await?;
        record.state = ConsumeState::Sent;
        record.source = Some(source.clone());
        connection
            .save_consume(&record, ConsumeState::Opened)
            .await?;
        connection.note_refunds_before(&record.id).await?;
        connection
            .add_secret(
                record.customer_id.as_str(),
                &key_name(&record),
                key.expose(),
            )
            .await?;
        connection.commit().await?;
        Ok(record)
    }

    /// Deletes the record of a consume that was never sent.
    pub(super) async fn withdraw(&self, opened: &ConsumeRecord) -> storage::Result<()> {
        let (mut connection, record) = self.lock_opened(opened).await?;
        connection.delete_consume(&record.id).await?;
        connection.commit().await
    }

    /// Locks the customer, and loads the record again. Fails if another attempt has taken the record over, and so may
    /// have sent it.
    async fn lock_opened(
        &self,
        opened: &ConsumeRecord,
    ) -> storage::Result<(Connection, ConsumeRecord)> {
        let locked = self.lock_customer(&opened.customer_id.parse()?).await?;
        let (mut connection, _) = locked.ok_or_else(unknown_customer)?;
        match connection.consume(&opened.id).await? {
            Some(record) if record.attempt == opened.attempt => Ok((connection, record)),
            _ => Err(under_way().into()),
        }
    }

    /// Stores what an attempt has shown, with all that follows from it, and returns the record as it now stands.
    pub(super) async fn settle(
        &self,
        attempt: &ConsumeRecord,
        finding: &Finding,
    ) -> storage::Result<ConsumeRecord> {
        let mut transaction = self.repository.begin().await?;
        if let Finding::Applied(receipt) = finding {
            // Lock the orders before the customer, in the same order as a refund does.
            let orders = receipt
                .order_lines
                .iter()
                .map(|line| line.order_id.as_str());
            transaction.connection.lock_orders(orders).await?;
        }
        let connection = &mut transaction.connection;
        let locked = connection
            .lock_customer(&attempt.customer_id.parse()?)
            .await?;
        let stored = connection.consume(&attempt.id).await?;
        let (locked, mut record) = locked.zip(stored).ok_or_else(erased)?;
        let before = record.state;

        record.end_attempt(attempt.attempt, finding, self.clock.now());
        connection.save_consume(&record, before).await?;
        // An abandoned consume keeps its key until that expires, since a caller may still repeat the consume.
        if matches!(record.state, ConsumeState::Done | ConsumeState::Refused) {
            connection
                .delete_secret(&record.customer_id, &key_name(&record))
                .await?;
        }
        if record.state == ConsumeState::Done && before != ConsumeState::Done {
            announce(&mut transaction, &locked, &record, self.clock.now()).await?;
        }
        if locked.id().is_guest() && record.state != ConsumeState::Refused {
            let marks = Change::MarkPurchases(
                record
                    .purchase_ids()
                    .iter()
                    .map(|id| Mark::of_purchase(id))
                    .collect(),
            );
            self.repository
                .change_within(&mut transaction, &locked, &marks, None)
                .await?;
        }
        let is_listed = self
            .repository
            .rules()
            .lists_product(&record.spending.product_id);
        if record.state != ConsumeState::Refused && is_listed {
            let requery = Change::Requery { changed: None };
            self.repository
                .change_within(&mut transaction, &locked, &requery, None)
                .await?;
        }
        transaction.commit().await?;
        if record.state == ConsumeState::Abandoned && before != ConsumeState::Abandoned {
            self.metrics.abandoned_consumes.inc();
            let tracking_id = record.spending.tracking_id.as_str();
            tracing::error!(
                tracking_id,
                "nothing shows whether the Store applied this consume; it is not repeated any more"
            );
        }
        Ok(record)
    }

    /// The Store key that the first attempt used.
    pub(super) async fn held_key(
        &self,
        record: &ConsumeRecord,
    ) -> storage::Result<Option<StoreKey>> {
        let mut connection = self.database.read().await?;
        let owner = connection.current_id(&record.customer_id.parse()?).await?;
        let held = connection
            .secrets(owner.as_str())
            .await?
            .remove(&key_name(record));
        Ok(held.and_then(|held| StoreKey::parse(held.expose_secret()).ok()))
    }
}

fn require_same_request(
    earlier: ConsumeRecord,
    id: &CustomerId,
    spending: &Spending,
) -> Result<ConsumeRecord, Problem> {
    if earlier.state == ConsumeState::Erased {
        return Err(erased());
    }
    let is_same = earlier.customer_id == id.as_str()
        && earlier.spending.product_id == spending.product_id
        && earlier.spending.quantity == spending.quantity;
    let misused = || {
        Reason::OtherBody.because("This tracking_id was used for another request. Make a new one.")
    };
    is_same.then_some(earlier).ok_or_else(misused)
}

async fn announce(
    transaction: &mut Transaction<'_>,
    customer: &Locked,
    record: &ConsumeRecord,
    now: Time,
) -> storage::Result<()> {
    let lines = &record.spending.order_lines;
    let connection = &mut transaction.connection;
    connection.add_order_lines(&record.id, lines).await?;
    let orders: Vec<_> = lines.iter().map(|line| line.order_id.as_str()).collect();
    connection.add_orders(customer, &orders).await?;
    transaction.announce(
        Some(customer),
        EventDetail::Consumed(record.spending.clone()),
    );
    trace_earlier_refunds(transaction, customer, record, now).await
}

fn key_name(record: &ConsumeRecord) -> String {
    format!("consume {}", record.id)
}

fn under_way() -> Problem {
    Reason::UnderWay
        .because("A request with this tracking_id is still under way. Send it again in a moment.")
}

fn erased() -> Problem {
    Reason::Erased.because(
        "This tracking_id was sent to the Store for a customer who has been erased since, and is not sent again.",
    )
}
