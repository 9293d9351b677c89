//! Collections v8 consume, and the orders that a balance comes from.

use chrono::{DateTime, Utc};
use serde::Deserialize;
use serde_json::{Value, json};
use uuid::Uuid;

use super::accounts::{Account, Consume, GEMS, Item, OrderLine, empty_consumable, text};
use super::call::Call;
use super::collections::require_beneficiary;
use super::keys::Kind;
use super::reply::{Outcome, Reply};
use super::state::State;

pub fn consume(state: &mut State, call: &Call) -> Outcome {
    let not_owned = || Reply::error(404, "ProductNotFound", "This user has no such consumable");
    let account = call.user(state, Kind::Collections)?.ok_or_else(not_owned)?;
    require_beneficiary(call.field("beneficiary"))?;
    let mut request = read_request(call)?;
    let item = account
        .products
        .iter_mut()
        .find(|item| text(item, "productId") == request.product_id);

    // The same tracking id with other values is a new consume.
    let earlier = account
        .consumes
        .iter()
        .find(|earlier| earlier.is_same_request(&request));
    let (balance, lines) = match (earlier, item) {
        (Some(earlier), item) => {
            // A repeat gives its orders for a Store-managed product only.
            let lines = earlier
                .lines
                .iter()
                .filter(|_| request.remove_quantity.is_some());
            (
                item.map_or(0, |item| quantity(item)),
                lines.cloned().collect(),
            )
        }
        (None, Some(item)) => {
            let balance = deduct(item, &mut account.orders, &mut request)?;
            account.consumes.push(request.clone());
            (balance, request.lines.clone())
        }
        (None, None) => return Err(not_owned()),
    };

    let mut reply = Item::new();
    reply.insert("productId".into(), request.product_id.into());
    reply.insert("trackingId".into(), request.tracking_id.into());
    reply.insert("newQuantity".into(), balance.into());
    if call.field("includeOrderIds") == Some(&Value::Bool(true)) {
        reply.insert(
            "orderTransactions".into(),
            lines.iter().map(as_transaction).collect(),
        );
    }
    Ok(Reply::json(200, &reply.into()))
}

fn read_request(call: &Call) -> Result<Consume, Reply> {
    let tracking_id = call.text("trackingId")?;
    Uuid::try_parse(tracking_id).map_err(|_| Reply::bad_field("trackingId must be a GUID"))?;
    Ok(Consume {
        product_id: call.text("productId")?.into(),
        tracking_id: tracking_id.into(),
        remove_quantity: call
            .field("removeQuantity")
            .map(|amount| amount.as_u64().unwrap_or(0)),
        lines: Vec::new(),
    })
}

fn as_transaction(line: &OrderLine) -> Value {
    json!({ "orderId": line.order_id, "orderLineItemId": line.line_item_id, "quantityConsumed": line.quantity })
}

fn quantity(item: &Item) -> u64 {
    item.get("quantity").and_then(Value::as_u64).unwrap_or(0)
}

/// Takes from the oldest orders first, notes them in `request`, and gives the balance.
fn deduct(item: &mut Item, orders: &mut [OrderLine], request: &mut Consume) -> Result<u64, Reply> {
    let mut wanted = match (text(item, "productKind"), request.remove_quantity) {
        ("Consumable", Some(amount @ 1..)) => amount,
        ("UnmanagedConsumable", None) => 1,
        _ => {
            return Err(Reply::bad_field(
                "removeQuantity is for Store-managed consumables only, which need it",
            ));
        }
    };
    let too_few = || Reply::error(400, "InsufficientQuantity", "The balance is too low");
    let before = quantity(item);
    let balance = before.checked_sub(wanted).ok_or_else(too_few)?;
    item.insert("quantity".into(), balance.into());

    let orders = orders
        .iter_mut()
        .filter(|order| order.product_id == request.product_id);
    let mut orders: Vec<_> = orders.collect();
    // What the account was set up with counts as the order that its record names.
    let mut first = OrderLine {
        order_id: text(item, "transactionId").into(),
        line_item_id: text(item, "id").into(),
        product_id: request.product_id.clone(),
        quantity: before.saturating_sub(orders.iter().map(|order| order.quantity).sum()),
    };
    orders.insert(0, &mut first);
    for order in orders {
        let taken = order.quantity.min(wanted);
        order.quantity -= taken;
        wanted -= taken;
        if taken > 0 {
            request.lines.push(OrderLine {
                quantity: taken,
                ..order.clone()
            });
        }
    }
    Ok(balance)
}

/// The body of `POST /control/accounts/{name}/orders`.
#[derive(Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct Order {
    product_id: String,
    quantity: u32,
}

impl Default for Order {
    fn default() -> Self {
        Self {
            product_id: GEMS.into(),
            quantity: 500,
        }
    }
}

impl Order {
    /// Adds to the account's balance of a Store-managed consumable.
    pub fn place(self, account: &mut Account, now: DateTime<Utc>) -> Result<OrderLine, String> {
        let line = OrderLine {
            order_id: Uuid::new_v4().to_string(),
            line_item_id: Uuid::new_v4().to_string(),
            product_id: self.product_id,
            quantity: self.quantity.into(),
        };
        let is_it = |item: &Item| text(item, "productId") == line.product_id;
        if !account.products.iter().any(is_it) {
            account
                .products
                .push(empty_consumable(&line.product_id, now)?);
        }
        if let Some(item) = account.products.iter_mut().find(|item| is_it(item)) {
            item.insert(
                "quantity".into(),
                quantity(item).saturating_add(line.quantity).into(),
            );
        }
        account.orders.push(line.clone());
        Ok(line)
    }
}
