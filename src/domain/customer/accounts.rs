//! A customer's Store accounts.
//!
//! Keys that were linked together, or that show one purchase, are of one account. Reads count as use only of the
//! account that was linked last. That is judged for each kind of key, since callers may link the two kinds separately.

use std::collections::HashSet;

use aws_lc_rs::digest::{SHA256, digest};

use super::loaded::purchase_names;
use super::{Account, AccountId, LinkedKey, State};
use crate::domain::store_key::{KeyDigest, KeyKind};
use crate::domain::time::{Moment, Time};
use crate::domain::verdict::{Record, Rulebook};
use crate::text;

impl AccountId {
    /// Makes the id of a new account from its first `key` and the time `at` which it was added.
    pub fn new(key: KeyDigest, at: Time) -> Self {
        let hash = digest(
            &SHA256,
            format!("{} {}", key.encode(), at.millis()).as_bytes(),
        );
        Self(text::hex(hash.as_ref().get(..6).unwrap_or_default()).into())
    }
}

impl Account {
    pub fn of(key: LinkedKey, now: Time) -> Self {
        Self {
            id: AccountId::new(key.digest, now),
            keys: vec![key],
        }
    }

    pub fn last_linked_at(&self) -> Time {
        let times = self.keys.iter().map(|key| key.last_linked_at());
        times.fold(Time::EARLIEST, Time::max)
    }

    pub fn live_records(&self, rules: &Rulebook, now: Time) -> impl Iterator<Item = &Record> {
        let keys = self.keys.iter();
        keys.flat_map(move |key| key.live_records(rules, now))
    }

    pub fn keys_of(&self, kind: KeyKind) -> impl DoubleEndedIterator<Item = &LinkedKey> {
        self.keys.iter().filter(move |key| key.kind == kind)
    }

    /// Adds the keys of a `newer` account that has turned out to be the same Store account.
    pub(super) fn join(mut self, newer: Self) -> Self {
        self.keys.extend(newer.keys);
        self.keys.sort_by_key(LinkedKey::recency);
        self
    }

    fn shares_a_purchase_with(&self, other: &Self) -> bool {
        let shares = |key: &LinkedKey| {
            other
                .keys_of(key.kind)
                .any(|it| it.shares_a_purchase_with(key.records()))
        };
        self.keys.iter().any(shares)
    }

    /// Drops the keys of this kind that the newest one replaces. Returns those that show a live purchase which the
    /// newest lacks: they were linked with this account's keys, but belong to another Store account.
    fn shed_older_keys(&mut self, kind: KeyKind, rules: &Rulebook, now: Time) -> Vec<LinkedKey> {
        let mut own = self.keys_of(kind);
        let (Some(first), Some(newest)) = (own.next(), own.next_back()) else {
            return Vec::new();
        };
        // A key that the Store has not accepted may be forged, so it does not replace the account's oldest key.
        let is_proven =
            newest.is_accepted() && !newest.is_dead(now) && newest.failing_since.is_none();
        let (first, newest) = (first.digest, newest.clone());
        drop(own);

        let stays =
            |key: &LinkedKey| key.digest == newest.digest || (key.digest == first && !is_proven);
        let shed = self
            .keys
            .extract_if(.., |key| key.kind == kind && !stays(key));
        let is_of_another = |old: &LinkedKey| {
            let mut live = old.live_records(rules, now);
            !old.shares_a_purchase_with(newest.records())
                && live.any(|it| !newest.stands_in_for(it, rules, now))
        };
        shed.filter(is_of_another).collect()
    }
}

impl LinkedKey {
    pub fn shares_a_purchase_with<'a>(
        &self,
        records: impl IntoIterator<Item = &'a Record>,
    ) -> bool {
        let own: HashSet<_> = purchase_names(self.records()).collect();
        purchase_names(records).any(|name| own.contains(&name))
    }

    /// Whether this key can replace one that shows `record`, a record without a purchase id.
    /// It can if it has a live record of the same product.
    pub(super) fn stands_in_for(&self, record: &Record, rules: &Rulebook, now: Time) -> bool {
        let mut own = self.live_records(rules, now);
        record.purchase_id.is_none() && own.any(|it| it.product_id == record.product_id)
    }

    /// A sort key. Among the keys of one kind, the one that was linked last has the greatest value.
    fn recency(&self) -> Time {
        self.used_until.map_or(Time::NEVER, |Moment(until)| until)
    }
}

impl State {
    pub fn account(&self, id: &AccountId) -> Option<&Account> {
        self.accounts.iter().find(|account| account.id == *id)
    }

    pub fn account_with(&self, key: KeyDigest) -> Option<&Account> {
        let has_it = |account: &&Account| account.keys.iter().any(|it| it.digest == key);
        self.accounts.iter().find(has_it)
    }

    /// The key of this kind that was linked last.
    pub fn last_key(&self, kind: KeyKind) -> Option<&LinkedKey> {
        self.keys_of(kind).max_by_key(|key| key.recency())
    }

    /// Whether reads count as use of this account's purchases of this kind.
    pub fn is_linked_last(&self, account: &Account, kind: KeyKind) -> bool {
        // If the key that was linked last has died or been removed, an older one does not take its place.
        let in_use = self.last_key(kind).filter(|key| key.used_until.is_none());
        in_use.is_some_and(|last| account.keys.iter().any(|key| key.digest == last.digest))
    }

    /// Whether a purchase key that was linked after `key` is certainly of another Store account: it lacks the
    /// subscriptions that `key`'s account shows.
    pub fn has_switched_account_since(&self, key: &LinkedKey) -> bool {
        let (Some(last), Some(account)) = (
            self.last_key(KeyKind::Purchase),
            self.account_with(key.digest),
        ) else {
            return false;
        };
        let own = || account.keys_of(KeyKind::Purchase);
        own().any(|it| it.records().next().is_some())
            && own().all(|it| it.digest != last.digest)
            && last.is_accepted()
            && last.last_linked_at() > key.last_linked_at()
    }

    /// When the purchases that `key` shows were last in use, for a customer who was last linked or read at `used_at`.
    pub fn last_use_of(&self, account: &Account, key: &LinkedKey, used_at: Time) -> Time {
        if self.is_linked_last(account, key.kind) {
            return used_at;
        }
        let linked_at = account.last_linked_at();
        key.used_until
            .map_or(linked_at, |Moment(until)| until.max(linked_at))
    }

    /// Joins accounts whose keys show the same purchase, which can happen long after they were linked.
    /// The older account's id stays.
    pub fn merge_accounts(&mut self) {
        for mut account in std::mem::take(&mut self.accounts) {
            while let Some(place) = self
                .accounts
                .iter()
                .rposition(|it| it.shares_a_purchase_with(&account))
            {
                account = self.accounts.remove(place).join(account);
            }
            self.accounts.push(account);
        }
    }

    /// Leaves each account one key of each kind, provided that the Store has accepted its newest.
    pub(super) fn shed_older_keys(&mut self, rules: &Rulebook, now: Time) {
        for mut account in std::mem::take(&mut self.accounts) {
            for kind in KeyKind::ALL {
                let strangers = account.shed_older_keys(kind, rules, now).into_iter();
                self.accounts
                    .extend(strangers.map(|key| Account::of(key, now)));
            }
            self.accounts.push(account);
        }
    }

    /// Removes these keys, and any account that is left without a key.
    pub(super) fn drop_keys(&mut self, digests: &[KeyDigest]) {
        for account in &mut self.accounts {
            account.keys.retain(|key| !digests.contains(&key.digest));
        }
        self.accounts.retain(|account| !account.keys.is_empty());
    }
}
