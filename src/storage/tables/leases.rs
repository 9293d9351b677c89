//! What the queues of due work share.

use std::time::Duration;

use crate::domain::time::{DAY, HOUR, LARGEST_SKEW, Time};
use crate::storage::connection::{Arg, args};
use crate::storage::{Connection, Result};

/// Work that a replica took and never finished is due again after this.
pub const LEASE: Duration = Duration::from_secs(25);

/// Work that is due: how much, and since when.
#[derive(Default, sqlx::FromRow)]
pub struct Backlog {
    pub size: i64,
    pub oldest: Option<Time>,
}

impl Backlog {
    /// A warning, if these customers have waited so long that nothing seems to run the jobs.
    pub fn risk_to_keys(&self, now: Time) -> Option<String> {
        let days = now.since(self.oldest?).as_secs() / DAY.as_secs();
        (days >= 2).then(|| {
            format!(
                "Work on customers has been due for {days} days. A key that is not renewed within 16 days of that \
                 dies, and its player's renewals and refunds then go unheard. If this host sleeps, have a cron call \
                 POST /v1/jobs/run. If not, raise jobs.per_second."
            )
        })
    }
}

impl Connection {
    /// Measures a backlog. `rows` is a table with its `WHERE` clause, and `due` is the column whose oldest time is
    /// wanted.
    pub(super) async fn backlog(
        &mut self,
        due: &str,
        rows: &str,
        args: &[Arg<'_>],
    ) -> Result<Backlog> {
        let sql = format!("SELECT count(*) AS size, min({due}) AS oldest FROM {rows}");
        self.row_or_default(&sql, args).await
    }

    /// The time of the latest heartbeat, by the clock of whichever replica wrote it.
    pub async fn last_heartbeat(&mut self) -> Result<Time> {
        let sql = "SELECT value FROM counters WHERE name = 'heartbeat_at'";
        let millis = self.integer(sql, &[]).await?;
        Ok(Time::from_millis(millis.unwrap_or(0)))
    }

    pub async fn note_heartbeat(&mut self, now: Time) -> Result<()> {
        let sql = "UPDATE counters SET value = $1 WHERE name = 'heartbeat_at'";
        self.execute(sql, args![now]).await
    }

    /// Repairs due times after a clock that ran ahead to `wrong_until` has been set back to `now`. Whatever it may have
    /// put off becomes due at once. That does no harm to work that was rightly due in that span: a job only finds it
    /// early.
    pub async fn rewind_waits(&mut self, now: Time, wrong_until: Time) -> Result<()> {
        for (table, key, due) in [
            ("customers", "id", "next_look_at"),
            ("consumes", "id", "due_at"),
            ("failed_links", "customer_id", "retry_at"),
            ("sweeps", "name", "due_at"),
        ] {
            // No back-off is longer than an hour.
            let sql = format!(
                "UPDATE {table} SET {due} = $1 WHERE {key} IN (
                     SELECT {key} FROM {table} WHERE {due} > $1 AND {due} <= $2 LIMIT 1000
                 )"
            );
            while self
                .count_changed(&sql, args![now, wrong_until + HOUR])
                .await?
                > 0
            {}
        }
        let sql = "UPDATE deliveries SET due_at = $1, changed_at = $1, scheduled_at = NULL
                   WHERE due_at > $1 AND (changed_at > $1 OR due_at <= $2)";
        self.execute(sql, args![now, wrong_until + LEASE]).await?;
        // Otherwise a player's new token would seem to be from before their erasure.
        let sql = "UPDATE actions SET created_at = $1 WHERE action = 'erase' AND created_at > $2";
        self.execute(sql, args![now, now + LARGEST_SKEW]).await
    }
}
