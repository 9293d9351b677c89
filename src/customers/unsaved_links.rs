//! The failed links that are not in the database yet. An outage brings thousands, and may be the database's own.

use std::collections::BTreeMap;
use std::sync::Arc;

use parking_lot::Mutex;

use super::{CustomerId, Requester};
use crate::domain::customer::{Customer, FailedLink};
use crate::domain::store_key::{KeyKind, StoreKey};
use crate::domain::time::Time;

const MOST_WAITING: usize = 50_000;
/// Keys take about 4 kB for each link. Beyond this, a failed link is kept without them.
const MOST_WAITING_WITH_KEYS: usize = 1000;

#[derive(Default)]
pub struct UnsavedLinks {
    pub(super) waiting: Mutex<BTreeMap<CustomerId, Arc<UnsavedLink>>>,
    /// Held while a batch is written.
    pub(super) turn: tokio::sync::Mutex<()>,
}

pub(super) struct UnsavedLink {
    pub link: FailedLink,
    pub keys: Vec<StoreKey>,
    pub attempt: Attempt,
}

/// Who tried to link, and when.
#[derive(Clone, Copy)]
pub struct Attempt {
    pub requester: Requester,
    /// It began after every erasure up to this time. A later one leaves nothing of it.
    pub follows_erasures_until: Time,
}

impl Attempt {
    pub(super) fn may_leave_a_trace_of(self, customer: &Customer) -> bool {
        customer.erased_at <= Some(self.follows_erasures_until)
            && self.requester.require_newer_than_erasure(customer).is_ok()
    }
}

impl UnsavedLinks {
    pub(super) fn add(&self, id: &CustomerId, mut new: UnsavedLink) {
        let mut waiting = self.waiting.lock();
        if let Some(old) = waiting.get(id) {
            // A game reads after its link has failed, which must not hide the cause.
            if new.link.unchecked.is_empty() {
                return;
            }
            let other_kinds = |kind: &&KeyKind| !new.link.unchecked.contains(kind);
            let kinds: Vec<_> = old.link.unchecked.iter().filter(other_kinds).collect();
            new.link.unchecked.extend(kinds);
            let other_keys = |old: &&StoreKey| new.keys.iter().all(|it| it.kind != old.kind);
            let keys: Vec<_> = old.keys.iter().filter(other_keys).cloned().collect();
            new.keys.extend(keys);
        } else if waiting.len() >= MOST_WAITING {
            return;
        }
        if waiting.len() >= MOST_WAITING_WITH_KEYS {
            new.keys.clear();
        }
        new.link.has_keys = !new.keys.is_empty();
        waiting.insert(id.clone(), Arc::new(new));
    }

    /// Shows `customer` with their latest failed link, though the database does not have it yet.
    pub(super) fn show_in(&self, customer: &mut Customer) {
        let unsaved = self.waiting.lock().get(&customer.id).cloned();
        if let Some(unsaved) = unsaved
            && !unsaved.link.unchecked.is_empty()
            && unsaved.attempt.may_leave_a_trace_of(customer)
        {
            let mut link = unsaved.link.clone();
            link.unchecked
                .extend(customer.failed_link.iter().flat_map(|it| &it.unchecked));
            // Nothing can be tried again until it is saved.
            link.has_keys = false;
            customer.failed_link = Some(Box::new(link));
        }
    }

    /// A link has brought keys of these kinds.
    pub(super) fn settle(&self, id: &CustomerId, linked: &[KeyKind]) {
        let mut waiting = self.waiting.lock();
        let has_other_keys =
            |unsaved: &Arc<UnsavedLink>| unsaved.keys.iter().any(|key| !linked.contains(&key.kind));
        if !waiting.get(id).is_none_or(has_other_keys) {
            waiting.remove(id);
        }
    }

    pub(super) fn has(&self, id: &CustomerId) -> bool {
        self.waiting.lock().contains_key(id)
    }
}
