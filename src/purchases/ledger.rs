//! Loading and saving the records of consumes. Each change is made with the customer locked, so that no record
//! outlives an erasure.

use std::time::Duration;

use secrecy::ExposeSecret;

use super::Purchases;
use super::attempt::IdempotencyKey;
use super::record::{ConsumeRecord, Finding, Source, State};
use super::refunds::trace_earlier_refunds;
use crate::customers::{CustomerId, Transaction};
use crate::domain::customer::{Change, Term, TermKind, unknown_customer};
use crate::domain::events::{EventDetail, Spending};
use crate::domain::problem::{Problem, Reason};
use crate::domain::store_key::StoreKey;
use crate::domain::time::Time;
use crate::storage::{self, Action, ActionOutcome, Connection, StoredAction};

/// Longer than the usual deadline, so that the job seldom meets an attempt that is still under way.
pub(super) const FIRST_REPEAT_AFTER: Duration = Duration::from_secs(15);

impl Purchases {
    /// The record under `name`, made if there is none. Unless it is `Done`, an attempt at it has begun.
    pub(super) async fn open_consume(
        &self,
        id: &CustomerId,
        action: &Action,
        name: &IdempotencyKey,
        spending: &Spending,
    ) -> storage::Result<ConsumeRecord> {
        let mut connection = self.lock_customer(id).await?.ok_or_else(unknown_customer)?;
        let stored = match name.earlier_request(&mut connection, id, action).await? {
            Some(earlier) => earlier,
            None if connection.is_erased_consume(&name.stored_form()).await? => {
                return Err(erased().into());
            }
            None => StoredAction {
                id: connection
                    .add_action(id.as_str(), action, Some(&name.stored_form()))
                    .await?,
                customer_id: id.to_string(),
                action: action.clone(),
                memo: None,
            },
        };
        self.begin_consume_attempt(connection, stored, spending)
            .await
    }

    /// For the job. `None` if the record has ended or gone since it was found due.
    pub(super) async fn reopen_consume(
        &self,
        id: &CustomerId,
        action_id: &str,
        spending: &Spending,
    ) -> storage::Result<Option<ConsumeRecord>> {
        let Some(mut connection) = self.lock_customer(id).await? else {
            return Ok(None);
        };
        let Some(stored) = connection.action(action_id).await? else {
            return Ok(None);
        };
        if read(&mut connection, &stored, spending)
            .await?
            .state
            .is_end()
        {
            return Ok(None);
        }
        Ok(Some(
            self.begin_consume_attempt(connection, stored, spending)
                .await?,
        ))
    }

    async fn begin_consume_attempt(
        &self,
        mut connection: Connection,
        stored: StoredAction,
        spending: &Spending,
    ) -> storage::Result<ConsumeRecord> {
        if stored.action.outcome == ActionOutcome::Done {
            return read(&mut connection, &stored, spending).await;
        }
        let now = self.clock.now();
        // A new record has no such row yet, and nor have those of the first release.
        connection
            .add_consume(&stored.id, spending, now + FIRST_REPEAT_AFTER)
            .await?;
        let mut record = read(&mut connection, &stored, spending).await?;
        if record.is_under_way(now) {
            return Err(under_way().into());
        }
        record.begin_attempt(now);
        save(&mut connection, &record).await?;
        connection.commit().await?;
        Ok(record)
    }

