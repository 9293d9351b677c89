//! The life of a stored key: linked, queried, renewed, dead and dropped.

use std::sync::Arc;

use super::events::{Death, Happening};
use super::state::{LinkedKey, State};
use crate::checker::News;
use crate::microsoft::{KeyDigest, KeyKind, StoreKey};
use crate::problem::Code;
use crate::time::{DAY, Moment, Time};
use crate::verdict::{Record, Rulebook, Snapshot};

const MOST_PER_KIND: usize = 3;
/// A key is dead once the Store has done nothing but reject it for this long.
pub const REJECTED_FOR: std::time::Duration = DAY;

impl LinkedKey {
    fn new(key: &StoreKey, snapshot: Option<Arc<Snapshot>>, now: Time) -> Self {
        Self {
            digest: key.digest,
            kind: key.kind,
            linked_at: Moment(now),
            issued_at: key.issued_at.unwrap_or(now.whole_seconds()),
            expires_at: key.expires_at,
            snapshot,
            renewed_at: None,
            failing_since: None,
            rejected_since: None,
            death_announced: false,
        }
    }

    pub fn is_dead(&self, now: Time) -> bool {
        self.expires_at <= now
    }

    /// Whether its records are in doubt for a cause other than their age.
    pub fn is_troubled(&self, rules: &Rulebook, now: Time) -> bool {
        self.is_dead(now) || self.failing_since.is_some() || self.has_unreadable_records(rules)
    }

    pub fn has_unreadable_records(&self, rules: &Rulebook) -> bool {
        self.snapshot
            .as_ref()
            .is_some_and(|snapshot| rules.unreadable_records(self.kind.source(), snapshot) > 0)
    }

    pub fn records(&self) -> impl Iterator<Item = &Record> {
        let snapshots = self
            .snapshot
            .iter()
            .flat_map(|latest| [latest].into_iter().chain(&latest.earlier));
        snapshots.flat_map(|snapshot| &snapshot.records)
    }

    /// The records that grant an entitlement or may yet. In doubt one does: a lease is taken as renewed, and so is a
    /// subscription that was set to renew.
    pub fn live_records(&self, rules: &Rulebook, now: Time) -> impl Iterator<Item = &Record> {
        let checked_at = self
            .snapshot
            .as_ref()
            .map_or(now, |snapshot| snapshot.checked_at);
        self.records().filter(move |record| {
            rules.heeds(self.kind.source(), record)
                && (record
                    .standing(&rules.policy, now, now)
                    .map_or(true, |standing| standing.status.is_live())
                    || record
                        .standing(&rules.policy, checked_at, checked_at)
                        .is_ok_and(|then| then.will_renew))
        })
    }

    /// Two keys that show one purchase are of one Store account.
    pub fn shares_a_purchase_with(&self, snapshot: &Snapshot) -> bool {
        let mut ids = self
            .records()
            .filter_map(|record| record.purchase_id.as_ref());
        ids.any(|id| {
            snapshot
                .records
                .iter()
                .any(|theirs| theirs.purchase_id.as_ref() == Some(id))
        })
    }

    fn shows_more_than(&self, other: &Self, rules: &Rulebook, now: Time) -> bool {
        self.live_records(rules, now)
            .any(|record| match &record.purchase_id {
                Some(_) => !other.records().any(|theirs| {
                    theirs.purchase_id == record.purchase_id
                        && theirs.is_unreadable() <= record.is_unreadable()
                }),
                None => !other
                    .live_records(rules, now)
                    .any(|theirs| theirs.product_id == record.product_id),
            })
    }

    /// Takes in how a query that began at `asked_at` or later has ended.
    fn learn(
        &mut self,
        outcome: Result<Arc<Snapshot>, Code>,
        rules: &Rulebook,
        asked_at: Time,
        now: Time,
    ) {
        let succeed = |next| {
            rules
                .succeed(self.kind.source(), self.snapshot.as_ref(), next)
                .map_err(|problem| problem.code)
        };
        match outcome.and_then(succeed) {
            Ok(snapshot) => {
                self.snapshot = Some(snapshot);
                self.failing_since = None;
                self.rejected_since = None;
            }
            // Another query has succeeded meanwhile.
            Err(_)
                if self
                    .snapshot
                    .as_ref()
                    .is_some_and(|snapshot| snapshot.asked_at > asked_at) => {}
            Err(code) => {
                let second = now.whole_seconds();
                self.failing_since = self.failing_since.or(Some(second));
                self.rejected_since = self
                    .rejected_since
                    .or(Some(second))
                    .filter(|_| code == Code::KeyRejected);
                if self
                    .rejected_since
                    .is_some_and(|since| now.since(since) >= REJECTED_FOR)
                {
                    self.expires_at = self.expires_at.min(second);
                }
            }
        }
    }
}

