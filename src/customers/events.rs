//! Adding events to the feed, and to the webhooks' queues.

use smol_str::SmolStr;

use super::CustomerId;
use crate::domain::events::{Event, EventDetail};
use crate::domain::problem::Problem;
use crate::domain::time::Time;
use crate::settings::EventType;
use crate::storage::{self, Connection, NewEvent};

/// The settings that every event is announced with.
pub struct EventSettings {
    pub environment: SmolStr,
    /// Each webhook's name, and the event types that it wants. An empty list means all types.
    pub webhooks: Vec<(SmolStr, Vec<EventType>)>,
}

/// Numbers the events, and queues them for the webhooks that want them. It is the last step before a commit.
pub(super) async fn write_events(
    connection: &mut Connection,
    events: &[&(Option<CustomerId>, EventDetail)],
    settings: &EventSettings,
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
        let event = Event::new(&id, number, now, &settings.environment, customer_id, detail);
        let body = serde_json::to_string(&event).map_err(Problem::internal)?;
        rows.push(NewEvent {
            number,
            id,
            kind: detail.into(),
            customer_id,
            at: now,
            body,
        });
    }
    connection.add_events(&rows).await?;
    let mut deliveries = Vec::new();
    for (webhook, types) in &settings.webhooks {
        let is_wanted =
            |row: &&NewEvent| types.is_empty() || types.iter().any(|it| it.0 == row.kind);
        deliveries.extend(
            rows.iter()
                .filter(is_wanted)
                .map(|row| (webhook.as_str(), row)),
        );
    }
    connection.add_deliveries(&deliveries).await
}
