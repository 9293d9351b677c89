//! An entitlement: a name that callers ask for, and the purchases and grants that give it.

use smol_str::SmolStr;

use super::{Listings, Record, Source};

#[derive(Clone, Debug, Default)]
pub struct Entitlement {
    pub name: SmolStr,
    pub subscriptions: Listings,
    pub products: Listings,
    /// The `products` for which a trial also gives the entitlement.
    pub trial_products: Listings,
    /// A grant of any of these entitlement names gives this entitlement.
    pub grants: Vec<SmolStr>,
    /// The entitlement's other names, the current one first. A renamed entitlement has one `Entitlement` for each name.
    pub other_names: Vec<SmolStr>,
    pub is_former_name: bool,
}

impl Entitlement {
    /// This entitlement's `name`, and then its other names.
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

    /// The distinct product ids that this entitlement lists for `source`. For grants, these are entitlement names.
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
            // A record without a product id could be of any product.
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
