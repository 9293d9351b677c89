//! What a studio's backend has heard from the feed and the webhook.

use std::collections::{BTreeMap, BTreeSet};

use crate::tests::{Endpoint, Value};

/// A customer's id, and an entitlement.
pub type Place = (String, String);

pub struct Receiver {
    pub endpoint: Endpoint,
    pub is_down: bool,
    pub cursor: String,
    pub last_version: i64,
    /// The last verdict that it was told, or `"unconfirmed"`.
    pub believed: BTreeMap<Place, Value>,
    /// What the latest merge or erasure has taken out of that.
    pub forgotten: BTreeMap<Place, Value>,
    /// The ids that it has been told to forget.
    pub merged_ids: BTreeSet<String>,
    /// What each `entitlement.changed` was about.
    pub changes: Vec<Place>,
    /// Each `purchase.refunded`'s customer and order.
    pub refunds: Vec<(Value, Value)>,
    /// By id, the feed's events that the webhook has not brought yet.
    pub awaited: BTreeMap<String, Value>,
}

impl Receiver {
    pub fn start() -> Self {
        Self {
            endpoint: Endpoint::start(204),
            is_down: false,
            cursor: String::new(),
            last_version: 0,
            believed: BTreeMap::new(),
            forgotten: BTreeMap::new(),
            merged_ids: BTreeSet::new(),
            changes: Vec::new(),
            refunds: Vec::new(),
            awaited: BTreeMap::new(),
        }
    }

    pub fn awaits_deliveries(&self) -> bool {
        let taken = if self.is_down {
            0
        } else {
            self.endpoint.count()
        };
        self.awaited.len() > taken
    }

    /// Crosses off the deliveries that it has taken. Gives those that differ from the feed's event.
    pub fn take_deliveries(&mut self) -> Vec<Value> {
        let received = std::mem::take(&mut *self.endpoint.received.lock());
        let mut altered = Vec::new();
        for delivery in received.iter().filter(|_| !self.is_down) {
            let event: Value = serde_json::from_str(&delivery.body).unwrap();
            let awaited = self.awaited.remove(&delivery.headers["webhook-id"]);
            if awaited.is_some_and(|awaited| awaited != event) {
                altered.push(event);
            }
        }
        altered
    }

    pub fn set_down(&mut self, is_down: bool) {
        self.is_down = is_down;
        self.endpoint.answer(if is_down { 503 } else { 204 }, "");
    }
}
