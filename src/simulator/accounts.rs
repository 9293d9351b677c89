//! Simulated Store accounts, and the records that they hold.

use std::collections::HashMap;

use aws_lc_rs::digest::{SHA256, digest};
use chrono::{DateTime, TimeDelta, Utc};
use serde::{Deserialize, Serialize};
use serde_json::{Map, Value, json};
use uuid::Uuid;

use super::add_ons::Period;
use super::add_ons::{DLC, GEMS, PRO};
use super::api::Api;

/// The names of the accounts that the simulator starts with.
pub const READY_MADE: [&str; 12] = [
    "active",
    "renewing",
    "in_grace",
    "on_hold",
    "pending",
    "expired",
    "revoked",
    "none",
    "cancelling",
    "trial",
    "owner",
    "game_pass",
];

/// One record, in the Store's own field names.
pub type Item = Map<String, Value>;

#[derive(Default, Serialize)]
pub struct Account {
    pub subscriptions: Vec<Item>,
    pub products: Vec<Item>,
    pub sandbox: Sandbox,
    /// Each subscription's billing period, by Store ID, if it is not the usual 30 days.
    #[serde(skip)]
    pub periods: HashMap<String, Period>,
    /// Goes up by one to revoke the account's keys. A key is valid only if it was made with the current number.
    #[serde(skip)]
    pub key_generation: u32,
    /// When each API's throttling window ends, and the calls made in it.
    #[serde(skip)]
    pub windows: HashMap<Api, (DateTime<Utc>, u32)>,
    /// The most calls made in any one throttling window.
    #[serde(skip)]
    pub most_calls: u32,
    /// The account's orders of consumables, each with its unspent quantity.
    pub orders: Vec<OrderLine>,
    /// The consumes that were applied to this account.
    pub consumes: Vec<Consume>,
}

#[derive(Clone, Serialize, Deserialize)]
pub struct Sandbox(pub String);

impl Default for Sandbox {
    fn default() -> Self {
        Self("RETAIL".into())
    }
}

#[derive(Clone, Serialize)]
pub struct OrderLine {
    pub order_id: String,
    pub line_item_id: String,
    pub product_id: String,
    pub quantity: u64,
    /// What a refund took out of the balance.
    #[serde(skip)]
    pub taken_back: u64,
    /// `Purchased`; or after a refund `Refunded`, or `Revoked` if some of it had been spent.
    #[serde(skip)]
    pub state: &'static str,
}

#[derive(Clone, Serialize)]
pub struct Consume {
    pub tracking_id: String,
    pub product_id: String,
    pub remove_quantity: Option<u64>,
    pub lines: Vec<OrderLine>,
}

impl Consume {
    pub fn is_same_request(&self, other: &Self) -> bool {
        self.tracking_id == other.tracking_id
            && self.product_id == other.product_id
            && self.remove_quantity == other.remove_quantity
    }
}

/// The body of `PUT /control/accounts/{name}`. Each record states only how it differs from a healthy one.
#[derive(Clone, Default, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct Holdings {
    subscriptions: Option<Vec<Item>>,
    products: Option<Vec<Item>>,
    sandbox: Option<Sandbox>,
}

impl Holdings {
    /// The holdings of the ready-made account `name`, or of a plain `subscriber`. Any other name gives empty holdings.
    pub fn like(name: &str) -> Self {
        let subscriber = |state: &str, auto_renew: bool, ends: &str, grace_ends: &str| {
            json!({ "subscriptions": [{
            "recurrenceState": state, "autoRenew": auto_renew, "expirationTime": ends, "expirationTimeWithGrace": grace_ends,
        }] })
        };
        let gems = json!({ "productId": GEMS, "productKind": "Consumable", "quantity": 500 });
        let holdings = match name {
            "subscriber" => json!({ "subscriptions": [{}] }),
            "active" => json!({ "subscriptions": [{}], "products": [{}, gems] }),
            "renewing" => subscriber("Active", true, "@-2h", "@+70h"),
            "in_grace" => subscriber("InDunning", true, "@-1d", "@+2d"),
            "on_hold" => subscriber("InDunning", true, "@-9d", "@-6d"),
            "pending" => {
                json!({ "subscriptions": [{ "startTime": "@+5d" }], "products": [{ "startDate": "@+30d" }] })
            }
            "expired" => subscriber("Inactive", false, "@-10d", "@-10d"),
            "revoked" => json!({
                "subscriptions": [{ "recurrenceState": "Canceled", "expirationTime": "@-2d", "expirationTimeWithGrace": "@-2d" }],
                "products": [{ "status": "Revoked" }],
            }),
            "cancelling" => subscriber("Active", false, "@+12d", "@+12d"),
            "trial" => json!({ "subscriptions": [{ "isTrial": true }] }),
            "owner" => json!({ "products": [{}, gems] }),
            "game_pass" => json!({ "products": [{ "acquisitionType": "Recurring", "skuId": "" }] }),
            _ => json!({}),
        };
        serde_json::from_value(holdings).unwrap_or_default()
    }
}

