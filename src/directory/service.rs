//! The `Directory` and its dependencies. The other files in this folder add its methods.

use std::sync::Arc;

use crate::catalogue::CatalogueInForce;
use crate::clock::Clock;
use crate::storage::Database;

pub struct Directory {
    pub(super) database: Arc<Database>,
    pub(super) catalogue: Arc<CatalogueInForce>,
    pub(super) clock: Clock,
}

impl Directory {
    pub fn new(database: Arc<Database>, catalogue: Arc<CatalogueInForce>, clock: Clock) -> Self {
        Self {
            database,
            catalogue,
            clock,
        }
    }
}
