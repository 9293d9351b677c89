//! The display catalog, which is public and says what kind of thing a Store ID is.

use serde_json::{Value, json};

use super::add_ons::{AddOn, Kind, find};
use super::add_ons::{DLC, GEMS, PRO};
use super::call::Call;
use super::identity::APPLICATION_ID;
use super::reply::{Outcome, Reply};
use super::state::State;

const BUNDLE: &str = "9NSIMBUN0001";
const OTHER_APP: &str = "9NSIMAPP0002";
const OTHER_APPS_DLC: &str = "9NSIMDLC0002";
const MOST_IDS: usize = 20;

pub fn products(state: &mut State, call: &Call) -> Outcome {
    let query = call.query();
    let ids: Vec<_> = query
        .get("bigIds")
        .iter()
        .flat_map(|ids| ids.split(','))
        .collect();
    let has_place = query.contains_key("market") && query.contains_key("languages");
    if !has_place || !(1..=MOST_IDS).contains(&ids.len()) {
        return Err(Reply::bad_field(
            "market, languages and 1 to 20 bigIds are required",
        ));
    }
    let found: Vec<_> = ids
        .into_iter()
        .filter_map(|id| product(id, find(&state.catalog, id).as_ref()))
        .collect();
    Ok(Reply::json(200, &json!({ "Products": found })))
}

fn product(id: &str, add_on: Option<&AddOn>) -> Option<Value> {
    let (kind, title, token, app) = match id {
        _ if let Some(add_on) = add_on => {
            let kind = match add_on.kind {
                Kind::Subscription | Kind::Durable => "Durable",
                Kind::Consumable => "Consumable",
            };
            let title = add_on.title.as_deref().unwrap_or(id);
            let token = match id {
                PRO => Some("pro_monthly"),
                DLC => Some("dlc"),
                GEMS => Some("gems"),
                _ => None,
            };
            (kind, title, token, Some(APPLICATION_ID))
        }
        APPLICATION_ID => ("Game", "Simulated Game", None, None),
        BUNDLE => ("Game", "Simulated Game, Deluxe Edition", None, None),
        OTHER_APPS_DLC => ("Durable", "Soundtrack", Some("soundtrack"), Some(OTHER_APP)),
        _ => return None,
    };
    let sku = |sku_id: &str, policy: Value, contents: &[&str]| {
        let bundled: Vec<_> = contents.iter().map(|id| json!({ "BigId": id })).collect();
        json!({ "Sku": {
            "SkuId": sku_id, "SkuType": "full", "RecurrencePolicy": policy, "Properties": { "BundledSkus": bundled },
        } })
    };
    let duration = match add_on.and_then(|it| it.period) {
        Some(period) => json!({ "UnitType": "Day", "Units": period.0.num_days().max(1) }),
        None => json!({ "UnitType": "Month", "Units": 1 }),
    };
    let recurring = json!({ "Duration": duration, "IsRecurring": true, "HasTrial": false });
    let is_subscription = add_on.is_some_and(|it| it.kind == Kind::Subscription);
    let skus = match id {
        // A subscription may have a recurrence policy on only one of its SKUs.
        _ if is_subscription => vec![sku("0010", Value::Null, &[]), sku("0024", recurring, &[])],
        BUNDLE => vec![sku("0010", Value::Null, &[APPLICATION_ID, DLC, GEMS])],
        _ => vec![sku("0010", Value::Null, &[])],
    };
    let parent =
        app.map(|app| json!({ "RelatedProductId": app, "RelationshipType": "addOnParent" }));
    Some(json!({
        "ProductId": id,
        "ProductKind": kind,
        "LocalizedProperties": [{ "ProductTitle": title }],
        "MarketProperties": [{ "RelatedProducts": Vec::from_iter(parent) }],
        "Properties": { "InAppOfferToken": token },
        "DisplaySkuAvailabilities": skus,
    }))
}
