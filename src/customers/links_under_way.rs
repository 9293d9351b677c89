//! The links that this replica is asking the Store about. A no for one of those players would be a guess.

use std::collections::HashMap;

use parking_lot::Mutex;

use super::CustomerId;
use crate::domain::customer::{Customer, FailedLink};
use crate::domain::store_key::{KeyKind, StoreKey};
use crate::domain::time::Time;

/// For each player, the kind of each new key in each of their links.
#[derive(Default)]
pub struct LinksUnderWay(Mutex<HashMap<CustomerId, Vec<KeyKind>>>);

/// A guard: the link counts as under way until this is dropped.
pub(super) struct UnderWay<'a> {
    all: &'a LinksUnderWay,
    id: CustomerId,
    kinds: Vec<KeyKind>,
}

impl LinksUnderWay {
    /// Marks a link as under way. `None` if the customer already has all of `keys`, since a read queries those by
    /// itself.
    pub(super) fn begin(&self, customer: &Customer, keys: &[StoreKey]) -> Option<UnderWay<'_>> {
        let is_new = |key: &&StoreKey| customer.state.key(key.digest).is_none();
        let kinds: Vec<_> = keys.iter().filter(is_new).map(|key| key.kind).collect();
        if kinds.is_empty() {
            return None;
        }
        let id = customer.id.clone();
        self.0.lock().entry(id.clone()).or_default().extend(&kinds);
        Some(UnderWay {
            all: self,
            id,
            kinds,
        })
    }

    pub(super) fn has(&self, customer: &Customer) -> bool {
        customer.ids().any(|id| self.0.lock().contains_key(id))
    }

    /// Adds the new keys of a link under way to `customer` as unchecked, which is what they will be if the link fails.
    pub(super) fn show_in(&self, customer: &mut Customer, now: Time) {
        let Some(kinds) = customer.ids().find_map(|id| self.0.lock().get(id).cloned()) else {
            return;
        };
        let mut link = FailedLink::under_way(kinds, now);
        if let Some(earlier) = &customer.failed_link {
            link.add_doubts_of(earlier);
        }
        customer.failed_link = Some(Box::new(link));
    }
}

impl Drop for UnderWay<'_> {
    fn drop(&mut self) {
        let mut all = self.all.0.lock();
        let Some(kinds) = all.get_mut(&self.id) else {
            return;
        };
        for kind in &self.kinds {
            if let Some(place) = kinds.iter().position(|it| it == kind) {
                kinds.swap_remove(place);
            }
        }
        if kinds.is_empty() {
            all.remove(&self.id);
        }
    }
}
