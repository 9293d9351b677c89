//! The display catalog: what kind of thing a Store ID is. It is public but undocumented, so no verdict rests on it.

use std::collections::BTreeMap;
use std::time::Duration;

use anyhow::{Context, anyhow, ensure};
use reqwest::{Client, StatusCode};
use serde_json::Value;
use smol_str::{SmolStr, StrExt};

use super::fields::Item;
use crate::net::outbound;
use crate::settings::{Endpoint, List};
use crate::text;

const IDS_PER_REQUEST: usize = 20;
const TIMEOUT: Duration = Duration::from_secs(10);
/// The limit on a reply's size. It is large because a game's entry holds its whole Store page.
const LONGEST_REPLY: usize = 16 << 20;

/// What the catalog says of one Store ID.
#[derive(Clone)]
pub struct CatalogEntry {
    pub title: String,
    /// The product ID that the publisher typed.
    pub offer_token: Option<SmolStr>,
    pub kind: CatalogKind,
    /// The Store ID of the app that this is an add-on of.
    pub parent: Option<SmolStr>,
}

#[derive(Clone, PartialEq, Eq)]
pub enum CatalogKind {
    /// A single product, with the list in the settings that it belongs in.
    BelongsIn(List),
    /// A bundle, with the Store IDs of its contents. The Store lists those as owned, and may not list the bundle.
    Bundle(Vec<SmolStr>),
    Unknown,
}

/// Fetches the catalog's entries for `ids`, by Store ID. Ids that the catalog does not show are left out.
pub async fn look_up(
    catalog: &Endpoint,
    ids: &[SmolStr],
) -> anyhow::Result<BTreeMap<SmolStr, CatalogEntry>> {
    let http = outbound::client([catalog.url()]).context(outbound::NO_HTTPS)?;
    let mut entries = BTreeMap::new();
    for some in ids.chunks(IDS_PER_REQUEST) {
        let reply = ask(&http, catalog, some).await?;
        let reply = Item(&reply);
        ensure!(
            reply.get("Products").is_some_and(Value::is_array) || reply.is_bare(),
            "its reply has no list of products"
        );
        for product in reply.list("Products") {
            if let Some(id) = store_id(product, "ProductId") {
                entries.insert(id.clone(), read(product, &id));
            }
        }
    }
    Ok(entries)
}

async fn ask(http: &Client, catalog: &Endpoint, ids: &[SmolStr]) -> anyhow::Result<Value> {
    let broken = |error| anyhow!(outbound::cause(error));
    let ids = ids.join(",");
    let query = [
        ("bigIds", &*ids),
        ("market", "US"),
        ("languages", "en-US,neutral"),
    ];
    let request = http.get(catalog.join(["v7.0", "products"])).query(&query);
    let response = request.timeout(TIMEOUT).send().await.map_err(broken)?;
    let status = response.status();
    ensure!(
        status == StatusCode::OK,
        "it answered HTTP {}",
        status.as_u16()
    );
    let body = outbound::read_body(response, LONGEST_REPLY)
        .await
        .map_err(broken)?;
    let body = body.context("its reply is over 16 MiB")?;
    serde_json::from_str(&text::decode(&body)?).map_err(|_| anyhow!("its reply is not JSON"))
}

/// Reads a Store ID, but only a well-formed one, since it may be written into a settings file.
fn store_id(item: Item, name: &'static str) -> Option<SmolStr> {
    let id = item
        .text(name)
        .filter(|id| id.len() == 12 && id.bytes().all(|it| it.is_ascii_alphanumeric()));
    Some(id?.to_ascii_uppercase_smolstr())
}

fn read(product: Item, id: &SmolStr) -> CatalogEntry {
    let title = product
        .list("LocalizedProperties")
        .find_map(|it| it.text("ProductTitle"));
    let properties = product.object("Properties").ok();
    let mut related = product
        .list("MarketProperties")
        .flat_map(|market| market.list("RelatedProducts"));
    let parent = related.find(|it| {
        it.word("RelationshipType")
            .is_ok_and(|word| word == "addonparent")
    });
    CatalogEntry {
        title: text::excerpt(title.unwrap_or(id), 60),
        offer_token: properties.and_then(|it| it.id("InAppOfferToken").ok()?),
        kind: kind_of(product, id),
        parent: parent.and_then(|it| store_id(it, "RelatedProductId")),
    }
}

fn kind_of(product: Item, id: &SmolStr) -> CatalogKind {
    let offers = product.list("DisplaySkuAvailabilities");
    let skus: Vec<_> = offers
        .filter_map(|offer| offer.get("Sku").map(Item))
        .collect();
    let recurs = |sku: &Item| {
        sku.get("RecurrencePolicy")
            .is_some_and(|policy| !Item(policy).is_bare())
    };
    let kind = product.word("ProductKind").unwrap_or_default();
    if kind == "pass" || skus.iter().any(recurs) {
        return CatalogKind::BelongsIn(List::Subscriptions);
    }

    let properties = skus
        .iter()
        .filter_map(|sku| sku.get("Properties").map(Item));
    let bundled = properties.flat_map(|it| it.list("BundledSkus"));
    let mut contents: Vec<_> = bundled.filter_map(|it| store_id(it, "BigId")).collect();
    contents.sort();
    contents.dedup();
    match kind.as_str() {
        // A game that comes with extras lists itself among its contents, and is not treated as a bundle.
        _ if !contents.is_empty() && !contents.contains(id) => CatalogKind::Bundle(contents),
        "consumable" | "unmanagedconsumable" => CatalogKind::BelongsIn(List::Consumables),
        "application" | "game" | "durable" => CatalogKind::BelongsIn(List::Products),
        _ => CatalogKind::Unknown,
    }
}
