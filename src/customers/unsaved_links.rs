//! The failed links that are not in the database yet. They wait in memory because an outage causes thousands, and it
//! may be the database that is down.

use std::collections::BTreeMap;
use std::sync::Arc;

use parking_lot::Mutex;

use super::{CustomerId, Requester};
use crate::domain::customer::{Customer, FailedLink, Origin};
use crate::domain::store_key::{KeyKind, StoreKey};
use crate::domain::time::Time;
use crate::storage::KeyPlace;

const MOST_WAITING: usize = 50_000;
/// Keys take about 4 kB for each link. Once this many links are waiting, further ones are kept without their keys.
const MOST_WAITING_WITH_KEYS: usize = 1000;

#[derive(Default)]
pub struct UnsavedLinks {
    pub(super) waiting: Mutex<BTreeMap<CustomerId, Arc<UnsavedLink>>>,
    /// Held while a batch is written.
    pub(super) turn: tokio::sync::Mutex<()>,
}

pub(super) struct UnsavedLink {
    pub link: FailedLink,
    /// The first and the latest key of each kind, oldest first.
    pub keys: Vec<StoreKey>,
    pub attempt: Attempt,
}

/// Who tried to link, and when.
#[derive(Clone, Copy)]
pub struct Attempt {
    pub requester: Requester,
    pub origin: Origin,
    /// The attempt began after every erasure up to this time. If the player is erased later, nothing of it is stored.
    pub follows_erasures_until: Time,
}

impl Attempt {
    pub(super) fn may_leave_a_trace_of(self, customer: &Customer) -> bool {
        customer.erased_at <= Some(self.follows_erasures_until)
            && self.requester.require_newer_than_erasure(customer).is_ok()
    }
}

impl UnsavedLink {
    /// The place in which each key is to be kept. `stored` is the player's failed link in the database, if there is
    /// one.
    pub fn keys_in_places(&self, stored: Option<&FailedLink>) -> Vec<(KeyPlace, &StoreKey)> {
        let stored = stored.filter(|it| it.has_keys);
        let mut waiting = stored.map(|it| it.unchecked.clone()).unwrap_or_default();
        let mut placed = Vec::new();
        for key in &self.keys {
            let place = match self.attempt.origin {
                Origin::Import => KeyPlace::Imported,
                _ if waiting.contains(&key.kind) => KeyPlace::Latest,
                _ => KeyPlace::First,
            };
            waiting.push(key.kind);
            placed.push((place, key));
        }
        placed
    }

    fn add_keys_of(&mut self, earlier: &Self) {
        let mut keys = Vec::new();
        for kind in KeyKind::ALL {
            let mut own = earlier
                .keys
                .iter()
                .chain(&self.keys)
                .filter(|it| it.kind == kind);
            keys.extend([own.next(), own.next_back()].into_iter().flatten().cloned());
        }
        keys.dedup_by_key(|key| key.digest);
        self.keys = keys;
    }
}

impl UnsavedLinks {
    pub fn count(&self) -> usize {
        self.waiting.lock().len()
    }

    pub(super) fn add(&self, id: &CustomerId, mut new: UnsavedLink) {
        let mut waiting = self.waiting.lock();
        if let Some(old) = waiting.get(id) {
            // A game reads after its link has failed. That read's failure must not replace the link's, which has the
            // cause.
            if !new.link.casts_doubt() {
                return;
            }
            new.link.add_doubts_of(&old.link);
            new.add_keys_of(old);
        } else if waiting.len() >= MOST_WAITING {
            return;
        }
        let had_keys = waiting.get(id).is_some_and(|old| old.link.has_keys);
        if waiting.len() >= MOST_WAITING_WITH_KEYS && !had_keys {
            new.keys.clear();
        }
        new.link.has_keys = !new.keys.is_empty();
        waiting.insert(id.clone(), Arc::new(new));
    }

    /// Adds the player's latest failed link to `customer`, though the database does not have it yet.
    pub(super) fn show_in(&self, customer: &mut Customer) {
        let unsaved = customer
            .ids()
            .find_map(|id| self.waiting.lock().get(id).cloned());
        if let Some(unsaved) = unsaved
            && unsaved.link.casts_doubt()
            && unsaved.attempt.may_leave_a_trace_of(customer)
        {
            let mut link = unsaved.link.clone();
            if let Some(stored) = &customer.failed_link {
                link.add_doubts_of(stored);
            }
            // Its keys cannot be tried again until they are saved.
            link.has_keys = false;
            customer.failed_link = Some(Box::new(link));
        }
    }

    /// Forgets the player's unsaved failed link, if all its keys are now `linked`.
    pub(super) fn settle(&self, id: &CustomerId, linked: &[StoreKey]) {
        let mut waiting = self.waiting.lock();
        let is_linked = |key: &StoreKey| linked.iter().any(|it| it.digest == key.digest);
        if waiting
            .get(id)
            .is_some_and(|it| it.keys.iter().all(is_linked))
        {
            waiting.remove(id);
        }
    }

    pub(super) fn has_any_of(&self, customer: &Customer) -> bool {
        customer.ids().any(|id| self.has(id))
    }

    pub(super) fn has(&self, id: &CustomerId) -> bool {
        self.waiting.lock().contains_key(id)
    }
}
