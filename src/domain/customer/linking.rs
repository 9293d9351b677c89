//! What a link does to a customer's keys.
//!
//! The new keys join the account that they share a purchase with, or form a new one. On a PC a key speaks for whoever
//! is signed in to the Store, who may not be the player. So the customer's other accounts stay while they show a live
//! purchase, and each of their keys stays while it might show one.

use std::time::Duration;

use super::answers::Applied;
use super::state::{MissingBecause, MissingKey};
use super::{Account, AccountId, Customer, LinkedKey, QueryAnswer, QueryResult, State};
use crate::domain::problem::{Code, Problem};
use crate::domain::store_key::{KeyDigest, KeyKind, StoreKey};
use crate::domain::time::{DAY, Moment, Time};
use crate::domain::verdict::{Record, Rulebook};

/// The longest life allowed to a key that the Store has not accepted, which could claim any.
/// No real key has lasted longer.
const LONGEST_LIFE: Duration = DAY.saturating_mul(90);

pub struct Link {
    /// The keys to link: one or two, of different kinds.
    pub keys: Vec<NewKey>,
    /// The other key was sent, but Windows had failed to make it.
    pub has_empty_key: bool,
    /// Records from this time on count as queried for this link. Older ones may be out of date.
    pub as_of: Time,
    pub origin: Origin,
    /// The results of querying the stored keys that may be of another Store account.
    pub older_results: Vec<QueryResult>,
    /// The customer's `erased_at` when the link began.
    pub erased_at: Option<Time>,
    /// Whether the caller can ask the Store again, should an answer disagree with what was stored meanwhile.
    pub can_start_over: bool,
}

/// Where a link's keys, or a grant's notice, come from.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Origin {
    /// The keys show who is signed in to the Store now.
    Live,
    /// The keys are those of a failed link.
    /// They take claims as that link would have, but a newer link may have come since.
    Retry,
    /// The keys were stored by another system, and may be older than those that the player has linked.
    Import,
}

#[derive(Clone)]
pub struct NewKey {
    pub key: StoreKey,
    /// The Store's answer for the key. `None` if no entitlement needs its kind, so that the Store was not asked, or if
    /// an empty answer was not believed.
    pub answer: Option<QueryAnswer>,
}

