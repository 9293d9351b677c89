//! The event log.

use crate::domain::time::Time;
use crate::storage::connection::args;
use crate::storage::{Connection, Result};

pub struct NewEvent<'a> {
    pub number: i64,
    pub id: String,
    pub kind: &'static str,
    pub customer_id: Option<&'a str>,
    pub at: Time,
    pub body: String,
}

impl Connection {
    /// Reserves `count` event numbers, and returns the first. Other writers of events wait from here until this
    /// transaction ends, so call it last.
    pub async fn take_event_numbers(&mut self, count: usize) -> Result<i64> {
        let sql =
            "UPDATE counters SET value = value + $1 WHERE name = 'events' RETURNING value - $1 + 1";
        let (first,) = self.row_or_default(sql, args![count as i64]).await?;
        Ok(first)
    }

    pub async fn add_events(&mut self, events: &[NewEvent<'_>]) -> Result<()> {
        let mut cells = Vec::new();
        for new in events {
            cells.extend(args![new.number, new.customer_id, new.at, &new.body]);
        }
        let columns = "number, customer_id, created_at, body";
        self.insert_rows("events", columns, &cells, "").await
    }

    /// The number and JSON of each event after `number`, oldest first. A body that is not valid UTF-8 is returned
    /// empty.
    pub async fn events_after(&mut self, number: i64, most: u16) -> Result<Vec<(i64, String)>> {
        let body = self.bytes_of_text("body");
        let sql =
            format!("SELECT number, {body} FROM events WHERE number > $1 ORDER BY number LIMIT $2");
        let rows = self.fetch(&sql, args![number, i64::from(most)]).await?;
        let as_text = |(number, body)| (number, String::from_utf8(body).unwrap_or_default());
        Ok(rows.into_iter().map(as_text).collect())
    }

    /// The JSON of the latest events of all customers, newest first.
    pub async fn newest_events(&mut self, most: i64) -> Result<Vec<String>> {
        let sql = "SELECT number, body FROM events ORDER BY number DESC LIMIT $1";
        let rows: Vec<(i64, String)> = self.fetch_sound("events", sql, args![most]).await?;
        Ok(rows.into_iter().map(|(_, body)| body).collect())
    }

    /// The range from the last event number that was pruned to the last that was given out.
    pub async fn event_numbers(&mut self) -> Result<std::ops::RangeInclusive<i64>> {
        let sql =
            "SELECT min(value), max(value) FROM counters WHERE name IN ('events', 'pruned_events')";
        let (pruned, latest) = self.row_or_default(sql, &[]).await?;
        Ok(pruned..=latest)
    }

    /// Deletes a batch of the events from before `before`. Returns whether there were any. Needs a transaction.
    pub async fn prune_events(&mut self, before: Time) -> Result<bool> {
        let sql = "SELECT max(number) FROM (SELECT number, created_at FROM events ORDER BY number LIMIT 2000) oldest
                   WHERE created_at < $1";
        let Some(last) = self.integer(sql, args![before]).await? else {
            return Ok(false);
        };
        let sql = "UPDATE counters SET value = $1 WHERE name = 'pruned_events' AND value < $1";
        self.execute(sql, args![last]).await?;
        self.execute("DELETE FROM events WHERE number <= $1", args![last])
            .await?;
        Ok(true)
    }
}
