//! One name that callers ask for, and all that gives it.

use smol_str::SmolStr;

use super::{Listings, Record, Source};

#[derive(Clone, Debug, Default)]
pub struct Entitlement {
    pub name: SmolStr,
    pub subscriptions: Listings,
    pub products: Listings,
    /// Those of the products whose trials count too.
    pub trial_products: Listings,
    /// A grant of any of these names gives it.
    pub grants: Vec<SmolStr>,
    /// A renamed entitlement has one of these for each of its names. These are the others, the current one first.
    pub other_names: Vec<SmolStr>,
    pub is_former_name: bool,
}

impl Entitlement {
    /// This name, and then the others.
    pub fn names(&self) -> impl Iterator<Item = &SmolStr> {
        std::iter::once(&self.name).chain(&self.other_names)
    }

    pub fn current_name(&self) -> &SmolStr {
        let current = self.other_names.first().filter(|_| self.is_former_name);
        current.unwrap_or(&self.name)
    }

    pub fn uses(&self, source: Source) -> bool {
        match source {
            Source::Subscription => !self.subscriptions.is_empty(),
            Source::Product => !self.products.is_empty(),
            Source::Grant => true,
        }
    }

    pub fn lists(&self, source: Source, record: &Record) -> bool {
        match source {
            Source::Subscription => self.subscriptions.matches(record),
            Source::Product => self.products.matches(record),
            Source::Grant => self.grants.contains(&record.product_id),
        }
    }

    /// The `product_id` of every record of `source` that it lists, each once.
    pub fn product_ids(&self, source: Source) -> Vec<&SmolStr> {
        match source {
            Source::Subscription => self.subscriptions.product_ids().collect(),
            Source::Product => self.products.product_ids().collect(),
            Source::Grant => self.grants.iter().collect(),
        }
    }

    /// Why `record` has no bearing on this entitlement, if it has none.
    pub fn ignores(&self, source: Source, record: &Record) -> Option<&'static str> {
        if record.product_id.is_empty() {
            // It could be any product.
            None
        } else if !self.lists(source, record) {
            Some("this entitlement does not list it")
        } else if record.is_spent() {
            Some("the consumable is spent")
        } else if source == Source::Product && record.trial && !self.trial_products.matches(record)
        {
            Some("it is a trial, and product_trials is off")
        } else {
            None
        }
    }
}
