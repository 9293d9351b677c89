//! Events on their way to webhooks. A row is deleted once its receiver has accepted the event.

use serde::Serialize;

use crate::domain::time::Time;
use crate::storage::connection::args;
use crate::storage::{Backlog, Connection, LEASE, NewEvent, Result};

#[derive(sqlx::FromRow)]
pub struct Delivery {
    pub event_id: String,
    pub body: String,
    /// The number of attempts that have failed so far.
    pub attempts: i64,
}

/// An event that was sent to a webhook, but that the receiver has not accepted.
#[derive(Serialize, sqlx::FromRow, utoipa::ToSchema)]
pub struct FailedDelivery {
    pub event_id: String,
    /// The event's `version`.
    pub version: i64,
    #[schema(required)]
    pub customer_id: Option<String>,
    pub attempts: i64,
    #[schema(example = "HTTP 503")]
    pub last_error: String,
    pub last_attempt_at: Time,
    /// Null once the retries have run out.
    #[schema(required)]
    pub next_attempt_at: Option<Time>,
    #[serde(skip)]
    pub body: String,
}

/// The state of a webhook's queue. At most 10,000 deliveries are counted.
#[derive(Default, Serialize, sqlx::FromRow, utoipa::ToSchema)]
pub struct DeliveryCounts {
    /// The number of deliveries that the receiver has not accepted yet.
    pub pending: i64,
    /// The number of pending deliveries whose last attempt failed.
    pub failing: i64,
    /// The error of the latest failed attempt.
    #[schema(required, example = "HTTP 503")]
    pub last_error: Option<String>,
}

impl Connection {
    pub async fn delivery_counts(&mut self, webhook: &str) -> Result<DeliveryCounts> {
        let sql = "WITH sample AS MATERIALIZED (SELECT last_error, changed_at FROM deliveries WHERE webhook = $1 LIMIT 10000)
                   SELECT count(*) AS pending, count(last_error) AS failing,
                          (SELECT last_error FROM sample WHERE last_error IS NOT NULL ORDER BY changed_at DESC LIMIT 1) AS last_error
                   FROM sample";
        self.row_or_default(sql, args![webhook]).await
    }

