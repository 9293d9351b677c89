//! What a link does to a customer's keys.
//!
//! The new keys join the account that they share a purchase with, or form a new one. On a PC a key speaks for
//! whoever is signed in to the Store, who may not be the player. So another account stays while it shows a live
//! purchase, and one of its keys stays while it might.

use std::time::Duration;

use super::answers::Applied;
use super::state::{AccountId, MissingBecause, MissingKey};
use super::{Customer, LinkedKey, QueryAnswer, QueryResult, Role, State};
use crate::domain::problem::{Code, Problem};
use crate::domain::store_key::{KeyDigest, KeyKind, StoreKey};
use crate::domain::time::{DAY, Moment, Time};
use crate::domain::verdict::{Record, Rulebook};

/// No real key has lasted longer. One that the Store has not accepted could claim any life.
const LONGEST_LIFE: Duration = DAY.saturating_mul(90);

pub struct Link {
    /// One or two, of different kinds.
    pub keys: Vec<NewKey>,
    /// The other key was sent, but Windows had failed to make it.
    pub has_empty_key: bool,
    /// A stored key whose records are older than this has not been asked about for the link.
    pub as_of: Time,
    pub origin: Origin,
    /// For the stored keys that may be of another Store account.
    pub older_results: Vec<QueryResult>,
    /// The customer's `erased_at` when the link began.
    pub erased_at: Option<Time>,
    /// Whether the caller can ask the Store again, should an answer disagree with what was stored meanwhile.
    pub can_start_over: bool,
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Origin {
    /// The keys show who is signed in to the Store now.
    Live,
    /// They did when their link failed. So they take claims as that link would have, but another may have come since.
    Retry,
    /// They were stored elsewhere, and may be older than those that the player has linked.
    Import,
}

pub struct NewKey {
    pub key: StoreKey,
    /// `None` if the Store was not asked, as no entitlement needs its kind, or if its empty answer was not believed.
    pub answer: Option<QueryAnswer>,
}

impl Link {
    /// Whether `old` is about to be kept or dropped by what it shows, and its account may have bought something since.
    pub fn depends_on(&self, old: KeyDigest, state: &State) -> bool {
        let Some(old) = state.key(old) else {
            return false;
        };
        let may_drop = |new: &NewKey| old.kind == new.key.kind && !new.replaces(old);
        let shares_a_purchase = |key: &&LinkedKey| {
            key.shares_a_purchase_with(self.keys.iter().flat_map(NewKey::records))
        };
        let own_keys = state.account(&old.account).keys;
        let is_own_account = || own_keys.iter().any(shares_a_purchase);
        // If it shows what the new key lacks, the keys that were linked together were of two accounts.
        self.keys.iter().any(may_drop) && (old.records().next().is_some() || !is_own_account())
    }
}

impl NewKey {
    pub fn records(&self) -> impl Iterator<Item = &Record> {
        self.answer
            .iter()
            .flat_map(|answer| &answer.snapshot.records)
    }

