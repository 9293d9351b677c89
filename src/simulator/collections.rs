//! Collections: the v9, v8 and v6 queries.

use std::collections::HashSet;

use serde_json::{Value, json};

use super::accounts::{Item, quantity, read_date, text};
use super::call::Call;
use super::keys::Kind;
use super::orders::is_unmanaged;
use super::reply::{Outcome, Reply};
use super::state::State;

const V6_TYPES: [&str; 4] = ["Application", "Durable", "Game", "UnmanagedConsumable"];

pub fn query_v9(state: &mut State, call: &Call) -> Outcome {
    let (mut items, page_size) = query(state, call, 200)?;
    if !(1..=100).contains(&call.list("productSkuIds").len()) {
        return Err(Reply::bad_field(
            "productSkuIds must list 1 to 100 products",
        ));
    }
    drop_duplicates(&mut items, call);
    let items = items.into_iter().map(Value::from).collect();
    call.page(items, page_size, state.options.empty_reply)
}

pub fn query_v8(state: &mut State, call: &Call) -> Outcome {
    let (mut items, page_size) = query(state, call, 100)?;
    call.text("market")?;
    let filters = call.list("entitlementFilters");
    items.retain(|item| {
        let filter = format!("*:{}", text(item, "productKind"));
        filters.is_empty() || filters.iter().any(|it| *it == filter)
    });
    drop_duplicates(&mut items, call);
    let items = items.into_iter().map(in_v8_shape).collect();
    call.page(items, page_size, state.options.empty_reply)
}

fn drop_duplicates(items: &mut Vec<Item>, call: &Call) {
    if call.field("excludeDuplicates") == Some(&Value::Bool(true)) {
        let mut seen = HashSet::new();
        items.retain(|item| seen.insert(text(item, "productId").to_owned()));
    }
}

pub fn query_v6(state: &mut State, call: &Call) -> Outcome {
    let (items, page_size) = query(state, call, 100)?;
    let types = call.list("productTypes");
    if types.is_empty()
        || !types
            .iter()
            .all(|kind| V6_TYPES.iter().any(|known| kind == known))
    {
        return Err(Reply::bad_field(
            "productTypes must list some of Application, Durable, Game, UnmanagedConsumable",
        ));
    }
    if !call
        .list("productSkuIds")
        .iter()
        .all(|pair| pair.get("skuId").is_some_and(Value::is_string))
    {
        return Err(Reply::bad_field("each of productSkuIds needs a skuId"));
    }
    let items = items
        .into_iter()
        .filter(|item| types.iter().any(|kind| kind == text(item, "productKind")));
    call.page(
        items.map(in_v6_shape).collect(),
        page_size,
        state.options.empty_reply,
    )
}

pub fn require_beneficiary(beneficiary: Option<&Value>) -> Result<(), Reply> {
    let is_whole = |it: &Value| {
        Some(it.get("identityType")? == "b2b" && it.get("localTicketReference")?.is_string())
    };
    match beneficiary.and_then(is_whole) {
        Some(true) => Ok(()),
        _ => Err(Reply::bad_field(
            "one beneficiary is required, with identityType b2b and a localTicketReference",
        )),
    }
}

/// What all versions share: the user's items that pass the filters, and the page size.
fn query(state: &mut State, call: &Call, page_limit: u64) -> Result<(Vec<Item>, usize), Reply> {
    let largest_page = state.options.largest_page;
    let account = call.user(state, Kind::Collections)?;
    require_beneficiary(
        Some(call.list("beneficiaries"))
            .filter(|all| all.len() == 1)
            .and_then(<[_]>::first),
    )?;
    let size = call
        .field("maxPageSize")
        .map_or(Some(100), Value::as_u64)
        .filter(|size| (1..=page_limit).contains(size));
    let size =
        size.ok_or_else(|| Reply::bad_field(&format!("maxPageSize must be 1 to {page_limit}")))?;
    // The real default is not documented, so assume the one that hides the most items.
    let validity = call.text("validityType").unwrap_or("Valid");
    if has_validity(&Item::new(), validity, call).is_none() {
        return Err(Reply::bad_field(
            "validityType must be All, Valid, Invalid, NotYetEnded or NotYetStarted",
        ));
    }
    let wanted = call.list("productSkuIds");
    let is_wanted = |item: &Item| {
        let agrees =
            |pair: &Value, name| pair.get(name).is_none_or(|value| value == text(item, name));
        wanted.is_empty()
            || wanted
                .iter()
                .any(|pair| agrees(pair, "productId") && agrees(pair, "skuId"))
    };
    let items = account.iter().flat_map(|account| &account.products);
    let items =
        items.filter(|item| is_wanted(item) && has_validity(item, validity, call) == Some(true));
    Ok((
        items.map(as_shown).collect(),
        largest_page.min(usize::try_from(size).unwrap_or(usize::MAX)),
    ))
}

/// An item as a query shows it. A developer-managed consumable shows a quantity of at most 1.
fn as_shown(item: &Item) -> Item {
    let mut shown = item.clone();
    if is_unmanaged(item) && quantity(item) > 1 {
        shown.insert("quantity".into(), 1.into());
    }
    shown
}

/// Whether `item` passes the filter `validityType`. `None` if there is no such `validityType`.
fn has_validity(item: &Item, validity: &str, call: &Call) -> Option<bool> {
    let is_active = text(item, "status") == "Active";
    let has_started = read_date(item, "startDate").is_none_or(|start| start <= call.now);
    let has_ended = read_date(item, "endDate").is_some_and(|end| end <= call.now);
    let is_valid = is_active && has_started && !has_ended;
    match validity {
        "All" => Some(true),
        "Valid" => Some(is_valid),
        "Invalid" => Some(!is_valid),
        "NotYetEnded" => Some(is_active && !has_ended),
        "NotYetStarted" => Some(is_active && !has_started),
        _ => None,
    }
}

fn in_v8_shape(mut item: Item) -> Value {
    let recurrence = match item.remove("recurrenceData") {
        Some(Value::String(id)) => json!({ "recurrenceId": id }),
        other => other.unwrap_or_else(|| json!({})),
    };
    item.insert("recurrenceData".into(), recurrence);
    item.insert("sharingSource".into(), "None".into());
    item.into()
}

fn in_v6_shape(mut item: Item) -> Value {
    for (v9_name, v6_name) in [("id", "itemId"), ("productKind", "productType")] {
        if let Some(value) = item.remove(v9_name) {
            item.insert(v6_name.into(), value);
        }
    }
    let is_trial = item
        .remove("trialData")
        .is_some_and(|trial| trial.get("isTrial") == Some(&Value::Bool(true)));
    item.entry("skuType")
        .or_insert_with(|| if is_trial { "Trial" } else { "Full" }.into());
    item.insert("ownershipType".into(), "OwnedByBeneficiary".into());
    item.retain(|name, _| name != "acquisitionType" && name != "satisfiedByProductIds");
    item.into()
}
