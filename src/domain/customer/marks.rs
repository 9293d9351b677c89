//! What a guest is known by: the purchases that their Store account has shown, and the keys that have shown them.
//!
//! A purchase finds the guest from any PC. A key finds them while the Store lists nothing.

use std::collections::BTreeSet;

use serde::{Deserialize, Serialize};
use smol_str::SmolStr;

use crate::domain::store_key::{KeyDigest, KeyKind, StoreKey};
use crate::domain::time::{Moment, Time};
use crate::domain::verdict::Record;
use crate::text;

/// How many purchases of one answer get a mark.
/// Every key of an account shows the same oldest ones, so more would find nobody else.
const MOST_PURCHASES_AT_ONCE: usize = 16;
/// A guest keeps this many of their first purchases, and as many of their latest.
const PURCHASES_KEPT_AT_EACH_END: usize = 32;
/// How many marks of keys a guest keeps: enough for 50 PCs.
const MOST_KEYS: usize = 100;

/// A hash of a purchase's id, or of a key.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub struct Mark(pub SmolStr);

impl Mark {
    fn new(name: &str) -> Self {
        // In hex, 11 bytes fit a `SmolStr` without an allocation.
        Self(text::hex(text::short_hash(name).get(..11).unwrap_or_default()).into())
    }

    pub fn of_key(key: KeyDigest) -> Self {
        Self::new(&format!("key {}", key.encode()))
    }

    pub fn of_purchase(purchase_id: &str) -> Self {
        Self::new(&format!("purchase {}", purchase_id.to_lowercase()))
    }

    /// The marks of consumables. The Store may list one under its latest order alone, so its item's id gets a mark too.
    pub fn of_consumables(records: &[Record]) -> Vec<Self> {
        let mut marks = Self::of_records(records);
        let items = records.iter().filter_map(|record| record.other_ids.first());
        marks.extend(
            items
                .take(MOST_PURCHASES_AT_ONCE)
                .map(|id| Self::of_purchase(id)),
        );
        marks
    }

    /// The marks of the oldest purchases among `records`, oldest first.
    pub fn of_records<'a>(records: impl IntoIterator<Item = &'a Record>) -> Vec<Self> {
        let with_start = |record: &'a Record| Some((record.start, record.purchase_id.as_deref()?));
        let mut purchases: Vec<_> = records.into_iter().filter_map(with_start).collect();
        purchases.sort_unstable();
        purchases.truncate(MOST_PURCHASES_AT_ONCE);
        purchases
            .iter()
            .map(|(_, id)| Self::of_purchase(id))
            .collect()
    }
}

/// A guest's marks. They outlive the guest's keys and records, so that a payer who comes back after a year is found.
#[derive(Clone, Default, PartialEq, Serialize, Deserialize)]
pub struct Marks {
    /// When the guest was made. Of two guests who turn out to be one, the older stays. `None` counts as oldest.
    pub since: Option<Moment>,
    purchases: Vec<Mark>,
    /// The kinds of key that have shown those purchases.
    #[serde(default)]
    shown_by: BTreeSet<KeyKind>,
    /// The marks of the keys that have shown a purchase, each with the key's expiry.
    keys: Vec<(Mark, Time)>,
}

impl Marks {
    /// Whether there are no marks, as for every customer but a guest.
    pub fn is_empty(&self) -> bool {
        self.purchases.is_empty()
    }

    pub fn all(&self) -> impl Iterator<Item = &Mark> {
        let keys = self.keys.iter().map(|(mark, _)| mark);
        self.purchases.iter().chain(keys)
    }

    pub fn has(&self, mark: &Mark) -> bool {
        self.all().any(|own| own == mark)
    }

    pub fn has_key(&self, key: KeyDigest) -> bool {
        self.has(&Mark::of_key(key))
    }

    pub(super) fn has_purchase_by(&self, kind: KeyKind) -> bool {
        self.shown_by.contains(&kind)
    }

    pub(super) fn add_purchases(&mut self, marks: impl IntoIterator<Item = Mark>) {
        for mark in marks {
            if self.has(&mark) {
                continue;
            }
            self.purchases.push(mark);
            // The list needs a limit, since each pack of credits is a new purchase.
            if self.purchases.len() > 2 * PURCHASES_KEPT_AT_EACH_END {
                self.purchases.remove(PURCHASES_KEPT_AT_EACH_END);
            }
        }
    }

    /// Restores the marks of a guest whose state is damaged.
    /// Nothing says which are of keys, so all are kept as marks of purchases, which do not expire.
    pub(super) fn restored(marks: &[Mark]) -> Self {
        Self {
            purchases: marks.to_vec(),
            ..Self::default()
        }
    }

    pub(super) fn add_key(&mut self, key: &StoreKey, now: Time) {
        self.shown_by.insert(key.kind);
        if !self.has_key(key.digest) {
            self.keys.push((Mark::of_key(key.digest), key.expires_at));
            self.drop_old_keys(now);
        }
    }

    pub(super) fn add_all_of(&mut self, other: &Self, now: Time) {
        self.add_purchases(other.purchases.iter().cloned());
        self.shown_by.extend(&other.shown_by);
        let new: Vec<_> = other
            .keys
            .iter()
            .filter(|(mark, _)| !self.has(mark))
            .collect();
        self.keys.extend(new.into_iter().cloned());
        self.drop_old_keys(now);
    }

    fn drop_old_keys(&mut self, now: Time) {
        self.keys.retain(|&(_, expires_at)| expires_at > now);
        self.keys.drain(..self.keys.len().saturating_sub(MOST_KEYS));
    }
}