    /// Whether `old` is this very key, or certainly of its Store account.
    pub fn replaces(&self, old: &LinkedKey) -> bool {
        old.kind == self.key.kind
            && (old.digest == self.key.digest || old.shares_a_purchase_with(self.records()))
    }
}

impl Customer {
    pub(super) fn link(
        &mut self,
        link: &Link,
        role: &Role,
        rules: &Rulebook,
        now: Time,
    ) -> Result<Applied, Problem> {
        if self.erased_at.is_some() && self.erased_at != link.erased_at {
            return Err(Code::Conflict.because(
                "The customer was erased while this link was under way, so nothing was stored. A new link creates them again.",
            ));
        }
        let stored = self.state.records_digest();
        let mut applied = self.state.apply_results(&link.older_results, rules, now);
        let account = self.state.account_of(link, now);
        for new in &link.keys {
            if link.origin != Origin::Live && self.state.outranks_imported(new, now) {
                self.state.add_older_key(new, &account, rules, now);
                continue;
            }
            self.state.end_use_of_last_key(new.key.kind, self.used_at);
            let mut key = self.state.take_replaced_keys(new, &account, now);
            match &new.answer {
                Some(answer) => applied = applied.max(key.apply_answer(answer, stored, rules, now)),
                None => key.limit_unproven_dates(now),
            }
            self.state.sort_out_siblings(&key, rules, now);
            self.state.keys.push(key);
        }
        for new in link.keys.iter().filter(|new| new.answer.is_some()) {
            self.state
                .drop_keys_that_show_nothing(new.key.kind, role, link.as_of, rules, now);
        }
        self.enforce_key_limit(&account, rules, now);
        let mut kinds = link.keys.iter().map(|new| new.key.kind);
        let is_current = kinds.any(|kind| self.state.is_linked_last(&account, kind));
        if is_current {
            self.state.note_missing_keys(link, &account, rules, now);
        }
        self.used_at = now;
        if applied == Applied::NeedsRequery {
            if link.can_start_over {
                return Ok(Applied::StartOver);
            }
            self.state.requery(now);
        }
        Ok(applied)
    }
}

impl State {
    /// The account that a link of these kinds of key is most likely of, if a purchase can show that it is.
    pub fn likely_account(&self, kinds: &[KeyKind]) -> Option<&AccountId> {
        let account = self.account(&self.keys.last()?.account);
        let keys = account.keys.iter().filter(|key| kinds.contains(&key.kind));
        let mut records = keys.flat_map(|key| key.records());
        records
            .any(|it| it.purchase_id.is_some())
            .then_some(account.id)
    }

    /// The stored account that the link's keys are of, or a new one. If they show two to be one, those are joined.
    fn account_of(&mut self, link: &Link, now: Time) -> AccountId {
        let matching = self
            .keys
            .iter()
            .filter(|old| link.keys.iter().any(|new| new.replaces(old)));
        let accounts: Vec<_> = matching.map(|old| old.account.clone()).collect();
        let Some((oldest, others)) = accounts.split_first() else {
            let first = link.keys.first();
            return first
                .map(|new| AccountId::new(new.key.digest, now))
                .unwrap_or_default();
        };
        for other in others {
            self.rename_account(other, oldest);
        }
        oldest.clone()
    }

    /// An imported key says nothing of who plays now, however lately it was renewed. So it takes the place only of an
    /// older key that is of its own Store account, or dead.
    fn outranks_imported(&self, new: &NewKey, now: Time) -> bool {
        let Some(last) = self.last_key(new.key.kind) else {
            return false;
        };
        let is_newer = Some(last.issued_at) > new.key.issued_at;
        is_newer || !(new.replaces(last) || last.is_dead(now))
    }

    /// An import had a key of this kind that could not be used.
    pub fn note_lost_key(&mut self, kind: KeyKind) {
        if self.last_key(kind).is_none() && self.why_missing(kind).is_none() {
            let cause = MissingBecause::NotSent;
            self.missing_keys.push(MissingKey { kind, cause });
        }
    }

    /// Adds it as if it had been linked before the others, unless one of those is of its Store account.
    fn add_older_key(&mut self, new: &NewKey, account: &AccountId, rules: &Rulebook, now: Time) {
        if self.keys.iter().any(|stored| new.replaces(stored)) {
            return;
        }
        let mut key = LinkedKey::new(&new.key, account.clone(), now);
        key.used_until = Some(Moment(key.issued_at));
        if let Some(answer) = &new.answer {
            // A new key has no records to disagree with.
            let _ = key.apply_answer(answer, self.records_digest(), rules, now);
        }
        self.keys.insert(0, key);
    }

    fn end_use_of_last_key(&mut self, kind: KeyKind, used_at: Time) {
        if let Some(last) = self.keys.iter_mut().rfind(|key| key.kind == kind) {
            last.used_until = Some(Moment(used_at));
        }
    }

    /// Removes the keys that `new` replaces, and gives it as a stored key that has their records.
    fn take_replaced_keys(&mut self, new: &NewKey, account: &AccountId, now: Time) -> LinkedKey {
        let mut key = LinkedKey::new(&new.key, account.clone(), now);
        for old in self.keys.extract_if(.., |old| new.replaces(old)) {
            key.relinked_at = Some(Moment(now));
            if old.digest == key.digest {
                key.linked_at = old.linked_at;
            }
            // Of several, one may also show products that this replica does not ask for, and so back their claims.
            if old.is_accepted() && old.records().count() >= key.records().count() {
                key.snapshot = old.snapshot;
                key.failing_since = old.failing_since;
                key.unreadable_since = old.unreadable_since;
            }
        }
        key
    }

