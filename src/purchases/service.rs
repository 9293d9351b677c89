//! `Purchases`, which holds the parts that the operations use. Each operation's file adds its methods.

use std::sync::Arc;

use crate::checker::Checker;
use crate::clock::Clock;
use crate::customers::{Customers, Repository, open_live_key};
use crate::domain::customer::{Customer, LinkedKey};
use crate::domain::problem::Problem;
use crate::domain::store_key::StoreKey;
use crate::domain::verdict::Listing;
use crate::microsoft::Store;
use crate::storage::Database;
use crate::telemetry::metrics::Metrics;

pub struct Purchases {
    pub customers: Arc<Customers>,
    pub repository: Arc<Repository>,
    pub database: Arc<Database>,
    pub checker: Arc<Checker>,
    pub store: Arc<Store>,
    pub consumables: Vec<Listing>,
    pub clock: Clock,
    pub metrics: Arc<Metrics>,
}

impl Purchases {
    pub(super) fn live_key(
        &self,
        customer: &Customer,
        key: &LinkedKey,
    ) -> Result<StoreKey, Problem> {
        open_live_key(self.database.vault(), customer, key, self.clock.now())
    }
}
