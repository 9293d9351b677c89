//! Checks the listed Store IDs against the display catalog. That API is undocumented, so this step only ever warns.

use std::collections::{BTreeMap, BTreeSet};

use smol_str::SmolStr;

use super::steps::Steps;
use crate::microsoft::{CatalogEntry, CatalogKind, look_up};
use crate::settings::{List, Listed, Settings};

const STEP: &str = "catalog";

pub async fn check(steps: &Steps, settings: &Settings) {
    let Some(catalog) = settings.microsoft.catalog() else {
        return;
    };
    let mut listed = settings.listed();
    // The settings step has already reported the entries that are not Store IDs.
    listed.retain(|it| it.listing.is_store_id());
    let ids = BTreeSet::from_iter(listed.iter().map(|it| it.listing.product_id.clone()));
    let entries = match look_up(&catalog, &Vec::from_iter(ids)).await {
        Ok(entries) => entries,
        Err(error) => {
            return steps.warn(STEP, format!("the Store IDs were not checked: {error:#}"));
        }
    };

    let app = settings.analytics.application_id.as_deref();
    let app = app.or_else(|| commonest_parent(&entries));
    let mut doubts = Vec::new();
    for one in &listed {
        let found = doubts_about(one, entries.get(&one.listing.product_id), app);
        doubts.extend(
            found
                .iter()
                .map(|doubt| format!("{} lists {}, {doubt}", one.setting, one.listing)),
        );
    }
    if doubts.is_empty() {
        steps.pass(
            STEP,
            format!("all {} Store IDs are in the right lists", entries.len()),
        );
    }
    for doubt in doubts {
        steps.warn(STEP, doubt);
    }
}

/// The app that most of the listed add-ons belong to.
fn commonest_parent(entries: &BTreeMap<SmolStr, CatalogEntry>) -> Option<&str> {
    let parents = || entries.values().filter_map(|entry| entry.parent.as_deref());
    parents().max_by_key(|&parent| parents().filter(|&other| other == parent).count())
}

fn doubts_about(listed: &Listed, entry: Option<&CatalogEntry>, app: Option<&str>) -> Vec<String> {
    let Some(entry) = entry else {
        return vec!["which the catalog does not show. Check it for a slip; but a hidden or sandbox product may not be shown".into()];
    };
    let mut doubts = Vec::new();
    match &entry.kind {
        CatalogKind::BelongsIn(list) if *list != listed.list => doubts.push(
            match list {
                List::Subscriptions => {
                    "which is a subscription; move it to an entitlement's subscriptions"
                }
                List::Products => {
                    "which is a durable or an app; move it to an entitlement's products"
                }
                List::Consumables => "which is a consumable; move it to consumables.products",
            }
            .to_owned(),
        ),
        CatalogKind::BelongsIn(List::Subscriptions) if listed.listing.sku_id.is_some() => {
            doubts.push("a subscription with a SKU. A subscriber can have another of its SKUs, so leave that out".into());
        }
        CatalogKind::Bundle(contents) => {
            doubts.push(format!(
                "which is a bundle; list what it contains instead: {}",
                contents.join(", ")
            ));
        }
        CatalogKind::BelongsIn(_) | CatalogKind::Unknown => {}
    }
    if let (Some(parent), Some(app)) = (&entry.parent, app)
        && !parent.eq_ignore_ascii_case(app)
    {
        doubts.push(format!(
            "an add-on of another app: {parent}, and not {app}. Its owners show only if Partner Center names this \
             Entra app there too"
        ));
    }
    doubts
}
