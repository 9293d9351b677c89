//! Collections v8: spending a consumable.

use reqwest::StatusCode;
use serde_json::{Value, json};

use super::call::{Call, Effect};
use super::collections::beneficiary;
use super::fields::Item;
use super::{Api, Failure, Fault, Store};
use crate::domain::consume::Receipt;
use crate::domain::events::OrderLine;
use crate::domain::store_key::StoreKey;

impl Store {
    /// Spends a consumable. `amount` is for Store-managed ones only. The Store applies each `tracking_id` only once.
    pub async fn consume(
        &self,
        key: &StoreKey,
        product_id: &str,
        amount: Option<i64>,
        tracking_id: &str,
    ) -> Result<Receipt, Failure> {
        let mut body = json!({
            "beneficiary": beneficiary(key.expose()),
            "productId": product_id,
            "trackingId": tracking_id,
            "includeOrderIds": true,
        });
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
        let reply = self.post_change(call, &url, &self.in_sandbox(body)).await?;
        // A 204 is how v6 says "done". The consume has succeeded, and only the receipt's details are missing.
        if reply.status == StatusCode::NO_CONTENT {
            return Ok(Receipt::default());
        }
        let receipt = read_receipt(&reply.json()?);
        receipt.ok_or_else(|| reply.invalid("it is not the receipt of a consume"))
    }
}

impl Failure {
    pub fn is_too_low_a_balance(&self) -> bool {
        matches!(self.fault, Fault::Refused(_)) && self.cause.contains("Insufficient")
    }
}

/// Reads a consume's receipt. `None` if the body is something else, such as an error sent with a success status.
pub(super) fn read_receipt(reply: &Value) -> Option<Receipt> {
    let reply = Item(reply);
    if reply.is_error() {
        return None;
    }
    let members = ["newQuantity", "trackingId", "itemId", "orderTransactions"];
    members.iter().find_map(|name| reply.get(name))?;
    Some(Receipt {
        new_quantity: reply.count("newQuantity"),
        order_lines: reply
            .list("orderTransactions")
            .filter_map(read_line)
            .collect(),
    })
}

fn read_line(line: Item) -> Option<OrderLine> {
    Some(OrderLine {
        order_id: line.id("orderId").ok()??.into(),
        line_item_id: line.id("orderLineItemId").ok().flatten().map(Into::into),
        quantity: line
            .count("quantityConsumed")
            .and_then(|count| count.try_into().ok()),
    })
}