impl State {
    pub fn live_keys(&self, kind: KeyKind, now: Time) -> impl Iterator<Item = &LinkedKey> {
        self.keys
            .iter()
            .filter(move |key| key.kind == kind && !key.is_dead(now))
    }

    pub fn key_mut(&mut self, digest: KeyDigest) -> Option<&mut LinkedKey> {
        self.keys.iter_mut().find(|key| key.digest == digest)
    }

    pub fn learn(&mut self, news: &[News], rules: &Rulebook, asked_at: Time, now: Time) {
        for News { digest, outcome } in news {
            if let Some(key) = self.key_mut(*digest) {
                key.learn(outcome.clone(), rules, asked_at, now);
            }
        }
    }

    /// On a PC a key speaks for whoever is signed in to the Store, who may not be the player. So an older key stays
    /// while it shows a purchase that the new one lacks, or might.
    pub fn link(&mut self, key: &StoreKey, snapshot: &Arc<Snapshot>, rules: &Rulebook, now: Time) {
        let same = self
            .keys
            .extract_if(.., |old| old.digest == key.digest)
            .next();
        let mut new = LinkedKey::new(
            key,
            same.as_ref().and_then(|same| same.snapshot.clone()),
            now,
        );
        new.linked_at = same.map_or(new.linked_at, |same| same.linked_at);
        new.learn(Ok(Arc::clone(snapshot)), rules, now, now);

        let is_unknown = |old: &LinkedKey| {
            let did_not_answer =
                old.failing_since.is_some() && old.rejected_since.is_none() && !old.is_dead(now);
            did_not_answer && !old.shares_a_purchase_with(snapshot)
        };
        self.keys.retain(|old| {
            old.kind != key.kind || old.shows_more_than(&new, rules, now) || is_unknown(old)
        });
        let grants = |old: &LinkedKey| {
            let standings = old
                .live_records(rules, now)
                .filter_map(|record| record.standing(&rules.policy, now, now).ok());
            standings
                .into_iter()
                .any(|standing| standing.status.grants())
        };
        let rivals: Vec<_> = self
            .keys
            .iter()
            .filter(|old| old.kind == key.kind)
            .collect();
        if rivals.len() >= MOST_PER_KIND {
            let least = rivals
                .into_iter()
                .min_by_key(|old| grants(old))
                .map(|old| old.digest);
            self.keys.retain(|old| Some(old.digest) != least);
        }
        self.keys.push(new);
    }

    /// False if `old` has been replaced meanwhile.
    pub fn renew(&mut self, old: KeyDigest, new: &StoreKey, now: Time) -> bool {
        let Some(key) = self.key_mut(old) else {
            return false;
        };
        let linked_at = key.linked_at;
        let renewed_at = Some(Moment(now));
        let failing_since = key.failing_since;
        *key = LinkedKey {
            linked_at,
            renewed_at,
            failing_since,
            ..LinkedKey::new(new, key.snapshot.take(), now)
        };
        true
    }

    /// Announces deaths, and drops what dead keys leave behind once it is worthless.
    pub fn bury(&mut self, rules: &Rulebook, now: Time) -> Vec<Happening> {
        let mut deaths = Vec::new();
        for key in self.keys.iter_mut().filter(|key| key.is_dead(now)) {
            if !std::mem::replace(&mut key.death_announced, true) {
                let reason = if key.rejected_since.is_some() {
                    Death::Rejected
                } else {
                    Death::Expired
                };
                deaths.push(Happening::KeysExpired {
                    kind: key.kind,
                    reason,
                });
            }
            key.snapshot
                .take_if(|snapshot| now.since(snapshot.checked_at) > rules.policy.stale_for);
        }
        for kind in KeyKind::ALL {
            if self.live_keys(kind, now).next().is_some() {
                self.keys
                    .retain(|key| key.kind != kind || key.snapshot.is_some());
            }
        }
        deaths
    }
}