impl Account {
    /// Replaces the parts of the account that `holdings` names, and keeps the others. If it names nothing at all, the
    /// subscriptions and products are emptied and the sandbox is reset.
    pub fn hold(
        &mut self,
        name: &str,
        mut holdings: Holdings,
        now: DateTime<Utc>,
    ) -> Result<(), String> {
        if let (None, None, None) = (
            &holdings.subscriptions,
            &holdings.products,
            &holdings.sandbox,
        ) {
            holdings = Holdings {
                subscriptions: Some(Vec::new()),
                products: Some(Vec::new()),
                sandbox: Some(Sandbox::default()),
            };
        }
        // Ids follow from the account and the position, so that a record keeps its id when it is changed.
        let complete = |items: Option<Vec<Item>>, kind: &str, healthy: fn(Uuid) -> Value| {
            let id = |index| {
                let hash = digest(&SHA256, format!("{name} {kind} {index}").as_bytes());
                Uuid::from_bytes(hash.as_ref().first_chunk().copied().unwrap_or_default())
            };
            let complete_one = |(index, item)| overlay(healthy(id(index)), item, now);
            items
                .map(|items| items.into_iter().enumerate().map(complete_one).collect())
                .transpose()
        };
        let subscriptions = complete(holdings.subscriptions, "subscription", healthy_subscription)?;
        let products = complete(holdings.products, "product", healthy_product)?;

        if let Some(subscriptions) = subscriptions {
            self.subscriptions = subscriptions;
        }
        if let Some(products) = products {
            self.replace_products(products);
        }
        if let Some(sandbox) = holdings.sandbox {
            self.sandbox = sandbox;
        }
        Ok(())
    }

    /// Replaces the account's products. A consumable whose record is unchanged keeps its orders.
    fn replace_products(&mut self, products: Vec<Item>) {
        let (kept, new): (Vec<_>, Vec<_>) = products
            .iter()
            .partition(|item| self.products.contains(item));
        self.orders.retain(|order| {
            kept.iter()
                .any(|item| text(item, "productId") == order.product_id)
        });
        self.orders.extend(new.into_iter().filter_map(first_order));
        self.products = products;
    }
}

/// The order behind the balance that a consumable is set up with. Its ids come from the consumable's record.
fn first_order(item: &Item) -> Option<OrderLine> {
    let is_consumable = text(item, "productKind").ends_with("Consumable");
    is_consumable.then(|| OrderLine {
        order_id: text(item, "transactionId").into(),
        line_item_id: text(item, "id").into(),
        product_id: text(item, "productId").into(),
        quantity: quantity(item),
        taken_back: 0,
        state: "Purchased",
    })
}

fn healthy_subscription(id: Uuid) -> Value {
    json!({
        "id": format!("mdr:0:{}:{id}", id.simple()), "productId": PRO, "skuId": "0024", "recurrenceState": "Active",
        "autoRenew": true, "isTrial": false, "market": "US", "startTime": "@-40d", "lastModified": "@-10d",
        "expirationTime": "@+20d", "expirationTimeWithGrace": "@+23d",
    })
}

fn healthy_product(id: Uuid) -> Value {
    json!({
        "id": id.simple().to_string(), "transactionId": id, "productId": DLC, "skuId": "0010", "status": "Active",
        "productKind": "Durable", "acquisitionType": "Single", "quantity": 1, "tags": [], "satisfiedByProductIds": [],
        "acquiredDate": "@-40d", "startDate": "@-40d", "modifiedDate": "@-40d",
        "endDate": "9999-12-31T23:59:59.9999999+00:00", "trialData": { "isTrial": false, "isInTrialPeriod": false },
    })
}

/// A new subscription, which differs from a healthy one as `changes` says.
pub fn new_subscription(changes: Value, now: DateTime<Utc>) -> Result<Item, String> {
    overlay(healthy_subscription(Uuid::new_v4()), as_item(changes), now)
}

pub fn new_product(changes: Value, now: DateTime<Utc>) -> Result<Item, String> {
    overlay(healthy_product(Uuid::new_v4()), as_item(changes), now)
}

pub fn change(item: &mut Item, changes: Value, now: DateTime<Utc>) -> Result<(), String> {
    *item = overlay(item.clone().into(), as_item(changes), now)?;
    Ok(())
}

pub fn as_item(object: Value) -> Item {
    serde_json::from_value(object).unwrap_or_default()
}

/// Applies `changes` to `base`: null removes a field, and `@+3d` is a date three days from `now`.
fn overlay(base: Value, changes: Item, now: DateTime<Utc>) -> Result<Item, String> {
    let mut item = as_item(base);
    item.extend(changes);
    item.retain(|_, value| !value.is_null());
    for (name, value) in &mut item {
        if let Some(offset) = value.as_str().and_then(|text| text.strip_prefix('@')) {
            let date = shift(now, offset)
                .ok_or_else(|| format!("{name}: expected a date such as @+3d or @-90s"))?;
            *value = write_date(date);
        }
    }
    Ok(item)
}

fn shift(now: DateTime<Utc>, offset: &str) -> Option<DateTime<Utc>> {
    let (sign, span) = offset.split_at_checked(1)?;
    let span = TimeDelta::from_std(humantime::parse_duration(span).ok()?).ok()?;
    match sign {
        "+" => now.checked_add_signed(span),
        "-" => now.checked_sub_signed(span),
        _ => None,
    }
}

pub fn write_date(date: DateTime<Utc>) -> Value {
    date.format("%Y-%m-%dT%H:%M:%S.00+00:00").to_string().into()
}

pub fn read_date(item: &Item, name: &str) -> Option<DateTime<Utc>> {
    item.get(name)?.as_str()?.parse().ok()
}

pub fn text<'a>(item: &'a Item, name: &str) -> &'a str {
    item.get(name).and_then(Value::as_str).unwrap_or_default()
}

pub fn quantity(item: &Item) -> u64 {
    item.get("quantity").and_then(Value::as_u64).unwrap_or(0)
}

pub fn ready_made(now: DateTime<Utc>) -> HashMap<String, Account> {
    let account = |name: &str| {
        let mut account = Account::default();
        account.hold(name, Holdings::like(name), now).ok()?;
        Some((name.to_owned(), account))
    };
    READY_MADE.into_iter().filter_map(account).collect()
}
