//! Collections v9 and v6: the products that a user owns.

use futures_util::future::{join, join_all};
use serde_json::{Value, json};
use smol_str::{SmolStr, format_smolstr};

use super::fields::Item;
use super::{Answer, Api, Store};
use crate::domain::store_key::StoreKey;
use crate::domain::verdict::{Listing, Product, ProductKind, ProductState, Record, Terms};
use crate::settings::{CollectionsApi, MOST_PRODUCTS_PER_REQUEST};

pub(super) const V9_PATH: [&str; 3] = ["v9.0", "collections", "publisherQuery"];
pub(super) const V6_PATH: [&str; 3] = ["v6.0", "collections", "query"];

/// A product with its balance.
pub struct Holding {
    pub record: Record,
    /// The Store's id for the item. If the Store lists an item twice, both have the same id.
    pub item_id: Option<SmolStr>,
    /// The balance. `None` if it is missing, or not a whole number.
    pub quantity: Option<u64>,
}

impl Store {
    /// Fetches the user's records of `listings`, valid or not and with any duplicates: the verdict decides what counts.
    pub async fn products(&self, key: &StoreKey, listings: &[Listing]) -> Answer {
        self.ask_collections(self.settings.collections_api, key, listings, read)
            .await
    }

    /// Returns the answer of [`Self::products`] and, separately, the records of `consumables`.
    pub(super) async fn products_and_consumables(
        &self,
        key: &StoreKey,
        products: &[Listing],
        consumables: &[Listing],
    ) -> (Answer, Vec<Record>) {
        let is_among = |listings: &[Listing], id: &str| {
            listings
                .iter()
                .any(|it| it.product_id.eq_ignore_ascii_case(id))
        };
        let mut others = consumables.to_vec();
        others.retain(|it| !is_among(products, &it.product_id));
        if others.is_empty() {
            return (self.products(key, products).await, Vec::new());
        }
        if self.settings.collections_api == CollectionsApi::V6 && !products.is_empty() {
            // v6 lists no Store-managed consumable, so v9 is asked too. Its failure must not fail the verdicts.
            let of_others =
                self.ask_collections(CollectionsApi::V9, key, &others, read_for_a_guest);
            let (answer, of_others) = join(self.products(key, products), of_others).await;
            return (answer, of_others.records);
        }
        let all = [products, &others].concat();
        let mut answer = self
            .ask_collections(CollectionsApi::V9, key, &all, read_for_a_guest)
            .await;
        let of_others = answer
            .records
            .extract_if(.., |it| is_among(&others, &it.product_id))
            .collect();
        (answer, of_others)
    }

    /// Fetches all of the user's products. It uses v6, since v9 answers only for products that are named.
    pub async fn all_products(&self, key: &StoreKey) -> Answer {
        self.ask_collections(CollectionsApi::V6, key, &[], read)
            .await
    }

    /// Fetches the user's holdings of one consumable. If v6 lists none, v9 is asked too.
    pub async fn consumable(&self, key: &StoreKey, product: &Listing) -> Answer<Holding> {
        let ask = async |api| {
            let listings = std::slice::from_ref(product);
            let mut answer = self.ask_collections(api, key, listings, read_holding).await;
            answer
                .records
                .retain(|holding| product.matches(&holding.record));
            answer
        };
        let api = self.settings.collections_api;
        let answer = ask(api).await;
        let may_be_hidden = api == CollectionsApi::V6 && answer.records.is_empty();
        if may_be_hidden && answer.failure.is_none() {
            return ask(CollectionsApi::V9).await;
        }
        answer
    }

    /// Fetches the user's balances. It uses v9 whatever the settings say, since v6 lists no Store-managed consumable.
    pub async fn holdings(&self, key: &StoreKey, listings: &[Listing]) -> Answer<Holding> {
        self.ask_collections(CollectionsApi::V9, key, listings, read_holding)
            .await
    }

    async fn ask_collections<T>(
        &self,
        api: CollectionsApi,
        key: &StoreKey,
        listings: &[Listing],
        read: fn(Item) -> T,
    ) -> Answer<T> {
        let (path, bodies) = match api {
            CollectionsApi::V9 => (V9_PATH, v9_bodies(key.expose(), listings)),
            CollectionsApi::V6 => (V6_PATH, v6_bodies(key.expose(), listings)),
        };
        let call = self.call(Api::Collections);
        let url = self.settings.collections_url.join(path);
        let parts = join_all(
            bodies
                .into_iter()
                .map(|body| self.all_pages(call, &url, body, read)),
        )
        .await;
        parts
            .into_iter()
            .fold(Answer::default(), |mut whole, part| {
                whole.records.extend(part.records);
                Answer {
                    failure: whole.failure.or(part.failure),
                    correlation: part.correlation,
                    ..whole
                }
            })
    }
}

pub(super) fn beneficiary(key: &str) -> Value {
    json!({ "identityType": "b2b", "identityValue": key, "localTicketReference": "entitled" })
}

/// The request bodies for v9, which name products but no SKUs. The service matches SKUs itself, since the Store's
/// filter might drop Game Pass records, which have no SKU.
pub(super) fn v9_bodies(key: &str, listings: &[Listing]) -> Vec<Value> {
    let mut products: Vec<_> = listings
        .iter()
        .map(|listing| json!({ "productId": listing.product_id }))
        .collect();
    products.dedup();
    let body = |products| {
        json!({
            "beneficiaries": [beneficiary(key)],
            "productSkuIds": products,
            "validityType": "All",
            "excludeDuplicates": false,
            "maxPageSize": 100,
        })
    };
    products
        .chunks(MOST_PRODUCTS_PER_REQUEST)
        .map(body)
        .collect()
}

