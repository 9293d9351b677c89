//! The feed of events: reading it, and adding to it.

use std::fmt;
use std::str::FromStr;

use serde::Serialize;
use serde_json::value::RawValue;
use smol_str::SmolStr;
use utoipa::ToSchema;

use super::CustomerId;
use crate::events::{Event, EventDetail};
use crate::problem::{Code, Problem};
use crate::storage::{self, Connection, Database, NewEvent};
use crate::time::Time;

/// A place in the feed.
#[derive(Clone, Copy)]
pub struct Cursor(pub i64);

impl Cursor {
    fn unknown() -> Problem {
        Code::InvalidRequest.because(
            "after: expected the \"next\" of an earlier reply. Leave it out to start over.",
        )
    }
}

impl FromStr for Cursor {
    type Err = Problem;

    fn from_str(text: &str) -> Result<Self, Problem> {
        text.parse()
            .ok()
            .filter(|&number| number >= 0)
            .map(Self)
            .ok_or_else(Self::unknown)
    }
}

impl fmt::Display for Cursor {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.fmt(f)
    }
}

#[derive(Serialize, ToSchema)]
pub struct Feed {
    /// Oldest first.
    #[schema(value_type = Vec<Event>)]
    events: Vec<Box<RawValue>>,
    /// Pass it as `after` next time, also when there were no events.
    #[schema(example = "1042")]
    next: String,
}

pub async fn read_feed(
    database: &Database,
    after: Option<Cursor>,
    most: u16,
) -> Result<Feed, Problem> {
    let mut connection = database.read().await?;
    let start = after.map_or(0, |cursor| cursor.0);
    let rows = connection.events_after(start, most).await?;
    // Read second, so that it covers whatever was pruned during the first.
    let retained = connection.event_numbers().await?;
    let mut next = after.unwrap_or(Cursor(*retained.start()));
    if next.0 < *retained.start() {
        return Err(Code::CursorExpired.because(
            "Events after this cursor are past events.retention. Read your customers again, then start over \
             without \"after\".",
        ));
    }
    if next.0 > *retained.end() {
        return Err(Cursor::unknown());
    }

    let mut events = Vec::new();
    for (number, body) in rows {
        events.push(RawValue::from_string(body).map_err(Problem::internal)?);
        next = Cursor(number);
    }
    Ok(Feed {
        events,
        next: next.to_string(),
    })
}

/// Numbers the events, and queues them for every webhook. It is the last step before a commit.
pub(super) async fn write_events(
    connection: &mut Connection,
    events: &[(Option<CustomerId>, EventDetail)],
    webhooks: &[SmolStr],
    now: Time,
) -> storage::Result<()> {
    if events.is_empty() {
        return Ok(());
    }
    let first = connection.take_event_numbers(events.len()).await?;
    let mut rows = Vec::new();
    for (number, (customer_id, detail)) in (first..).zip(events) {
        let id = format!("evt_{}", uuid::Uuid::new_v4().simple());
        let customer_id = customer_id.as_ref().map(CustomerId::as_str);
        let event = Event::new(&id, number, now, customer_id, detail);
        let body = serde_json::to_string(&event).map_err(Problem::internal)?;
        rows.push(NewEvent {
            number,
            id,
            customer_id,
            at: now,
            body,
        });
    }
    connection.add_events(&rows).await?;
    connection.add_deliveries(webhooks, &rows).await
}
