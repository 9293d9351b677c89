//! Merges two ids that are one person, by moving all that one customer has to the other.
//! A merge that would take access away is refused.

use std::collections::BTreeSet;

use super::answers::Applied;
use super::loaded::purchase_names;
use super::{Account, Customer, Grant, LinkedKey, Slot, State};
use crate::domain::problem::{Code, Problem};
use crate::domain::store_key::{KeyKind, StoreKey};
use crate::domain::time::Time;
use crate::domain::verdict::Rulebook;

const MOST_FORMER_IDS: usize = 100;

/// Unlike other changes, a merge holds a customer. So it is planned and written while both customers are locked.
pub struct Merge {
    pub from: Customer,
    /// The keys of `from`, decrypted.
    pub keys: Vec<StoreKey>,
    pub moves: Moves,
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Moves {
    /// Everything moves, and the old id then refers to the new one.
    Everything,
    /// Only the grants move, and the guest stays: a guest is a Store account, which others may use too.
    OnlyGrants,
}

impl Merge {
    /// The grants that move from a guest who stays. Deleted grants do not move, since they only keep a version.
    pub fn grants_of_guest(&self) -> impl Iterator<Item = &Grant> {
        let grants = self.from.state.grants.iter();
        grants.filter(|grant| self.moves == Moves::OnlyGrants && grant.period.is_some())
    }

    /// `from` as the merge leaves them, if they stay.
    pub(super) fn remains(&self) -> Option<Customer> {
        let mut guest = (self.moves == Moves::OnlyGrants).then(|| self.from.clone())?;
        guest.state.grants.retain(|grant| grant.period.is_none());
        Some(guest)
    }
}

impl Customer {
    pub(super) fn merge(
        &mut self,
        merge: &Merge,
        rules: &Rulebook,
        now: Time,
    ) -> Result<Applied, Problem> {
        let from = &merge.from;
        if merge.moves == Moves::OnlyGrants {
            self.state.add_grants(merge.grants_of_guest(), now)?;
            let any_grant = merge.grants_of_guest().next();
            return Ok(any_grant.map_or(Applied::Needless, |_| Applied::Settled));
        }

        self.state.former_ids.extend(from.ids().cloned());
        if self.state.former_ids.len() > MOST_FORMER_IDS {
            return Err(Code::Conflict.because(format!(
                "Nothing was merged, since one customer can have {MOST_FORMER_IDS} former ids at most."
            )));
        }
        self.state.add_grants(from.state.grants.iter(), now)?;
        if self.id.is_guest() {
            self.state.add_guest(&from.state, now);
        } else {
            self.add_accounts_of(from, rules, now)?;
        }

        let (own, theirs) = (&mut self.state, &from.state);
        own.label = own.label.take().or(theirs.label.clone());
        own.mended = own.mended.take().or(theirs.mended.clone());
        own.requery_at = own.requery_at.max(theirs.requery_at);
        self.used_at = self.used_at.max(from.used_at);
        // Someone whose link has failed must not become a customer who owns nothing.
        let doubts = self.failed_link.iter().chain(&from.failed_link);
        let kinds = doubts.flat_map(|link| link.unchecked.iter().chain(&link.unusable));
        kinds.for_each(|&kind| self.state.note_lost_key(kind));
        Ok(Applied::Settled)
    }

    fn add_accounts_of(
        &mut self,
        from: &Customer,
        rules: &Rulebook,
        now: Time,
    ) -> Result<(), Problem> {
        let usable = &self.usable_purchases(rules, now) | &from.usable_purchases(rules, now);
        let mut from = from.clone();
        self.add_claims_of(&from);

        // The account in use is that of the customer who linked last.
        if from.state.last_linked_at() > self.state.last_linked_at() {
            std::mem::swap(&mut self.state.accounts, &mut from.state.accounts);
            std::mem::swap(&mut self.state.missing_keys, &mut from.state.missing_keys);
            std::mem::swap(&mut self.used_at, &mut from.used_at);
        }
        self.state.add_older_accounts(from.state, from.used_at);
        self.used_at = self.used_at.max(from.used_at);
        self.state.merge_accounts();
        self.state.shed_older_keys(rules, now);
        if let Some(in_use) = self.state.accounts.last().map(|account| account.id.clone()) {
            self.enforce_account_limit(&in_use, rules, now);
        }

        let kept: BTreeSet<_> = purchase_names(self.records()).collect();
        if usable.is_subset(&kept) {
            return Ok(());
        }
        Err(Code::Conflict.because(
            "Nothing was merged, since the two have purchases on more Store accounts than the 3 that one customer \
             keeps. Remove one of those accounts first.",
        ))
    }

    /// The customer's live purchases, except those whose slots other customers have all taken.
    fn usable_purchases(&self, rules: &Rulebook, now: Time) -> BTreeSet<String> {
        let live = self
            .state
            .keys()
            .flat_map(|key| key.live_records(rules, now));
        &BTreeSet::from_iter(purchase_names(live)) - &self.waiting_for
    }

    fn add_claims_of(&mut self, from: &Customer) {
        let weakness = |slot: &Slot| (slot.is_freed, slot.provisional_until.is_some(), slot.number);
        let slots = &mut self.state.slots;
        for (purchase, theirs) in &from.state.slots {
            let own = slots.entry(purchase.clone()).or_insert(*theirs);
            *own = std::cmp::min_by_key(*own, *theirs, weakness);
        }
        self.waiting_for.extend(from.waiting_for.iter().cloned());
        self.waiting_for
            .retain(|purchase| !slots.contains_key(purchase));
        self.state
            .freed_purchases
            .extend(from.state.freed_purchases.iter().cloned());
    }
}

impl State {
    fn last_linked_at(&self) -> Option<Time> {
        self.accounts.iter().map(Account::last_linked_at).max()
    }

    /// Adds the accounts of an `older` state, whose customer was last seen at `used_at`.
    fn add_older_accounts(&mut self, mut older: Self, used_at: Time) {
        for key in self.keys_mut() {
            // One key that was linked under both ids.
            if let Some(twin) = older.key(key.digest).cloned() {
                older.drop_keys(&[twin.digest]);
                if twin.checked_at() > key.checked_at() {
                    key.snapshot = twin.snapshot;
                }
            }
        }
        for kind in KeyKind::ALL {
            if self.last_key(kind).is_some() {
                older.end_use_of_keys(kind, used_at);
            } else if older.why_missing(kind).is_some() {
                self.note_lost_key(kind);
            }
        }
        self.accounts.splice(..0, older.accounts);
    }

    /// Adds the keys and marks of another guest who has turned out to be the same Store account.
    fn add_guest(&mut self, other: &Self, now: Time) {
        let worth = |guest: &Self, key: &LinkedKey| {
            (
                key.is_accepted(),
                guest.marks.has_purchase_by(key.kind),
                key.checked_at(),
            )
        };
        for theirs in other.keys() {
            if self
                .last_key(theirs.kind)
                .is_none_or(|own| worth(self, own) < worth(other, theirs))
            {
                self.set_only_key(theirs.clone(), now);
            }
        }
        self.marks.add_all_of(&other.marks, now);
    }
}
