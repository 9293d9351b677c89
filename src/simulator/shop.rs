//! Routes that stand in for what Windows does for an app that sells: giving prices, and showing the Store's purchase
//! dialog. Microsoft has no such routes.

use serde_json::{Value, json};

use super::add_ons::{AddOn, Kind, Period, find};
use super::call::Call;
use super::life::{DurableVerb, SubscriptionVerb};
use super::orders::Order;
use super::reply::{Outcome, Reply};
use super::state::State;

pub fn offers(state: &mut State, call: &Call) -> Outcome {
    let ids = call.list("storeIds").iter().filter_map(Value::as_str);
    let add_ons = ids.filter_map(|id| find(&state.catalog, id));
    let offers: Vec<_> = add_ons.map(|it| offer(&it)).collect();
    Ok(Reply::json(200, &json!({ "offers": offers })))
}

fn offer(add_on: &AddOn) -> Value {
    let is_subscription = add_on.kind == Kind::Subscription;
    let period = add_on.period.map_or_else(|| "P1M".to_owned(), in_iso_8601);
    json!({
        "storeId": add_on.product_id,
        "title": add_on.title.as_ref().unwrap_or(&add_on.product_id),
        "price": add_on.price.as_deref().unwrap_or("$0.99"),
        "period": is_subscription.then_some(period),
        "trial": add_on.trial.filter(|_| is_subscription).map(in_iso_8601),
    })
}

fn in_iso_8601(Period(span): Period) -> String {
    match span.num_days() {
        0 => format!("PT{}M", span.num_minutes().max(1)),
        days if days % 365 == 0 => format!("P{}Y", days / 365),
        days if days % 30 == 0 => format!("P{}M", days / 30),
        days => format!("P{days}D"),
    }
}

/// The Store's purchase dialog, with a player who confirms at once. `PUT /control/faults` can delay or replace the reply.
pub fn buy(state: &mut State, call: &Call) -> Outcome {
    let unknown = || Reply::error(404, "NotFound", "The catalog has no such add-on");
    let add_on = find(&state.catalog, call.text("storeId")?).ok_or_else(unknown)?;
    let id = add_on.product_id.to_ascii_uppercase();
    let (_, account) = call.signed_in(state)?;
    let is_new = match add_on.kind {
        Kind::Subscription => {
            if let Some(period) = add_on.period {
                account.periods.entry(id.clone()).or_insert(period);
            }
            SubscriptionVerb::Buy
                .apply(account, Some(&id), call.now)
                .is_ok()
        }
        Kind::Durable => DurableVerb::Buy.apply(account, Some(&id), call.now).is_ok(),
        Kind::Consumable => {
            let placed = Order::of(id).place(account, call.now);
            placed.map_err(|cause| Reply::bad_field(&cause))?;
            true
        }
    };
    let outcome = if is_new { "bought" } else { "already_owned" };
    Ok(Reply::json(200, &json!({ "outcome": outcome })))
}
