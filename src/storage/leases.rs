//! What the queues of due work share.

use std::time::Duration;

use super::connection::Arg;
use super::{Connection, Result};
use crate::time::Time;

/// Work that a replica took and never finished is due again after this.
pub const LEASE: Duration = Duration::from_secs(25);

/// Work that is due: how much, and since when.
pub struct Backlog {
    pub size: i64,
    pub oldest: Option<Time>,
}

impl Connection {
    /// `rows` is a table and a condition on its `due_at`.
    pub(super) async fn backlog(&mut self, rows: &str, args: &[Arg<'_>]) -> Result<Backlog> {
        let sql = format!("SELECT count(*), min(due_at) FROM {rows}");
        let totals: Vec<(i64, Option<i64>)> = self.fetch(&sql, args).await?;
        let (size, oldest) = totals.into_iter().next().unwrap_or_default();
        Ok(Backlog {
            size,
            oldest: oldest.map(Time::from_millis),
        })
    }
}
