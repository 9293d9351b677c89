//! Recurrences v8: changing a subscription.

use serde_json::{Value, json};

use super::call::{Call, Effect};
use super::fields::Item;
use super::{Api, Failure, Store, recurrences};
use crate::domain::store_key::StoreKey;
use crate::domain::verdict::Record;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum RecurrenceChange {
    Extend { days: i16 },
    StopRenewal,
    Cancel,
    Refund,
}

impl Store {
    /// Changes a subscription, and returns its new record.
    pub async fn change(
        &self,
        key: &StoreKey,
        purchase_id: &str,
        change: RecurrenceChange,
    ) -> Result<Record, Failure> {
        let key = key.expose();
        let body = self.in_sandbox(match change {
            RecurrenceChange::Extend { days } => {
                json!({ "b2bKey": key, "changeType": "Extend", "extensionTimeInDays": days.to_string() })
            }
            RecurrenceChange::StopRenewal => json!({ "b2bKey": key, "changeType": "ToggleAutoRenew" }),
            RecurrenceChange::Cancel => json!({ "b2bKey": key, "changeType": "Cancel" }),
            RecurrenceChange::Refund => json!({ "b2bKey": key, "changeType": "Refund" }),
        });
        let url =
            self.settings
                .purchase_url
                .join(["v8.0", "b2b", "recurrences", purchase_id, "change"]);
        // Only `StopRenewal` is documented to do nothing the second time.
        let effect = if change == RecurrenceChange::StopRenewal {
            Effect::Idempotent
        } else {
            Effect::Cumulative
        };
        let call = Call {
            effect,
            ..self.call(Api::Change)
        };
        let reply = self.post_change(call, &url, &body).await?;
        changed(&reply.json()?, purchase_id)
            .ok_or_else(|| reply.invalid("its reply does not show the subscription"))
    }
}

/// Finds the changed subscription in a reply, where it may be alone, in a list, or wrapped in `items`.
pub(super) fn changed(body: &Value, purchase_id: &str) -> Option<Record> {
    let items = Item(body)
        .get("items")
        .or(Some(body))
        .and_then(Value::as_array)
        .map_or(std::slice::from_ref(body), Vec::as_slice);
    items
        .iter()
        .map(Item)
        .map(recurrences::read)
        .find(|record| record.purchase_id.as_deref() == Some(purchase_id))
}
