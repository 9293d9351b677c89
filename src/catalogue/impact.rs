//! Who would gain and lose by a new catalogue, going by the stored records. The Store is not asked.
//!
//! Customers are read a page at a time. The count stops early only once a loss has been found, or if none is possible.

use std::collections::{BTreeMap, BTreeSet, HashMap};

use smol_str::SmolStr;

use crate::domain::customer::{State, purchase_name};
use crate::domain::time::Time;
use crate::domain::verdict::{Entitlement, Listing, Rulebook, Status};
use crate::storage::{Database, Result};
use crate::text::short_hash;

/// The count may stop after this many customers: enough to show a mistake, and few enough to count in seconds.
const ENOUGH_CUSTOMERS: u64 = 100_000;

/// How many stored customers would gain or lose each entitlement under a new catalogue.
#[derive(Default)]
pub struct Impact {
    looked_at: u64,
    has_stopped_early: bool,
    /// How many customers would lose access, by entitlement and by the Store ID or grant that gives it now.
    losses: BTreeMap<(SmolStr, SmolStr), u64>,
    gains: BTreeMap<SmolStr, u64>,
    /// How many customers have damaged rows, and so might lose anything.
    unreadable: u64,
    /// How many customers hold each purchase, by its hash. Counted only if `sharing.max_customers` falls.
    holders: HashMap<Vec<u8>, i64>,
}

/// Whether `new` could take access from anyone. False if it gives all that `old` does, whoever the customers are.
pub(super) fn may_take_access(old: &Rulebook, new: &Rulebook) -> bool {
    let has_all = |old: &[Listing], new: &[Listing]| old.iter().all(|it| new.contains(it));
    let is_kept = |old: &Entitlement| {
        new.find(&old.name).is_some_and(|new| {
            has_all(&old.subscriptions, &new.subscriptions)
                && has_all(&old.products, &new.products)
                && has_all(&old.trial_products, &new.trial_products)
                && old.grants.iter().all(|name| new.grants.contains(name))
        })
    };
    old.scope.realm != new.scope.realm
        || new.policy.renewal_leeway < old.policy.renewal_leeway
        || has_fewer_slots(old, new)
        || !old.entitlements.iter().all(is_kept)
}

fn has_fewer_slots(old: &Rulebook, new: &Rulebook) -> bool {
    new.sharing.is_limited() && (!old.sharing.is_limited() || new.sharing.slots < old.sharing.slots)
}

impl Impact {
    pub(super) async fn count(
        database: &Database,
        old: &Rulebook,
        new: &Rulebook,
        now: Time,
    ) -> Result<Self> {
        let may_take_access = may_take_access(old, new);
        let mut impact = Self::default();
        let mut after = String::new();
        while let Some(page) = database.next_customers(&mut after).await? {
            let is_settled = !may_take_access || !impact.losses.is_empty();
            if is_settled && impact.looked_at >= ENOUGH_CUSTOMERS {
                impact.has_stopped_early = true;
                break;
            }
            for row in page {
                impact.looked_at += 1;
                match row.state {
                    Some(state) => impact.add(&state, old, new, now),
                    None => impact.unreadable += u64::from(may_take_access),
                }
            }
        }
        Ok(impact)
    }

    fn add(&mut self, state: &State, old: &Rulebook, new: &Rulebook, now: Time) {
        let crowded_out = self.purchases_beyond_the_slots(state, old, new, now);
        let before = state.access(old, &BTreeSet::new(), now);
        let mut after = state.access(new, &crowded_out, now);
        // A guest whom checks can no longer find loses their grants too.
        if state.is_guest_found_under(old) && !state.is_guest_found_under(new) {
            after.clear();
        }

        for (name, had) in &before {
            let status = state.announced.get(name).map(|last| last.verdict.status);
            let is_kept = after.get(name).is_some_and(|has| has.is_as_good_as(had));
            // A customer whose status is `claimed` is not counted: the purchase's holder is counted instead.
            if !is_kept && status != Some(Status::Claimed) {
                *self
                    .losses
                    .entry((name.clone(), had.by.clone()))
                    .or_default() += 1;
            }
        }
        for (name, has) in after {
            if has.is_yes && !before.get(&name).is_some_and(|had| had.is_yes) {
                *self.gains.entry(name).or_default() += 1;
            }
        }
    }

    /// The customer's purchases whose slots under `new` are all taken by customers who were counted earlier.
    fn purchases_beyond_the_slots(
        &mut self,
        state: &State,
        old: &Rulebook,
        new: &Rulebook,
        now: Time,
    ) -> BTreeSet<String> {
        let is_guest = !state.marks.is_empty();
        if is_guest || !has_fewer_slots(old, new) {
            return BTreeSet::new();
        }
        let live = state.keys().flat_map(|key| key.live_records(old, now));
        let ids = live.filter_map(|record| record.purchase_id.as_deref());
        let mut purchases: BTreeSet<_> = ids.map(purchase_name).collect();
        purchases.retain(|name| !old.sharing.is_limited() || state.slots.contains_key(name));
        purchases.retain(|name| {
            let holders = self.holders.entry(short_hash(name)).or_default();
            *holders += 1;
            *holders > new.sharing.slots
        });
        purchases
    }

    /// A sentence for each kind of loss. Empty if no stored customer would lose anything.
    pub fn losses(&self) -> Vec<String> {
        let mut sentences = Vec::new();
        for ((name, by), &count) in &self.losses {
            sentences.push(format!(
                "{} would lose {name:?}, which they have by {by}",
                self.share(count)
            ));
        }
        if self.unreadable > 0 {
            sentences.push(format!(
                "{} may lose anything, as their rows are damaged",
                self.share(self.unreadable)
            ));
        }
        sentences
    }

    pub fn gains(&self) -> Vec<String> {
        let sentence = |(name, &count)| format!("{} would gain {name:?}", self.share(count));
        self.gains.iter().map(sentence).collect()
    }

    /// `count` in words, such as "3 of 120 customers".
    fn share(&self, count: u64) -> String {
        let of = if self.has_stopped_early {
            "of the first"
        } else {
            "of"
        };
        format!("{count} {of} {} customers", self.looked_at)
    }
}