/// The request body for v6, which can filter only by product and SKU together. If any listing lacks a SKU, or there are
/// too many, it asks for everything.
pub(super) fn v6_bodies(key: &str, listings: &[Listing]) -> Vec<Value> {
    let mut body = json!({
        "beneficiaries": [beneficiary(key)],
        "productTypes": ["Application", "Durable", "Game", "UnmanagedConsumable"],
        "validityType": "All",
        "maxPageSize": 100,
    });
    let pair = |listing: &Listing| {
        Some(json!({ "productId": listing.product_id, "skuId": listing.sku_id.as_ref()? }))
    };
    let pairs = listings.iter().map(pair).collect::<Option<Vec<_>>>();
    if let Some(pairs) =
        pairs.filter(|pairs| (1..=MOST_PRODUCTS_PER_REQUEST).contains(&pairs.len()))
        && let Some(members) = body.as_object_mut()
    {
        members.insert("productSkuIds".into(), pairs.into());
    }
    vec![body]
}

fn read_holding(item: Item) -> Holding {
    Holding {
        record: read(item),
        item_id: item.id("id").ok().flatten(),
        quantity: item.count("quantity"),
    }
}

pub(super) fn read(item: Item) -> Record {
    let end = item.date("endDate").ok().flatten();
    let record = item.record(terms(item), end);
    let transaction = item
        .id("transactionId")
        .ok()
        .flatten()
        .filter(|id| id.contains(|c| c != '0' && c != '-'));
    let order = item
        .id("orderId")
        .ok()
        .flatten()
        .filter(|order| Some(order) != transaction.as_ref());
    Record {
        other_ids: recurrence_id(item).into_iter().chain(order).collect(),
        purchase_id: transaction
            .map(|transaction| format_smolstr!("{transaction}:{}", record.product_id)),
        start: item.date("startDate").ok().flatten(),
        end,
        trial: is_trial(item).unwrap_or(false),
        ..record
    }
}

/// Like [`read`], but replaces a consumable's `other_ids` with one id that stays the same across its orders. No source
/// says that an item's `id` differs between users, so the time of its first purchase is added to it.
fn read_for_a_guest(item: Item) -> Record {
    let mut record = read(item);
    if item
        .word("productKind")
        .is_ok_and(|kind| kind.ends_with("consumable"))
    {
        let parts = item
            .id("id")
            .ok()
            .flatten()
            .zip(item.date("acquiredDate").ok().flatten());
        let id = parts.map(|(id, acquired)| format_smolstr!("{id}@{}", acquired.millis()));
        record.other_ids = id.into_iter().collect();
    }
    record
}

/// The recurrence id of a Store-managed subscription. v9 gives the id itself, and v8 an object that holds it.
fn recurrence_id(item: Item) -> Option<SmolStr> {
    match item.object("recurrenceData") {
        Ok(data) => data.id("recurrenceId").ok()?,
        Err(_) => item.id("recurrenceData").ok()?,
    }
}

/// Microsoft's own sources disagree on what the two flags mean, so either marks a trial.
fn is_trial(item: Item) -> Result<bool, &'static str> {
    let trial = || item.object("trialData");
    Ok(item.word("skuType")? == "trial"
        || trial()?.flag("isTrial")?
        || trial()?.flag("isInTrialPeriod")?)
}

fn terms(item: Item) -> Result<Terms, &'static str> {
    let state = match item.word("status")?.as_str() {
        "active" => ProductState::Active,
        "expired" => ProductState::Expired,
        "revoked" | "banned" | "suspended" => ProductState::Revoked,
        _ => return Err("status"),
    };
    match details(item, state) {
        // A record that is not active can never grant, so its other fields need not be readable.
        Err(_) if state != ProductState::Active => Ok(Product {
            state,
            kind: ProductKind::Durable,
            borrowed: false,
            spent: false,
            trial_seconds_left: None,
        }),
        details => details,
    }
    .map(Terms::Product)
}

fn details(item: Item, state: ProductState) -> Result<Product, &'static str> {
    item.date("startDate")?;
    item.date("endDate")?;
    // v9 calls it productKind, and v6 productType.
    let kind_name = item.word("productKind")?.max(item.word("productType")?);
    let kind = match kind_name.as_str() {
        "consumable" => ProductKind::Consumable,
        "unmanagedconsumable" => ProductKind::UnmanagedConsumable,
        _ => ProductKind::Durable,
    };
    let acquisition = item.word("acquisitionType")?;
    let borrowed = matches!(acquisition.as_str(), "recurring" | "conditional")
        || kind_name == "pass"
        || item.word("skuType")? == "rental";
    let spent = kind != ProductKind::Durable
        && item
            .number("quantity")?
            .is_some_and(|quantity| quantity <= 0.0);
    Ok(Product {
        state,
        kind,
        borrowed,
        spent,
        trial_seconds_left: if is_trial(item)? {
            item.object("trialData")?.seconds("trialTimeRemaining")?
        } else {
            None
        },
    })
}
