//! Sorting Store IDs into entitlements and consumables, by what the display catalog says of them.

use std::collections::{BTreeMap, BTreeSet};
use std::net::SocketAddr;

use anyhow::{anyhow, ensure};
use smol_str::SmolStr;

use crate::cli::terminal::ask;
use crate::domain::verdict::Listing;
use crate::microsoft::{CatalogEntry, CatalogKind, look_up};
use crate::settings::{Endpoint, List, Name};
use crate::text;

/// The default entitlement for subscriptions. They share it because each period and each trial of one
/// plan is a separate add-on.
pub const PLAN: &str = "pro";

/// One argument: `STORE_ID` or `NAME=STORE_ID`.
#[derive(Clone, PartialEq, Eq, PartialOrd, Ord)]
pub struct Wanted {
    id: SmolStr,
    entitlement: Option<SmolStr>,
}

impl Wanted {
    /// Parses the arguments, or an answer typed as one line. `NAME=A,B` puts both Store IDs under that entitlement.
    pub fn parse_all(arguments: &[String]) -> anyhow::Result<Vec<Self>> {
        let mut all = Vec::new();
        for word in arguments.iter().flat_map(|it| it.split_whitespace()) {
            let mut entitlement = None;
            for mut id in word.split([',', ';']).filter(|part| !part.is_empty()) {
                if let Some((name, rest)) = id.split_once('=') {
                    let name: Name = name.to_lowercase().parse().map_err(anyhow::Error::msg)?;
                    entitlement = Some(name.0);
                    id = rest;
                }
                all.push(Self {
                    id: parse_store_id(id)?,
                    entitlement: entitlement.clone(),
                });
            }
        }
        ensure!(
            !all.is_empty(),
            "name the Store ID of at least one thing that you sell. Partner Center shows it on each add-on's overview page"
        );
        Ok(all)
    }
}

fn parse_store_id(written: &str) -> anyhow::Result<SmolStr> {
    ensure!(
        written.parse::<SocketAddr>().is_err(),
        "write the simulator's address as --simulator={written}"
    );
    let listing = text::trim(written).parse().ok();
    let listing = listing.filter(|it: &Listing| it.is_store_id() && it.sku_id.is_none());
    listing.map(|listing| listing.product_id).ok_or_else(|| {
        anyhow!(
            "{:?} is not a Store ID, which has 12 characters and no SKU, such as 9NBLGGH52Q8X. It is not the \
             product ID that you chose in Partner Center",
            text::excerpt(written, 20)
        )
    })
}

pub struct GroupedProduct {
    pub id: SmolStr,
    /// The list that the product belongs in. `None` if neither the catalog nor the user could say.
    pub list: Option<List>,
    /// The product's title, or the reason why the catalog gave none.
    pub note: String,
}

/// The Store IDs, grouped as the settings file will list them.
#[derive(Default)]
pub struct ProductGroups {
    pub entitlements: BTreeMap<SmolStr, Vec<GroupedProduct>>,
    /// For each tier but the lowest, the one below it.
    pub includes: BTreeMap<SmolStr, SmolStr>,
    pub consumables: Vec<GroupedProduct>,
    /// Notes to print for the user, such as what was decided on their behalf.
    pub remarks: Vec<String>,
}

impl ProductGroups {
    /// Looks up each wanted Store ID and puts it in a group. A bundle is replaced by its contents.
    pub async fn fill(catalog: &Endpoint, mut wanted: Vec<Wanted>) -> anyhow::Result<Self> {
        let mut groups = Self::default();
        let mut chosen_names = BTreeSet::from([SmolStr::from(PLAN)]);
        chosen_names.extend(wanted.iter().filter_map(|it| it.entitlement.clone()));
        // Skips repeats, which also ends the loop if bundles contain each other.
        let mut seen = BTreeSet::new();
        // Each round looks up what the bundles of the round before contain.
        while !wanted.is_empty() {
            let ids = Vec::from_iter(wanted.iter().map(|it| it.id.clone()));
            let (entries, absence) = match look_up(catalog, &ids).await {
                Ok(entries) => (entries, "the catalog does not show it".to_owned()),
                Err(error) => (
                    BTreeMap::new(),
                    format!("the catalog could not be asked: {error:#}"),
                ),
            };
            for one in std::mem::take(&mut wanted) {
                if !seen.insert(one.clone()) {
                    continue;
                }
                let entry = entries.get(&one.id);
                let note = entry.map_or(&absence, |entry| &entry.title).clone();
                let list = match entry.map(|entry| &entry.kind) {
                    Some(CatalogKind::BelongsIn(list)) => Some(*list),
                    Some(CatalogKind::Bundle(contents)) => {
                        ensure!(
                            one.entitlement.is_none() || contents.len() == 1,
                            "{} is a bundle, and under one name any one of its parts would grant all. Leave the name \
                             out, or name the part that only its buyers have: {}",
                            one.id,
                            contents.join(", ")
                        );
                        groups.remarks.push(format!(
                            "{} is a bundle, so what it contains is listed in its place.",
                            one.id
                        ));
                        wanted.extend(contents.iter().map(|id| Wanted {
                            id: id.clone(),
                            ..one.clone()
                        }));
                        continue;
                    }
                    Some(CatalogKind::Unknown) | None => ask_for_list(&one.id, &note)?,
                };
                let name = match (one.entitlement, list) {
                    (Some(name), _) => name,
                    (None, Some(List::Subscriptions)) => PLAN.into(),
                    (None, _) => groups.own_name(&one.id, entry, &chosen_names),
                };
                groups.put(
                    name,
                    GroupedProduct {
                        id: one.id,
                        list,
                        note,
                    },
                );
            }
        }
        Ok(groups)
    }

    fn put(&mut self, entitlement: SmolStr, product: GroupedProduct) {
        let group = match product.list {
            Some(List::Consumables) => &mut self.consumables,
            _ => self.entitlements.entry(entitlement).or_default(),
        };
        if group.iter().all(|other| other.id != product.id) {
            group.push(product);
        }
    }

    /// An entitlement name for a product that the user did not name. It must be unused, since buying either of two
    /// products under one name would unlock both.
    fn own_name(
        &self,
        id: &SmolStr,
        entry: Option<&CatalogEntry>,
        chosen: &BTreeSet<SmolStr>,
    ) -> SmolStr {
        let called = entry.map(|entry| entry.offer_token.as_deref().unwrap_or(&entry.title));
        let called = called.unwrap_or_default().to_ascii_lowercase();
        let words = called.split(|c: char| !c.is_ascii_alphanumeric());
        let name = SmolStr::from(Vec::from_iter(words.filter(|word| !word.is_empty())).join("_"));
        let is_free = !chosen.contains(&name) && !self.entitlements.contains_key(&name);
        if is_free && name.parse::<Name>().is_ok() {
            name
        } else {
            id.to_ascii_lowercase().into()
        }
    }

    /// Whether the user still has to say which list some product belongs in.
    pub fn has_blanks(&self) -> bool {
        self.entitlements
            .values()
            .flatten()
            .any(|it| it.list.is_none())
    }
}

fn ask_for_list(id: &str, note: &str) -> std::io::Result<Option<List>> {
    let question = format!(
        "Is {id} ({note}) a subscription, a product or a consumable? (s, p, c, or Enter to say later)"
    );
    while let Some(answer) = ask(&question)? {
        match answer.to_lowercase().chars().next() {
            Some('s') => return Ok(Some(List::Subscriptions)),
            Some('p' | 'd') => return Ok(Some(List::Products)),
            Some('c') => return Ok(Some(List::Consumables)),
            _ => {}
        }
    }
    Ok(None)
}