    /// From `Opened` to `Sent`. The key is held apart from the customer's own, which the next link may replace.
    pub(super) async fn note_sending(
        &self,
        opened: &ConsumeRecord,
        source: &Source,
        key: &StoreKey,
    ) -> storage::Result<ConsumeRecord> {
        let (mut connection, mut record) = self.lock_opened(opened).await?;
        record.state = State::Sent;
        record.source = Some(source.clone());
        save(&mut connection, &record).await?;
        connection.note_refunds_before(&record.action_id).await?;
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

    /// Deletes a record of which nothing was sent.
    pub(super) async fn withdraw(&self, opened: &ConsumeRecord) -> storage::Result<()> {
        let (mut connection, record) = self.lock_opened(opened).await?;
        connection.delete_action(&record.action_id).await?;
        connection.commit().await
    }

    /// Fails if the attempt has lost the record to another, which may have sent it.
    async fn lock_opened(
        &self,
        opened: &ConsumeRecord,
    ) -> storage::Result<(Connection, ConsumeRecord)> {
        let mut connection = self
            .lock_customer(&opened.customer_id)
            .await?
            .ok_or_else(unknown_customer)?;
        match reread(&mut connection, opened).await? {
            Some(record) if record.attempts.latest == opened.attempts.latest => {
                Ok((connection, record))
            }
            _ => Err(under_way().into()),
        }
    }

    /// Stores what an attempt has shown, with all that follows from it, and gives the record as it now stands.
    pub(super) async fn settle(
        &self,
        attempt: &ConsumeRecord,
        finding: &Finding,
    ) -> storage::Result<ConsumeRecord> {
        let mut transaction = self.repository.begin().await?;
        if let Finding::Applied(receipt) = finding {
            // Before the customer, as a refund does.
            let orders = receipt
                .order_lines
                .iter()
                .map(|line| line.order_id.as_str());
            transaction.connection.lock_orders(orders).await?;
        }
        let id = &attempt.customer_id;
        transaction.connection.lock_customer(id.as_str()).await?;
        let mut record = reread(&mut transaction.connection, attempt)
            .await?
            .ok_or_else(erased)?;
        let before = record.state;
        record.end_attempt(attempt.attempts.latest, finding, self.clock.now());
        save(&mut transaction.connection, &record).await?;
        if record.state == State::Done && before != State::Done {
            announce(&mut transaction, &record, self.clock.now()).await?;
        }
        let is_listed = self
            .repository
            .rules()
            .lists_product(&record.spending.product_id);
        if record.state != State::Refused && is_listed {
            let requery = Change::Requery { changed: None };
            self.repository
                .change_within(&mut transaction, id, &requery)
                .await?;
        }
        transaction.commit().await?;
        if record.state == State::Abandoned && before != State::Abandoned {
            self.metrics.abandoned_consumes.inc();
            let tracking_id = record.spending.tracking_id.as_str();
            tracing::error!(
                tracking_id,
                "nothing shows whether the Store applied this consume; it is not repeated any more"
            );
        }
        Ok(record)
    }

    /// That of the first attempt.
    pub(super) async fn held_key(
        &self,
        record: &ConsumeRecord,
    ) -> storage::Result<Option<StoreKey>> {
        let mut connection = self.database.read().await?;
        let held = connection
            .secrets(record.customer_id.as_str())
            .await?
            .remove(&key_name(record));
        Ok(held.and_then(|held| StoreKey::parse(held.expose_secret()).ok()))
    }
}

async fn reread(
    connection: &mut Connection,
    old: &ConsumeRecord,
) -> storage::Result<Option<ConsumeRecord>> {
    match connection.action(&old.action_id).await? {
        Some(stored) => Ok(Some(read(connection, &stored, &old.spending).await?)),
        None => Ok(None),
    }
}

async fn read(
    connection: &mut Connection,
    stored: &StoredAction,
    spending: &Spending,
) -> storage::Result<ConsumeRecord> {
    let source = stored.memo.as_deref().map(serde_json::from_str::<Source>);
    let source = source.transpose().map_err(Problem::internal)?;
    let attempts = connection.consume_attempts(&stored.id).await?;
    let state = State::from_stored(
        stored.action.outcome,
        source.is_some(),
        attempts.due_at.is_some(),
    );
    let mut spending = spending.clone();
    if state == State::Done {
        spending.order_lines = connection.order_lines(&stored.id).await?;
    }
    Ok(ConsumeRecord {
        action_id: stored.id.clone(),
        customer_id: stored.customer_id.parse()?,
        begun_at: stored.action.at,
        spending,
        state,
        source,
        attempts,
    })
}

async fn save(connection: &mut Connection, record: &ConsumeRecord) -> storage::Result<()> {
    let source = record.source.as_ref().map(serde_json::to_string);
    let source = source.transpose().map_err(Problem::internal)?;
    connection
        .end_action(&record.action_id, record.state.outcome(), source.as_deref())
        .await?;
    let mut attempts = record.attempts;
    if record.state.is_end() {
        attempts.due_at = None;
    }
    // That of an abandoned one stays until it has expired, since a caller may still repeat it.
    if matches!(record.state, State::Done | State::Refused) {
        connection
            .delete_secret(record.customer_id.as_str(), &key_name(record))
            .await?;
    }
    connection
        .save_consume_attempts(&record.action_id, attempts)
        .await
}

async fn announce(
    transaction: &mut Transaction<'_>,
    record: &ConsumeRecord,
    now: Time,
) -> storage::Result<()> {
    let id = &record.customer_id;
    let lines = &record.spending.order_lines;
    let connection = &mut transaction.connection;
    connection.add_order_lines(&record.action_id, lines).await?;
    for line in lines {
        let term = Term::new(TermKind::Order, &line.order_id);
        connection.add_terms(&[(id.as_str(), &term)]).await?;
    }
    transaction.raise(Some(id), EventDetail::Consumed(record.spending.clone()));
    trace_earlier_refunds(transaction, record, now).await
}

fn key_name(record: &ConsumeRecord) -> String {
    format!("consume {}", record.action_id)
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
