//! The settings that all replicas must agree on, since they decide who is entitled. The database holds the catalogue
//! that is in force.
//!
//! A catalogue is stored as it serialises here.

use std::collections::{BTreeMap, BTreeSet};
use std::fmt;
use std::time::Duration;

use serde::{Deserialize, Serialize};
use smol_str::SmolStr;

use super::{Entitlement, Listing, fingerprint};

#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Catalogue {
    pub deployment: Deployment,
    pub entitlements: BTreeMap<SmolStr, Definition>,
    pub renewal_leeway: Duration,
    pub lease: Duration,
    pub max_customers: u16,
}

/// The environment, app and sandbox that a database belongs to.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Deployment {
    pub environment: SmolStr,
    pub app: String,
    pub sandbox: String,
}

/// One `[entitlements.NAME]` table.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Definition {
    pub subscriptions: BTreeSet<Listing>,
    pub products: BTreeSet<Listing>,
    pub product_trials: bool,
    pub formerly: BTreeSet<SmolStr>,
    /// Other entitlements that come with this one: whatever gives this one gives them too.
    pub includes: BTreeSet<SmolStr>,
}

impl Deployment {
    /// A fingerprint of the app and the sandbox, which is stored with their records.
    pub fn realm(&self) -> u32 {
        fingerprint(&format!("{} {}", self.app, self.sandbox))
    }
}

impl fmt::Display for Deployment {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Self {
            environment,
            app,
            sandbox,
        } = self;
        write!(f, "environment {environment}, app {app}, sandbox {sandbox}")
    }
}

impl Catalogue {
    /// The current name of the entitlement that is called `name`, or once was.
    pub fn current_name(&self, name: &str) -> Option<&SmolStr> {
        let mut all = self.entitlements.iter();
        let (current, _) =
            all.find(|(current, it)| *current == name || it.formerly.contains(name))?;
        Some(current)
    }

    /// Each entitlement that `name` includes at any depth, with the one that includes it directly.
    /// If the includes form a cycle, `name` itself is among them.
    pub fn included_by<'a>(&'a self, name: &'a SmolStr) -> BTreeMap<&'a SmolStr, &'a SmolStr> {
        let mut found = BTreeMap::new();
        let mut unvisited = vec![name];
        while let Some(including) = unvisited.pop() {
            let definition = self.entitlements.get(including);
            let written = definition.into_iter().flat_map(|it| &it.includes);
            for included in written.filter_map(|it| self.current_name(it)) {
                if !found.contains_key(included) {
                    found.insert(included, including);
                    unvisited.push(included);
                }
            }
        }
        found
    }

    /// Every entitlement under each of its names, sorted by name.
    /// Each lists the purchases and grants that give it, directly or through a higher tier.
    pub(super) fn flatten(&self) -> Vec<Entitlement> {
        let mut givers: BTreeMap<_, Vec<_>> = BTreeMap::new();
        for (name, definition) in &self.entitlements {
            for given in self.included_by(name).into_keys().chain([name]) {
                givers.entry(given).or_default().push((name, definition));
            }
        }

        let mut all = Vec::new();
        for (name, definition) in &self.entitlements {
            let shared = given_by(&givers.remove(name).unwrap_or_default());
            let names = || [name].into_iter().chain(&definition.formerly);
            all.extend(names().map(|this| Entitlement {
                name: this.clone(),
                other_names: names().filter(|&it| it != this).cloned().collect(),
                is_former_name: this != name,
                ..shared.clone()
            }));
        }
        all.sort_by(|one, other| one.name.cmp(&other.name));
        all
    }
}

/// A nameless entitlement that lists the subscriptions, products and grants of all the `givers`.
fn given_by(givers: &[(&SmolStr, &Definition)]) -> Entitlement {
    let definitions = || givers.iter().map(|(_, definition)| definition);
    let with_trials = definitions().filter(|it| it.product_trials);
    let current_names = givers.iter().map(|&(name, _)| name);
    let former_names = definitions().flat_map(|it| &it.formerly);
    Entitlement {
        subscriptions: definitions()
            .flat_map(|it| it.subscriptions.clone())
            .collect(),
        products: definitions().flat_map(|it| it.products.clone()).collect(),
        trial_products: with_trials.flat_map(|it| it.products.clone()).collect(),
        grants: current_names.chain(former_names).cloned().collect(),
        ..Entitlement::default()
    }
}
