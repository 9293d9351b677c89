//! The types of event, and the envelope that they share.

use serde::Serialize;
use smol_str::SmolStr;
use utoipa::ToSchema;

use super::{Refund, Spending};
use crate::domain::store_key::KeyKind;
use crate::domain::time::Time;
use crate::domain::verdict::Verdict;

/// The type of the event that `entitled doctor --test-webhooks` sends.
pub const TEST_EVENT: &str = "webhook.test";

#[derive(Serialize, ToSchema)]
pub struct Event<'a> {
    /// The event's id. A webhook delivery also has it in the header `webhook-id`.
    #[schema(example = "evt_0b1c2d3e4f5a46b7a8c9d0e1f2a3b4c5")]
    id: &'a str,
    #[serde(rename = "type")]
    #[schema(example = "entitlement.changed")]
    kind: &'static str,
    timestamp: Time,
    /// The setting `server.environment`. Absent from the events of releases that had no such setting.
    #[schema(required = false, example = "production")]
    environment: &'a str,
    data: EventData<'a>,
}

#[derive(Serialize, ToSchema)]
pub struct EventData<'a> {
    /// The customer whom the event is about. Null for a refund that matches no customer.
    #[schema(required)]
    customer_id: Option<&'a str>,
    /// A number that rises with each event, though not by one. Ignore an event that is older than one you have applied.
    version: i64,
    #[serde(flatten)]
    #[schema(ignore)]
    detail: &'a EventDetail,
}

impl<'a> Event<'a> {
    pub fn new(
        id: &'a str,
        version: i64,
        timestamp: Time,
        environment: &'a str,
        customer_id: Option<&'a str>,
        detail: &'a EventDetail,
    ) -> Self {
        Self {
            id,
            kind: detail.into(),
            timestamp,
            environment,
            data: EventData {
                customer_id,
                version,
                detail,
            },
        }
    }
}

/// What happened. The OpenAPI document gets a schema for each variant.
#[derive(Serialize, ToSchema, strum::IntoStaticStr, strum::VariantNames)]
#[serde(untagged)]
pub enum EventDetail {
    #[strum(serialize = "entitlement.changed")]
    Changed {
        #[schema(value_type = String)]
        entitlement: SmolStr,
        verdict: Box<Verdict>,
        #[schema(required)]
        previous: Option<Verdict>,
    },
    #[strum(serialize = "entitlement.unconfirmed")]
    Unconfirmed {
        #[schema(value_type = String)]
        entitlement: SmolStr,
        previous: Verdict,
    },
    #[strum(serialize = "keys.expired")]
    KeysExpired { kind: KeyKind, reason: ExpiryReason },
    #[strum(serialize = "purchase.refunded")]
    Refunded(Refund),
    #[strum(serialize = "consumable.consumed")]
    Consumed(Spending),
    #[strum(serialize = "customer.merged")]
    Merged {
        /// The id that was merged into `customer_id`. Unless `from_remains` is true, it now refers to that customer.
        #[schema(value_type = String)]
        from: SmolStr,
        /// True if `from` is a guest, who remains a separate customer. Only their grants have moved.
        from_remains: bool,
    },
    #[strum(serialize = "customer.erased")]
    Erased {},
}

#[derive(Serialize, ToSchema)]
#[serde(rename_all = "snake_case")]
pub enum ExpiryReason {
    Expired,
    Rejected,
}