impl Link {
    /// Whether the link needs fresh records of the stored key `old`.
    /// It does if they decide whether `old` is kept, and its account may have bought something since.
    pub fn depends_on(&self, old: KeyDigest, state: &State) -> bool {
        let Some(old) = state.key(old) else {
            return false;
        };
        let may_drop = |new: &NewKey| old.kind == new.key.kind && !new.replaces(old);
        let shares_a_purchase = |key: &LinkedKey| {
            key.shares_a_purchase_with(self.keys.iter().flat_map(NewKey::records))
        };
        let mut own_keys = state
            .account_with(old.digest)
            .into_iter()
            .flat_map(|it| &it.keys);
        let mut is_own_account = || own_keys.any(shares_a_purchase);
        // If `old` shows what the new key lacks, the keys that were linked together were of two accounts.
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
        rules: &Rulebook,
        now: Time,
    ) -> Result<Applied, Problem> {
        self.id.require_no_guest()?;
        if self.erased_at.is_some() && self.erased_at != link.erased_at {
            return Err(Code::Conflict.because(
                "The customer was erased while this link was under way, so nothing was stored. A new link creates them again.",
            ));
        }
        let stored = self.state.records_digest();
        let mut applied = self.state.apply_results(&link.older_results, rules, now);
        let account = self.state.find_or_add_account(link, now);
        for new in &link.keys {
            if link.origin != Origin::Live && self.state.outranks_imported(new, now) {
                self.state.add_older_key(new, &account, rules, now);
                continue;
            }
            self.state.end_use_of_keys(new.key.kind, self.used_at);
            let mut key = self.state.take_replaced_keys(new, now);
            match &new.answer {
                Some(answer) => applied = applied.max(key.apply_answer(answer, stored, rules, now)),
                None => key.limit_unproven_dates(now),
            }
            self.state.add_latest_key(key, &account);
        }
        self.state.shed_older_keys(rules, now);
        for new in link.keys.iter().filter(|new| new.answer.is_some()) {
            self.state
                .drop_keys_that_show_nothing(new.key.kind, link.as_of, rules, now);
        }
        self.enforce_account_limit(&account, rules, now);
        self.state.note_missing_keys(link, &account, rules, now);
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
    /// The account that a link of these kinds of key is most likely of, provided that it has a
    /// purchase to confirm that.
    pub fn likely_account(&self, kinds: &[KeyKind]) -> Option<&Account> {
        let account = self.accounts.last()?;
        let keys = account.keys.iter().filter(|key| kinds.contains(&key.kind));
        let mut records = keys.flat_map(|key| key.records());
        records
            .any(|it| it.purchase_id.is_some())
            .then_some(account)
    }

    /// The stored account that the link's keys are of, or a new one.
    /// Stored accounts that the keys show to be the same are joined.
    fn find_or_add_account(&mut self, link: &Link, now: Time) -> AccountId {
        let is_it = |account: &Account| {
            let mut old_keys = account.keys.iter();
            old_keys.any(|old| link.keys.iter().any(|new| new.replaces(old)))
        };
        let place = self.accounts.iter().position(is_it).unwrap_or(0);
        let joined = self
            .accounts
            .extract_if(.., |it| is_it(it))
            .reduce(Account::join);
        let new_id = link
            .keys
            .first()
            .map(|new| AccountId::new(new.key.digest, now));
        let account = joined.unwrap_or(Account {
            id: new_id.unwrap_or_default(),
            keys: Vec::new(),
        });
        let id = account.id.clone();
        self.accounts.insert(place, account);
        id
    }

    /// Adds `key` to `account`, which becomes the account that was linked last.
    fn add_latest_key(&mut self, key: LinkedKey, account: &AccountId) {
        self.accounts.sort_by_key(|it| it.id == *account);
        if let Some(account) = self.accounts.last_mut() {
            account.keys.push(key);
        }
    }

    /// Whether the stored key stays in use in spite of `new`, an imported or retried key. Such a key says nothing of
    /// who plays now, however lately it was renewed. So it replaces only an older key that is dead or of its own Store
    /// account.
    fn outranks_imported(&self, new: &NewKey, now: Time) -> bool {
        let Some(last) = self.last_key(new.key.kind) else {
            return false;
        };
        let is_newer = Some(last.issued_at) > new.key.issued_at;
        is_newer || !(new.replaces(last) || last.is_dead(now))
    }

    /// Notes that a key of this kind is missing, unless the customer has one.
    pub fn note_lost_key(&mut self, kind: KeyKind) {
        if self.last_key(kind).is_none() && self.why_missing(kind).is_none() {
            let cause = MissingBecause::NotSent;
            self.missing_keys.push(MissingKey { kind, cause });
        }
    }

    /// Adds `new` as if it had been linked before the stored keys, unless one of those is of its Store account.
    fn add_older_key(&mut self, new: &NewKey, account: &AccountId, rules: &Rulebook, now: Time) {
        if self.keys().any(|stored| new.replaces(stored)) {
            return;
        }
        let mut key = LinkedKey::new(&new.key, now);
        key.used_until = Some(Moment(key.issued_at));
        if let Some(answer) = &new.answer {
            // A new key has no records to disagree with.
            let _ = key.apply_answer(answer, self.records_digest(), rules, now);
        }
        if let Some(account) = self.accounts.iter_mut().find(|it| it.id == *account) {
            account.keys.insert(0, key);
        }
    }

    /// Notes that the stored keys of this kind were last in use at `used_at`, unless their use has already ended.
    pub(super) fn end_use_of_keys(&mut self, kind: KeyKind, used_at: Time) {
        for key in self.keys_mut().filter(|key| key.kind == kind) {
            key.used_until.get_or_insert(Moment(used_at));
        }
    }

    /// Removes the keys that `new` replaces, and returns `new` as a stored key that has their records.
    fn take_replaced_keys(&mut self, new: &NewKey, now: Time) -> LinkedKey {
        let mut key = LinkedKey::new(&new.key, now);
        let accounts = self.accounts.iter_mut();
        for old in accounts.flat_map(|it| it.keys.extract_if(.., |old| new.replaces(old))) {
            if old.digest == key.digest {
                key.linked_at = old.linked_at;
            }
            key.take_records_of(old, now);
        }
        key
    }

    /// Drops the other accounts' keys of this kind that are known to show nothing. Without this, a player who has
    /// bought nothing would gain an account with each launch's new keys.
    fn drop_keys_that_show_nothing(
        &mut self,
        kind: KeyKind,
        as_of: Time,
        rules: &Rulebook,
        now: Time,
    ) {
        let Some(new) = self.last_key(kind) else {
            return;
        };
        let mut dropped = Vec::new();
        for account in self.accounts.iter().filter(|it| !it.keys.contains(new)) {
            let mut live = account.live_records(rules, now);
            if live.all(|record| new.stands_in_for(record, rules, now)) {
                let known = account
                    .keys_of(kind)
                    .filter(|key| !key.might_show_more(rules, as_of, now));
                dropped.extend(known.map(|key| key.digest));
            }
        }
        self.drop_keys(&dropped);
    }

    /// Updates which kinds of key are missing. Only a link of the account in use can say that.
    fn note_missing_keys(&mut self, link: &Link, account: &AccountId, rules: &Rulebook, now: Time) {
        let Some(account) = self.account(account) else {
            return;
        };
        if !link
            .keys
            .iter()
            .any(|new| self.is_linked_last(account, new.key.kind))
        {
            return;
        }
        let has_live_key =
            KeyKind::ALL.map(|kind| (kind, account.keys_of(kind).any(|key| !key.is_dead(now))));
        let has_needed_key = link
            .keys
            .iter()
            .any(|new| rules.uses(new.key.kind.source()));
        for (kind, account_has_key) in has_live_key {
            let cause = if account_has_key {
                None
            } else if link.has_empty_key {
                Some(MissingBecause::SentEmpty)
            } else if !has_needed_key && self.last_key(kind).is_none() {
                Some(MissingBecause::NotSent)
            } else {
                // The caller links this kind separately, or not at all.
                continue;
            };
            self.missing_keys.retain(|missing| missing.kind != kind);
            self.missing_keys
                .extend(cause.map(|cause| MissingKey { kind, cause }));
        }
    }
}

impl LinkedKey {
    /// Takes over the records and failures of `old`, a key of the same Store account that this key replaces.
    pub(super) fn take_records_of(&mut self, old: Self, now: Time) {
        self.relinked_at = Some(Moment(now));
        if old.is_accepted() {
            self.snapshot = old.snapshot;
            self.failing_since = old.failing_since;
            self.unreadable_since = old.unreadable_since;
        }
    }

    /// Caps the dates of a key that the Store has not answered for, since they may be forged.
    pub(super) fn limit_unproven_dates(&mut self, now: Time) {
        self.issued_at = self.issued_at.min(now.whole_seconds());
        self.dies_at = self.dies_at.min(now.whole_seconds() + LONGEST_LIFE);
    }

    /// Whether a query of this key might show purchases that its stored records lack.
    fn might_show_more(&self, rules: &Rulebook, as_of: Time, now: Time) -> bool {
        if self.is_dead(now) || self.rejected_since.is_some() {
            return false;
        }
        let was_asked = self.checked_at() >= Some(as_of) && self.answers_for(rules);
        self.failing_since.is_some() || !was_asked
    }
}