    /// Deals with the account's other keys of `new`'s kind, which share no purchase with it.
    fn sort_out_siblings(&mut self, new: &LinkedKey, rules: &Rulebook, now: Time) {
        let mut has_kept_one = false;
        self.keys.retain_mut(|old| {
            if old.kind != new.kind || old.account != new.account {
                return true;
            }
            // A key that the Store has not seen may be forged, so the account's first key stays, seen or not.
            if !new.is_accepted() {
                let is_first = !has_kept_one;
                has_kept_one = true;
                return is_first || old.is_accepted();
            }
            // The same query gave other purchases, so the keys that were linked together were of two accounts.
            let mut configured = old.live_configured_records(rules, now);
            let differs = configured.any(|record| !new.shows(record, rules, now));
            drop(configured);
            if differs && old.failing_since.is_none() {
                old.account = AccountId::new(old.digest, now);
            }
            old.live_records(rules, now)
                .any(|record| !new.shows(record, rules, now))
        });
    }

    /// Drops the other accounts' keys of this kind that are known to show nothing. Without this, a player who has
    /// bought nothing would gain an account with each launch's new keys.
    fn drop_keys_that_show_nothing(
        &mut self,
        kind: KeyKind,
        role: &Role,
        as_of: Time,
        rules: &Rulebook,
        now: Time,
    ) {
        let Some(new) = self.last_key(kind) else {
            return;
        };
        let mut dropped = Vec::new();
        for account in self.accounts() {
            let mut live = account.live_records(rules, now);
            if *account.id == new.account || live.any(|record| !new.shows(record, rules, now)) {
                continue;
            }
            let keys = account.keys.iter().filter(|key| key.kind == kind);
            dropped.extend(
                keys.filter(|key| !key.might_show_more(role, as_of, now))
                    .map(|key| key.digest),
            );
        }
        self.keys.retain(|key| !dropped.contains(&key.digest));
    }

    fn note_missing_keys(&mut self, link: &Link, account: &AccountId, rules: &Rulebook, now: Time) {
        let has_needed_key = link
            .keys
            .iter()
            .any(|new| rules.uses(new.key.kind.source()));
        for kind in KeyKind::ALL {
            let is_usable = |key: &LinkedKey| key.account == *account && !key.is_dead(now);
            let account_has_key = self.keys_of(kind).any(is_usable);
            let cause = if account_has_key {
                None
            } else if link.has_empty_key {
                Some(MissingBecause::SentEmpty)
            } else if !has_needed_key && self.last_key(kind).is_none() {
                Some(MissingBecause::NotSent)
            } else {
                // The caller links this kind apart, or not at all.
                continue;
            };
            self.missing_keys.retain(|missing| missing.kind != kind);
            self.missing_keys
                .extend(cause.map(|cause| MissingKey { kind, cause }));
        }
    }
}

impl LinkedKey {
    fn limit_unproven_dates(&mut self, now: Time) {
        self.issued_at = self.issued_at.min(now.whole_seconds());
        self.dies_at = self.dies_at.min(now.whole_seconds() + LONGEST_LIFE);
    }

    /// Whether this key can stand in for one that has `record`. Without an id, the same product must do.
    fn shows(&self, record: &Record, rules: &Rulebook, now: Time) -> bool {
        record.purchase_id.is_none()
            && self
                .live_records(rules, now)
                .any(|own| own.product_id == record.product_id)
    }

    /// Whether it may show purchases that its records lack.
    fn might_show_more(&self, role: &Role, as_of: Time, now: Time) -> bool {
        if self.is_dead(now) || self.rejected_since.is_some() {
            return false;
        }
        let was_asked_in_part = self.kind == KeyKind::Collections && role.others_ask_for_more;
        let was_asked = self.checked_at() >= Some(as_of);
        self.failing_since.is_some() || !was_asked || was_asked_in_part
    }
}
