//! Events: what they say, how they are written, and the feed that reads them.

use std::fmt;
use std::str::FromStr;

use serde::Serialize;
use serde_json::value::RawValue;
use smol_str::SmolStr;
use utoipa::ToSchema;

use super::ledger::Ledger;
use super::{CustomerId, Customers};
use crate::microsoft::{KeyKind, Refund};
use crate::problem::{Code, Problem};
use crate::storage::{self, NewEvent};
use crate::time::Time;
use crate::verdict::Verdict;

#[derive(Serialize, ToSchema)]
pub struct Event<'a> {
    /// Also a delivery's `webhook-id`.
    #[schema(example = "evt_0b1c2d3e4f5a46b7a8c9d0e1f2a3b4c5")]
    id: &'a str,
    #[serde(rename = "type")]
    #[schema(example = "entitlement.changed")]
    kind: &'static str,
    timestamp: Time,
    data: EventData<'a>,
}

#[derive(Serialize, ToSchema)]
struct EventData<'a> {
    /// Null for a refund that matches no customer.
    #[schema(required)]
    customer_id: Option<&'a str>,
    /// Rises with each event, though not by one. Ignore an event that is older than one you have applied.
    version: i64,
    #[serde(flatten)]
    #[schema(ignore)]
    happening: &'a Happening,
}

#[derive(Serialize, ToSchema, strum::IntoStaticStr)]
#[serde(untagged)]
pub enum Happening {
    #[strum(serialize = "entitlement.changed")]
    Changed {
        #[schema(value_type = String)]
        entitlement: SmolStr,
        verdict: Box<Verdict>,
        previous: Option<Verdict>,
    },
    #[strum(serialize = "entitlement.unconfirmed")]
    Unconfirmed {
        #[schema(value_type = String)]
        entitlement: SmolStr,
        previous: Verdict,
    },
    #[strum(serialize = "keys.expired")]
    KeysExpired { kind: KeyKind, reason: Death },
    #[strum(serialize = "purchase.refunded")]
    Refunded(Refund),
    #[strum(serialize = "customer.erased")]
    Erased {},
}

#[derive(Serialize, ToSchema)]
#[serde(rename_all = "snake_case")]
pub enum Death {
    Expired,
    Rejected,
}

impl Ledger<'_> {
    pub(super) async fn write_events(&mut self) -> storage::Result<()> {
        for (customer_id, happening) in &self.happenings {
            let id = format!("evt_{}", uuid::Uuid::new_v4().simple());
            let number = self.session.next_event_number().await?;
            let customer_id = customer_id.as_ref().map(CustomerId::as_str);
            let data = EventData {
                customer_id,
                version: number,
                happening,
            };
            let event = Event {
                id: &id,
                kind: happening.into(),
                timestamp: self.now,
                data,
            };
            let body = serde_json::to_string(&event).map_err(Problem::internal)?;
            let event = NewEvent {
                number,
                id,
                customer_id,
                at: self.now,
                body,
            };
            self.session.add_event(&event).await?;
            for webhook in &self.customers.webhooks {
                self.session.add_delivery(webhook, &event).await?;
            }
        }
        Ok(())
    }
}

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

impl Customers {
    pub async fn feed(&self, after: Option<Cursor>, most: u16) -> Result<Feed, Problem> {
        let mut session = self.database.read().await?;
        let rows = session
            .events_after(after.map_or(0, |cursor| cursor.0), most)
            .await?;
        // Read second, so that it covers whatever was pruned during the first.
        let held = session.event_numbers().await?;
        match after {
            Some(Cursor(number)) if number < *held.start() => Err(Code::CursorExpired.because(
                "Events after this cursor are past events.retention. Read your customers again, then start over \
                 without \"after\".",
            )),
            Some(Cursor(number)) if number > *held.end() => Err(Cursor::unknown()),
            _ => Ok(Feed {
                next: rows.last().map(|&(number, _)| Cursor(number)).or(after).unwrap_or(Cursor(*held.start())).to_string(),
                events: (rows.into_iter().map(|(_, body)| RawValue::from_string(body)))
                    .collect::<Result<_, _>>()
                    .map_err(Problem::internal)?,
            }),
        }
    }
}
