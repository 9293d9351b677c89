//! Collections v8: spending a consumable.

use serde_json::{Map, Value, json};
use uuid::Uuid;

use super::call::{Call, Effect};
use super::collections::beneficiary;
use super::{Api, Failure, Store};
use crate::store_key::StoreKey;

impl Store {
    /// Gives the balance. `amount` is for Store-managed consumables only. The Store applies one `tracking_id` once.
    pub async fn consume(
        &self,
        key: &StoreKey,
        product_id: &str,
        amount: Option<u32>,
        tracking_id: Uuid,
    ) -> Result<Option<u64>, Failure> {
        let mut body = json!({ "beneficiary": beneficiary(key), "productId": product_id, "trackingId": tracking_id });
        if let (Some(amount), Some(members)) = (amount, body.as_object_mut()) {
            members.insert("removeQuantity".into(), amount.into());
        }
        let url = self
            .settings
            .collections_url
            .join(["v8.0", "collections", "consume"]);
        let call = Call {
            effect: Effect::Idempotent,
            ..self.call(Api::Consume)
        };
        Ok(balance(
            &self
                .post(call, &url, &self.in_sandbox(body))
                .await?
                .json()?,
        ))
    }
}

pub(super) fn balance(reply: &Map<String, Value>) -> Option<u64> {
    reply.get("newQuantity")?.as_u64()
}