    /// Queues deliveries, each given as a webhook's name and an event.
    pub async fn add_deliveries(&mut self, deliveries: &[(&str, &NewEvent<'_>)]) -> Result<()> {
        let mut cells = Vec::new();
        for &(webhook, event) in deliveries {
            cells.extend(args![webhook, &event.id, event.number, event.customer_id]);
            cells.extend(args![&event.body, 0, event.at, event.at]);
        }
        let columns = "webhook, event_id, number, customer_id, body, attempts, due_at, changed_at";
        self.insert_rows("deliveries", columns, &cells, "").await
    }

    /// Leases up to `most` of a webhook's due deliveries, of events numbered up to `last`.
    pub async fn lease_deliveries(
        &mut self,
        webhook: &str,
        now: Time,
        last: i64,
        most: u32,
    ) -> Result<Vec<Delivery>> {
        let sql = format!(
            "WITH due AS MATERIALIZED (
                 SELECT event_id FROM deliveries WHERE webhook = $1 AND due_at <= $2 AND number <= $5
                 ORDER BY due_at, number LIMIT $3 {}
             )
             UPDATE deliveries SET due_at = $4 WHERE webhook = $1 AND event_id IN (SELECT event_id FROM due)
             RETURNING event_id, body, attempts",
            self.skip_locked()
        );
        let args = args![webhook, now, i64::from(most), now + LEASE, last];
        self.fetch_sound("delivery", &sql, args).await
    }

    pub async fn delete_delivery(&mut self, webhook: &str, event_id: &str) -> Result<()> {
        let sql = "DELETE FROM deliveries WHERE webhook = $1 AND event_id = $2";
        self.execute(sql, args![webhook, event_id]).await
    }

    /// Records a failed attempt. `next` is when to retry, or `None` once the retries have run out. An attempt that was
    /// brought forward does not count, and the delivery keeps its schedule.
    pub async fn fail_delivery(
        &mut self,
        webhook: &str,
        event_id: &str,
        error: &str,
        now: Time,
        next: Option<Time>,
    ) -> Result<()> {
        let sql = "UPDATE deliveries SET last_error = $3, changed_at = $4, scheduled_at = NULL,
                       attempts = CASE WHEN scheduled_at > $4 THEN attempts ELSE attempts + 1 END,
                       due_at = CASE WHEN scheduled_at > $4 THEN scheduled_at ELSE $5 END
                   WHERE webhook = $1 AND event_id = $2";
        self.execute(sql, args![webhook, event_id, error, now, next])
            .await
    }

    /// Makes up to `most` failed deliveries due now, among those not tried since `tried_before`. Returns how many.
    pub async fn bring_deliveries_forward(
        &mut self,
        webhook: &str,
        now: Time,
        tried_before: Time,
        most: u32,
    ) -> Result<u64> {
        // A delivery that is due within one lease may be under way, so it is left alone.
        let sql = format!(
            "WITH waiting AS MATERIALIZED (
                 SELECT event_id FROM deliveries
                 WHERE webhook = $1 AND due_at > $3 AND changed_at < $4 AND last_error IS NOT NULL
                 ORDER BY changed_at LIMIT $5 {}
             )
             UPDATE deliveries SET scheduled_at = due_at, due_at = $2
             WHERE webhook = $1 AND event_id IN (SELECT event_id FROM waiting)",
            self.skip_locked()
        );
        let args = args![webhook, now, now + LEASE, tried_before, i64::from(most)];
        self.count_changed(&sql, args).await
    }

    /// A webhook's failed deliveries whose `version` is above `after`, oldest first.
    pub async fn failed_deliveries(
        &mut self,
        webhook: &str,
        after: i64,
        most: u16,
    ) -> Result<Vec<FailedDelivery>> {
        let sql = "SELECT event_id, number AS version, customer_id, attempts, last_error,
                          changed_at AS last_attempt_at, due_at AS next_attempt_at, body
                   FROM deliveries WHERE webhook = $1 AND last_error IS NOT NULL AND number > $2 ORDER BY number LIMIT $3";
        self.fetch_sound("delivery", sql, args![webhook, after, i64::from(most)])
            .await
    }

    /// Restarts the retries of one failed delivery, or without `event_id` of up to 10,000. Returns how many.
    pub async fn resend_deliveries(
        &mut self,
        webhook: &str,
        event_id: Option<&str>,
        now: Time,
    ) -> Result<u64> {
        let sql = "UPDATE deliveries SET attempts = 0, last_error = NULL, scheduled_at = NULL,
                       changed_at = $3, due_at = $3
                   WHERE webhook = $1 AND event_id IN (
                       SELECT event_id FROM deliveries
                       WHERE webhook = $1 AND last_error IS NOT NULL AND event_id = coalesce($2, event_id) LIMIT 10000
                   )";
        self.count_changed(sql, args![webhook, event_id, now]).await
    }

    pub async fn delivery_backlog(&mut self, webhook: &str, now: Time) -> Result<Backlog> {
        let due = "deliveries WHERE webhook = $1 AND due_at <= $2";
        self.backlog("due_at", due, args![webhook, now]).await
    }

    /// Deletes old deliveries that have failed for good, or whose webhook no replica serves any more.
    pub async fn prune_deliveries(&mut self, before: Time) -> Result<()> {
        let sql = "DELETE FROM deliveries WHERE (webhook, event_id) IN (
                       SELECT webhook, event_id FROM deliveries WHERE coalesce(due_at, changed_at) < $1 LIMIT 10000
                   )";
        self.execute(sql, args![before]).await
    }
}
