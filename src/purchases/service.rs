//! The parts that the operations work with. Each operation's file adds its methods.

use std::sync::Arc;

use crate::clock::Clock;
use crate::customers::{Customers, Repository};
use crate::microsoft::Store;
use crate::storage::Database;
use crate::verdict::Rulebook;

pub struct Purchases {
    pub(super) customers: Arc<Customers>,
    pub(super) repository: Arc<Repository>,
    pub(super) database: Arc<Database>,
    pub(super) store: Arc<Store>,
    pub(super) rules: Arc<Rulebook>,
    pub(super) clock: Clock,
}

impl Purchases {
    pub fn new(
        customers: Arc<Customers>,
        repository: Arc<Repository>,
        database: Arc<Database>,
        store: Arc<Store>,
        rules: Arc<Rulebook>,
        clock: Clock,
    ) -> Self {
        Self {
            customers,
            repository,
            database,
            store,
            rules,
            clock,
        }
    }
}
