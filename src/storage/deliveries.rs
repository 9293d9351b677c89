//! Events on their way to webhooks. A row is deleted once its receiver has taken it.

use serde::Serialize;

use super::connection::args;
use super::{Backlog, Connection, LEASE, NewEvent, Result};
use crate::time::Time;

pub struct Delivery {
    pub event_id: String,
    pub body: String,
    /// Those that have failed so far.
    pub attempts: i64,
}

/// An event that its receiver has not taken, though it was offered.
#[derive(Serialize, utoipa::ToSchema)]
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
}

impl Connection {
    pub async fn add_delivery(&mut self, webhook: &str, event: &NewEvent<'_>) -> Result<()> {
        let sql = "INSERT INTO deliveries (webhook, event_id, number, customer_id, body, attempts, due_at, changed_at)
                   VALUES ($1, $2, $3, $4, $5, 0, $6, $6)";
        self.execute(
            sql,
            args![
                webhook,
                &event.id,
                event.number,
                event.customer_id,
                &event.body,
                event.at
            ],
        )
        .await
        .map(drop)
    }

    pub async fn lease_deliveries(
        &mut self,
        webhook: &str,
        now: Time,
        most: u32,
    ) -> Result<Vec<Delivery>> {
        let sql = format!(
            "WITH due AS MATERIALIZED (
                 SELECT event_id FROM deliveries WHERE webhook = $1 AND due_at <= $2 ORDER BY due_at, number LIMIT $3 {}
             )
             UPDATE deliveries SET due_at = $4 WHERE webhook = $1 AND event_id IN (SELECT event_id FROM due)
             RETURNING event_id, body, attempts",
            self.skip_locked()
        );
        let rows = self
            .fetch(&sql, args![webhook, now, i64::from(most), now + LEASE])
            .await?;
        Ok(rows
            .into_iter()
            .map(|(event_id, body, attempts)| Delivery {
                event_id,
                body,
                attempts,
            })
            .collect())
    }

    pub async fn delete_delivery(&mut self, webhook: &str, event_id: &str) -> Result<()> {
        let sql = "DELETE FROM deliveries WHERE webhook = $1 AND event_id = $2";
        self.execute(sql, args![webhook, event_id]).await.map(drop)
    }

    pub async fn fail_delivery(
        &mut self,
        webhook: &str,
        event_id: &str,
        error: &str,
        now: Time,
        next: Option<Time>,
    ) -> Result<()> {
        let sql =
            "UPDATE deliveries SET attempts = attempts + 1, last_error = $3, changed_at = $4, due_at = $5
                   WHERE webhook = $1 AND event_id = $2";
        self.execute(sql, args![webhook, event_id, error, now, next])
            .await
            .map(drop)
    }

    /// Oldest first, from the first whose `version` is past `after`.
    pub async fn failed_deliveries(
        &mut self,
        webhook: &str,
        after: i64,
        most: u16,
    ) -> Result<Vec<FailedDelivery>> {
        type Row = (String, i64, Option<String>, i64, String, i64, Option<i64>);
        let sql =
            "SELECT event_id, number, customer_id, attempts, last_error, changed_at, due_at FROM deliveries
                   WHERE webhook = $1 AND last_error IS NOT NULL AND number > $2 ORDER BY number LIMIT $3";
        let read =
            |(event_id, version, customer_id, attempts, last_error, changed_at, due_at): Row| {
                FailedDelivery {
                    event_id,
                    version,
                    customer_id,
                    attempts,
                    last_error,
                    last_attempt_at: Time::from_millis(changed_at),
                    next_attempt_at: due_at.map(Time::from_millis),
                }
            };
        Ok(self
            .fetch(sql, args![webhook, after, i64::from(most)])
            .await?
            .into_iter()
            .map(read)
            .collect())
    }

    /// Starts one failed delivery over, or up to 10,000 of them. Says how many.
    pub async fn resend_deliveries(
        &mut self,
        webhook: &str,
        event_id: Option<&str>,
        now: Time,
    ) -> Result<u64> {
        let sql = "UPDATE deliveries SET attempts = 0, last_error = NULL, changed_at = $3, due_at = $3
                   WHERE webhook = $1 AND event_id IN (
                       SELECT event_id FROM deliveries
                       WHERE webhook = $1 AND last_error IS NOT NULL AND event_id = coalesce($2, event_id) LIMIT 10000
                   )";
        self.execute(sql, args![webhook, event_id, now]).await
    }

    pub async fn delivery_backlog(&mut self, webhook: &str, now: Time) -> Result<Backlog> {
        self.backlog(
            "deliveries WHERE webhook = $1 AND due_at <= $2",
            args![webhook, now],
        )
        .await
    }

    /// Those that have failed for good, and those of a webhook that no replica serves any more.
    pub async fn prune_deliveries(&mut self, before: Time) -> Result<()> {
        let sql = "DELETE FROM deliveries WHERE (webhook, event_id) IN (
                       SELECT webhook, event_id FROM deliveries WHERE coalesce(due_at, changed_at) < $1 LIMIT 10000
                   )";
        self.execute(sql, args![before]).await.map(drop)
    }
}
