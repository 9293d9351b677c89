//! Which keys a customer keeps when a new one is linked.
//!
//! On a PC a key speaks for whoever is signed in to the Store, who may not be the player. So an older key stays
//! while it shows a purchase that the new one lacks, or might.

use std::sync::Arc;

use super::{LinkedKey, State};
use crate::store_key::{KeyKind, StoreKey};
use crate::time::Time;
use crate::verdict::{Record, Rulebook, Snapshot};

const MOST_KEYS_PER_KIND: usize = 3;

impl State {
    /// Adds `key`, with the Store's `answer` to it.
    pub fn link_key(
        &mut self,
        key: &StoreKey,
        answer: &Arc<Snapshot>,
        rules: &Rulebook,
        now: Time,
    ) {
        let mut new = LinkedKey::new(key, None, now);
        if let Some(same) = self
            .keys
            .extract_if(.., |old| old.digest == key.digest)
            .next()
        {
            new.snapshot = same.snapshot;
            new.linked_at = same.linked_at;
        }
        new.apply_outcome(&Ok(Arc::clone(answer)), rules, now, now);

        self.keys.retain(|old| {
            old.kind != key.kind
                || old.shows_more_than(&new, rules, now)
                || old.might_show_more_than(answer, now)
        });
        self.make_room(key.kind, rules, now);
        self.keys.push(new);
    }

    /// At the limit, a key that grants nothing goes first, and then the oldest.
    fn make_room(&mut self, kind: KeyKind, rules: &Rulebook, now: Time) {
        let of_kind: Vec<_> = self.keys.iter().filter(|key| key.kind == kind).collect();
        if of_kind.len() < MOST_KEYS_PER_KIND {
            return;
        }
        let least_useful = of_kind.into_iter().min_by_key(|key| key.grants(rules, now));
        let digest = least_useful.map(|key| key.digest);
        self.keys.retain(|key| Some(key.digest) != digest);
    }
}

impl LinkedKey {
    /// Two keys that show one purchase are of one Store account.
    pub fn shares_a_purchase_with(&self, other: &Snapshot) -> bool {
        self.records()
            .filter(|record| record.purchase_id.is_some())
            .any(|record| {
                other
                    .records
                    .iter()
                    .any(|theirs| theirs.purchase_id == record.purchase_id)
            })
    }

    fn shows_more_than(&self, other: &Self, rules: &Rulebook, now: Time) -> bool {
        self.live_records(rules, now)
            .any(|record| !other.shows(record, rules, now))
    }

    /// Whether this key can stand in for one that has `record`.
    fn shows(&self, record: &Record, rules: &Rulebook, now: Time) -> bool {
        if record.purchase_id.is_none() {
            return self
                .live_records(rules, now)
                .any(|own| own.product_id == record.product_id);
        }
        self.records()
            .filter(|own| own.purchase_id == record.purchase_id)
            .any(|own| !own.is_unreadable() || record.is_unreadable())
    }

    /// Whether it may be of another Store account, and gave no answer when it was asked.
    fn might_show_more_than(&self, other: &Snapshot, now: Time) -> bool {
        let gave_no_answer =
            self.failing_since.is_some() && self.rejected_since.is_none() && !self.is_dead(now);
        gave_no_answer && !self.shares_a_purchase_with(other)
    }

    fn grants(&self, rules: &Rulebook, now: Time) -> bool {
        self.live_records(rules, now)
            .filter_map(|record| record.standing(&rules.policy, now, now).ok())
            .any(|standing| standing.status.grants())
    }
}
