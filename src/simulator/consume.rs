//! Collections v8 consume.

use serde_json::{Value, json};
use uuid::Uuid;

use super::accounts::{Consume, Item, OrderLine, quantity, text};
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
            // A repeated consume lists its orders only for a Store-managed product.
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

/// Takes the quantity from the oldest orders first, and notes those orders in `request`. Returns the new balance.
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
    let too_few = || Reply::error(400, "InsufficientConsumeQuantity", "The balance is too low");
    let balance = quantity(item).checked_sub(wanted).ok_or_else(too_few)?;
    item.insert("quantity".into(), balance.into());

    let orders = orders
        .iter_mut()
        .filter(|order| order.product_id == request.product_id);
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
