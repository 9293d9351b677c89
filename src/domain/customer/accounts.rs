//! A customer's Store accounts.
//!
//! Keys that were linked together, or that show one purchase, are of one account. Reads count as use only of the
//! account that was linked last. That goes by kind of key, since callers may link the two kinds apart.

use std::collections::HashSet;

use aws_lc_rs::digest::{SHA256, digest};

use super::loaded::purchase_names;
use super::state::AccountId;
use super::{LinkedKey, State};
use crate::domain::store_key::{KeyDigest, KeyKind};
use crate::domain::time::{Moment, Time};
use crate::domain::verdict::{Record, Rulebook};
use crate::text;

pub struct Account<'a> {
    pub id: &'a AccountId,
    pub keys: Vec<&'a LinkedKey>,
}

impl AccountId {
    /// For the account that `key` showed to be new at `at`.
    pub fn new(key: KeyDigest, at: Time) -> Self {
        let hash = digest(
            &SHA256,
            format!("{} {}", key.encode(), at.millis()).as_bytes(),
        );
        Self(text::hex(hash.as_ref().get(..6).unwrap_or_default()).into())
    }
}

impl Account<'_> {
    pub fn last_linked_at(&self) -> Time {
        let times = self.keys.iter().map(|key| key.last_linked_at());
        times.fold(Time::EARLIEST, Time::max)
    }

    pub fn live_records(&self, rules: &Rulebook, now: Time) -> impl Iterator<Item = &Record> {
        let keys = self.keys.iter();
        keys.flat_map(move |key| key.live_records(rules, now))
    }

    pub fn has_key_of(&self, kind: KeyKind) -> bool {
        self.keys.iter().any(|key| key.kind == kind)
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
}

impl State {
    /// The one linked last comes first.
    pub fn accounts(&self) -> Vec<Account<'_>> {
        let mut accounts: Vec<Account> = Vec::new();
        for key in self.keys.iter().rev() {
            if accounts.iter().all(|known| *known.id != key.account) {
                accounts.push(self.account(&key.account));
            }
        }
        accounts
    }

    pub fn account<'a>(&'a self, id: &'a AccountId) -> Account<'a> {
        Account {
            id,
            keys: self.keys.iter().filter(|key| key.account == *id).collect(),
        }
    }

    /// Whether reads count as use of this account's purchases of this kind.
    pub fn is_linked_last(&self, account: &AccountId, kind: KeyKind) -> bool {
        self.last_key(kind)
            // If the key that was linked last has died or been removed, an older one does not take its place.
            .is_some_and(|last| last.account == *account && last.used_until.is_none())
    }

    /// Whether a purchase key that was linked after `key` is certainly of another Store account: it lacks the
    /// subscriptions of `key`'s.
    pub fn has_switched_account_since(&self, key: &LinkedKey) -> bool {
        let Some(last) = self.last_key(KeyKind::Purchase) else {
            return false;
        };
        let mut own = self
            .keys_of(KeyKind::Purchase)
            .filter(|it| it.account == key.account);
        let has_subscriptions = own.any(|it| it.records().next().is_some());
        has_subscriptions
            && last.account != key.account
            && last.is_accepted()
            && last.last_linked_at() > key.last_linked_at()
    }

    /// When what `key` shows was last in use, for a customer who was last linked or read at `used_at`.
    pub fn last_use_of(&self, key: &LinkedKey, used_at: Time) -> Time {
        if self.is_linked_last(&key.account, key.kind) {
            return used_at;
        }
        let linked_at = self.account(&key.account).last_linked_at();
        key.used_until
            .map_or(linked_at, |Moment(until)| until.max(linked_at))
    }

    /// Keys can come to show one purchase long after they were linked. The older account's id stays.
    pub fn merge_accounts(&mut self) {
        while let Some((older, newer)) = self.find_accounts_sharing_a_purchase() {
            self.rename_account(&newer, &older);
        }
    }

    fn find_accounts_sharing_a_purchase(&self) -> Option<(AccountId, AccountId)> {
        for (index, older) in self.keys.iter().enumerate() {
            for newer in self.keys.iter().skip(index + 1) {
                let may_be_one = older.kind == newer.kind && older.account != newer.account;
                if may_be_one && older.shares_a_purchase_with(newer.records()) {
                    return Some((older.account.clone(), newer.account.clone()));
                }
            }
        }
        None
    }

    pub(super) fn rename_account(&mut self, from: &AccountId, to: &AccountId) {
        for key in self.keys.iter_mut().filter(|key| key.account == *from) {
            key.account = to.clone();
        }
    }
}
