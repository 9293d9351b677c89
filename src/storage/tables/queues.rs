//! When each kind of work is next due, and how much of it is due now.

use std::time::Duration;

use crate::domain::time::Time;
use crate::storage::connection::{Arg, args};
use crate::storage::{Connection, Result};

/// One kind of work: when its earliest item is due, and how many items are due now.
#[derive(Clone, Copy, Default, sqlx::FromRow)]
pub struct Queue {
    pub next: Option<Time>,
    pub due: i64,
}

impl Queue {
    pub const MOST_COUNTED: i64 = 10_000;

    /// A queue of `count` items that have no due time, and so are due `now`.
    pub fn of(count: i64, now: Time) -> Self {
        Self {
            next: (count > 0).then_some(now),
            due: count,
        }
    }

    pub fn and(self, other: Self) -> Self {
        Self {
            next: self.next.into_iter().chain(other.next).min(),
            due: self.due.saturating_add(other.due).min(Self::MOST_COUNTED),
        }
    }
}

impl Connection {
    /// Measures a queue. `rows` is a table with its `WHERE` clause, and `due` is SQL for a row's due time. The first of
    /// `args` must be the current time.
    async fn queue(&mut self, due: &str, rows: &str, args: &[Arg<'_>]) -> Result<Queue> {
        let most = Queue::MOST_COUNTED;
        let sql = format!(
            "SELECT (SELECT min({due}) FROM {rows}) AS next,
                    (SELECT count(*) FROM (SELECT 1 FROM {rows} AND {due} <= $1 LIMIT {most}) AS counted) AS due"
        );
        self.row_or_default(&sql, args).await
    }

    pub async fn customer_queue(&mut self, now: Time) -> Result<Queue> {
        let rows = "customers WHERE next_look_at IS NOT NULL";
        self.queue("next_look_at", rows, args![now]).await
    }

    pub async fn failed_link_queue(&mut self, now: Time) -> Result<Queue> {
        let rows = "failed_links WHERE retry_at IS NOT NULL";
        self.queue("retry_at", rows, args![now]).await
    }

    pub async fn delivery_queue(&mut self, webhook: &str, now: Time) -> Result<Queue> {
        let rows = "deliveries WHERE webhook = $2 AND due_at IS NOT NULL";
        self.queue("due_at", rows, args![now, webhook]).await
    }

    /// The queue of consumes. One that has been sent is left to its caller until `patience` after its start.
    pub async fn consume_queue(&mut self, now: Time, patience: Duration) -> Result<Queue> {
        let due = "CASE WHEN state <> 'opened' AND begun_at + $2 > due_at THEN begun_at + $2 ELSE due_at END";
        let patience = i64::try_from(patience.as_millis()).unwrap_or_default();
        let rows = "consumes WHERE due_at IS NOT NULL";
        self.queue(due, rows, args![now, patience]).await
    }
}
