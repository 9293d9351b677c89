//! Orders: buying a consumable, what a refund takes away, and the orders query.

use chrono::{DateTime, Utc};
use serde::{Deserialize, Serialize};
use serde_json::{Value, json};
use uuid::Uuid;

use super::accounts::{Account, Item, OrderLine, change, new_product, quantity, text};
use super::add_ons::GEMS;
use super::call::Call;
use super::keys::Kind;
use super::reply::Outcome;
use super::state::State;

/// The body of `POST /control/accounts/{name}/orders`.
#[derive(Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct Order {
    product_id: String,
    /// The kind of consumable. Only used if the account has no record of the product yet.
    product_kind: ConsumableKind,
    quantity: u32,
}

#[derive(Clone, Copy, Serialize, Deserialize)]
enum ConsumableKind {
    Consumable,
    UnmanagedConsumable,
}

impl Default for Order {
    fn default() -> Self {
        Self {
            product_id: GEMS.into(),
            product_kind: ConsumableKind::Consumable,
            quantity: 500,
        }
    }
}

impl Order {
    /// An order of one pack. A pack of the ready-made gems holds 500, and any other holds 1, as is usual in the Store.
    pub fn of(product_id: String) -> Self {
        let gems = Self::default();
        if product_id == gems.product_id {
            return gems;
        }
        Self {
            product_id,
            quantity: 1,
            ..gems
        }
    }

    /// Adds to the account's balance. An order of a developer-managed consumable is one unit.
    pub fn place(self, account: &mut Account, now: DateTime<Utc>) -> Result<OrderLine, String> {
        let is_it = |item: &Item| text(item, "productId") == self.product_id;
        if !account.products.iter().any(is_it) {
            let empty = json!({ "productId": self.product_id, "productKind": self.product_kind, "quantity": 0 });
            account.products.push(new_product(empty, now)?);
        }
        let is_one_unit = account
            .products
            .iter()
            .any(|item| is_it(item) && is_unmanaged(item));
        let line = OrderLine {
            order_id: Uuid::new_v4().to_string(),
            line_item_id: Uuid::new_v4().to_string(),
            product_id: self.product_id.clone(),
            quantity: if is_one_unit { 1 } else { self.quantity.into() },
            taken_back: 0,
            state: "Purchased",
        };
        if let Some(item) = account.products.iter_mut().find(|item| is_it(item)) {
            let balance = quantity(item).saturating_add(line.quantity);
            let bought = json!({ "quantity": balance, "transactionId": line.order_id });
            change(item, bought, now)?;
        }
        account.orders.push(line.clone());
        Ok(line)
    }
}

pub fn is_unmanaged(item: &Item) -> bool {
    text(item, "productKind") == "UnmanagedConsumable"
}

/// Undoes the refund of a consumable. Spent units come back only for a developer-managed consumable.
pub fn restore(account: &mut Account, data: &Item) {
    let is_refunded = |order: &&mut OrderLine| {
        order.order_id == text(data, "orderId") && order.state != "Purchased"
    };
    for order in account.orders.iter_mut().filter(is_refunded) {
        let mut items = account.products.iter_mut();
        if let Some(item) = items.find(|item| text(item, "productId") == order.product_id) {
            order.quantity = if is_unmanaged(item) {
                1
            } else {
                order.taken_back
            };
            order.taken_back = 0;
            order.state = "Purchased";
            item.insert(
                "quantity".into(),
                quantity(item).saturating_add(order.quantity).into(),
            );
        }
    }
}

/// Takes away the purchase that a refund's `data` names, if this account has it. Only `Returned` and `Revoked`
/// refunds take anything away.
pub fn take_back(account: &mut Account, data: &Item, now: DateTime<Utc>) -> Result<(), String> {
    let order_state = match text(data, "eventState") {
        "Returned" => "Refunded",
        "Revoked" => "Revoked",
        _ => return Ok(()),
    };
    let recurrence_id = data
        .get("recurrenceData")
        .and_then(|it| it.get("recurrenceId"));
    for subscription in &mut account.subscriptions {
        if recurrence_id.is_some() && subscription.get("id") == recurrence_id {
            end_at_once(subscription, now)?;
        }
    }

    let order_id = text(data, "orderId");
    // Without a product, the whole order is meant.
    let is_named = |product_id: &str| ["", product_id].contains(&text(data, "productId"));
    for item in &mut account.products {
        let product_id = text(item, "productId").to_owned();
        let mut orders = account.orders.iter_mut();
        match orders.find(|it| it.order_id == order_id && it.product_id == product_id) {
            _ if !is_named(&product_id) => {}
            Some(order) => {
                let balance = quantity(item).saturating_sub(order.quantity);
                item.insert("quantity".into(), balance.into());
                order.taken_back += order.quantity;
                order.quantity = 0;
                order.state = order_state;
            }
            None if !order_id.is_empty() && text(item, "transactionId") == order_id => {
                item.insert("status".into(), "Revoked".into());
            }
            None => {}
        }
    }
    Ok(())
}

pub fn end_at_once(subscription: &mut Item, now: DateTime<Utc>) -> Result<(), String> {
    let ended = json!({
        "recurrenceState": "Canceled", "cancellationDate": "@+0s",
        "expirationTime": "@+0s", "expirationTimeWithGrace": "@+0s",
    });
    change(subscription, ended, now)
}

/// The orders query, which lists a user's orders of consumables. It is the older way to learn of refunds.
pub fn query(state: &mut State, call: &Call) -> Outcome {
    let account = call.user(state, Kind::Purchase)?;
    let states = call.list("lineItemStateFilter");
    let is_wanted =
        |order: &&OrderLine| states.is_empty() || states.iter().any(|it| it == order.state);
    let orders = account.iter().flat_map(|account| &account.orders);
    let items = orders.filter(is_wanted).map(as_item).collect();
    call.page(items, 100, state.options.empty_reply)
}

fn as_item(order: &OrderLine) -> Value {
    let line = json!({
        "lineItemId": order.line_item_id, "lineItemState": order.state, "productId": order.product_id,
        "skuId": "0010", "quantity": 1, "wasConsumableQuantityRevoked": order.state == "Refunded",
    });
    json!({ "orderId": order.order_id, "orderLineItems": [line] })
}
