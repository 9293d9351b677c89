//! One page of the feed.

use serde::Serialize;
use serde_json::value::RawValue;
use utoipa::ToSchema;

use super::Cursor;
use crate::domain::events::Event;
use crate::domain::problem::{Code, Problem};
use crate::storage::{self, Connection, Database};

#[derive(Serialize, ToSchema)]
pub struct Feed {
    /// The events, oldest first.
    #[schema(value_type = Vec<Event>)]
    events: Vec<Box<RawValue>>,
    /// Pass this as `after` in the next request, even if there were no events.
    #[schema(example = "1000000001042482113")]
    next: String,
}

pub async fn read_feed(
    database: &Database,
    after: Option<Cursor>,
    most: u16,
) -> Result<Feed, Problem> {
    let mut connection = database.read().await?;
    let start = after.map_or(0, |cursor| cursor.number);
    let rows = connection.events_after(start, most).await?;
    // Read after the events, so that the range reflects any pruning that ran while they were read.
    let retained = connection.event_numbers().await?;
    let mut next = after.unwrap_or(Cursor::unmarked(*retained.start()));
    if next.number < *retained.start() {
        return Err(expired(
            "Events after this cursor are past events.retention.",
        ));
    }
    let is_past_the_end = next.number > *retained.end();
    if next.is_marked() && (is_past_the_end || is_of_another_history(&mut connection, next).await?)
    {
        return Err(expired(
            "This cursor is from before a backup was restored, or from another database, so versions have gone back too.",
        ));
    }
    if is_past_the_end {
        return Err(Cursor::unknown());
    }

    if let Some((number, body)) = rows.last() {
        next = Cursor::after(*number, body);
    }
    let mut events = Vec::new();
    for (number, body) in rows {
        match RawValue::from_string(body) {
            Ok(event) => events.push(event),
            Err(_) => tracing::error!(number, "a damaged event is left out of the feed"),
        }
    }
    Ok(Feed {
        events,
        next: next.to_string(),
    })
}

/// Whether the cursor's number now belongs to a different event, as after a restore. False if the event has been erased
/// or pruned, since there is then nothing to compare.
async fn is_of_another_history(
    connection: &mut Connection,
    cursor: Cursor,
) -> storage::Result<bool> {
    let found = connection.events_after(cursor.number - 1, 1).await?.pop();
    let own = found.filter(|&(number, _)| number == cursor.number);
    Ok(own.is_some_and(|(number, body)| Cursor::after(number, &body) != cursor))
}

fn expired(cause: &str) -> Problem {
    Code::CursorExpired.because(format!(
        "{cause} Read your customers again, then start over without \"after\"."
    ))
}
