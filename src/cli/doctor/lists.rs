//! Finds add-ons in the wrong list of the settings. For example, if a subscription is listed as a product, the service
//! asks the wrong API about it.

use std::collections::BTreeSet;

use super::steps::Steps;
use crate::app::CheckParts;
use crate::domain::store_key::{KeyKind, StoreKey};
use crate::domain::verdict::{
    Entitlement, Listing, Product, ProductKind, ProductState, Record, Rulebook, Source, Terms,
};
use crate::microsoft::Holding;

/// Every subscription and product that the Store lists for the given keys.
#[derive(Default)]
pub struct Owned {
    /// The account's subscriptions, or `None` if no purchase key was queried.
    subscriptions: Option<Vec<Record>>,
    products: Vec<Record>,
}

impl Owned {
    pub fn add(&mut self, kind: KeyKind, records: Vec<Record>) {
        match kind {
            KeyKind::Purchase => self.subscriptions.get_or_insert_default().extend(records),
            KeyKind::Collections => self.products.extend(records),
        }
    }

    pub fn check_lists(&self, steps: &mut Steps, rules: &Rulebook) {
        // The collections API lists subscriptions too, so only the recurrences API can tell them from products.
        let Some(subscriptions) = &self.subscriptions else {
            return;
        };
        for entitlement in rules.current_entitlements() {
            let name = &entitlement.name;
            let step = format!("entitlement {name}");
            for id in listed_only_as(Source::Product, entitlement, subscriptions) {
                let finding =
                    format!("{id} is a subscription; move it to entitlements.{name}.subscriptions");
                if shows(&self.products, id) {
                    steps.warn(&step, format!("{finding}, or its grace is not honoured"));
                } else {
                    steps.fail(&step, finding);
                }
            }
            for id in listed_only_as(Source::Subscription, entitlement, &self.products) {
                if !shows(subscriptions, id) {
                    steps.fail(
                        &step,
                        format!(
                            "{id} is not a subscription; move it to entitlements.{name}.products"
                        ),
                    );
                }
            }
        }
    }
}

/// Reports durables that are listed as consumables, and the reverse. This needs a query of its own, since only
/// collections v9 lists consumables, and only those that it is asked for.
pub async fn check_consumables(
    steps: &mut Steps,
    parts: &CheckParts,
    key: &StoreKey,
    consumables: &[Listing],
) {
    let asked = [consumables, &parts.rules.products].concat();
    for Holding { record, .. } in parts.store.holdings(key, &asked).await.records {
        let id = &record.product_id;
        let Terms::Product(Product {
            kind,
            state: ProductState::Active,
            ..
        }) = record.terms
        else {
            continue;
        };
        if kind == ProductKind::Durable && consumables.iter().any(|listed| listed.matches(&record))
        {
            steps.fail(
                "consumables",
                format!("{id} is not a consumable; move it to an entitlement's products"),
            );
        }
        if kind == ProductKind::Consumable && parts.rules.lists_product(id) {
            steps.warn(
                "consumables",
                format!("{id} is a consumable, so its entitlement ends once it is spent"),
            );
        }
    }
}

fn shows(records: &[Record], product_id: &str) -> bool {
    records.iter().any(|record| record.product_id == product_id)
}

/// The Store IDs in `records` that `entitlement` has in its list for `source`, and not in its other list.
fn listed_only_as<'a>(
    source: Source,
    entitlement: &Entitlement,
    records: &'a [Record],
) -> BTreeSet<&'a str> {
    let other = if source == Source::Product {
        Source::Subscription
    } else {
        Source::Product
    };
    let listed = records
        .iter()
        .filter(|record| entitlement.lists(source, record) && !entitlement.lists(other, record));
    listed.map(|record| record.product_id.as_str()).collect()
}
