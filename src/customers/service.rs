//! `Customers`, which holds the parts that the operations use. Each operation's file adds its methods.

use std::sync::Arc;

use super::{LinksUnderWay, Loader, Repository, UnsavedLinks};
use crate::checker::Checker;
use crate::clock::Clock;
use crate::domain::verdict::Rulebook;
use crate::microsoft::Store;
use crate::settings;

pub struct Customers {
    pub repository: Arc<Repository>,
    pub loader: Loader,
    pub guests: settings::Guests,
    pub unsaved_links: UnsavedLinks,
    pub links_under_way: LinksUnderWay,
    pub checker: Arc<Checker>,
    /// The Store's client, for renewing keys. Queries go through the checker.
    pub store: Arc<Store>,
    pub clock: Clock,
}

impl Customers {
    pub fn rules(&self) -> Arc<Rulebook> {
        self.repository.rules()
    }
}
