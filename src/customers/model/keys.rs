//! The life of a stored key: linked, queried, renewed, dead and dropped.

use std::sync::Arc;
use std::time::Duration;

use super::{LinkedKey, State};
use crate::events::{EventDetail, ExpiryReason};
use crate::problem::Code;
use crate::store_key::{KeyDigest, KeyKind, StoreKey};
use crate::time::{DAY, Moment, Time};
use crate::verdict::{Age, Reading, Record, Rulebook, Snapshot};

/// A key is dead once the Store has done nothing but reject it for this long.
pub const REJECTED_FOR: Duration = DAY;

impl LinkedKey {
    pub(super) fn new(key: &StoreKey, snapshot: Option<Arc<Snapshot>>, now: Time) -> Self {
        Self {
            digest: key.digest,
            kind: key.kind,
            linked_at: Moment(now),
            issued_at: key.issued_at.unwrap_or(now.whole_seconds()),
            dies_at: key.expires_at,
            snapshot,
            renewed_at: None,
            failing_since: None,
            rejected_since: None,
            death_announced: false,
        }
    }

    pub fn is_dead(&self, now: Time) -> bool {
        self.dies_at <= now
    }

    /// Whether its records are in doubt for a cause other than their age.
    pub fn is_in_doubt(&self, rules: &Rulebook, now: Time) -> bool {
        self.is_dead(now) || self.failing_since.is_some() || self.has_unreadable_records(rules)
    }

    pub fn has_unreadable_records(&self, rules: &Rulebook) -> bool {
        let Some(snapshot) = &self.snapshot else {
            return false;
        };
        rules.unreadable_records(self.kind.source(), snapshot) > 0
    }

    pub fn records(&self) -> impl Iterator<Item = &Record> {
        let snapshots = self
            .snapshot
            .iter()
            .flat_map(|latest| latest.with_earlier());
        snapshots.flat_map(|snapshot| &snapshot.records)
    }

    /// The records that grant an entitlement, or may yet.
    pub fn live_records(&self, rules: &Rulebook, now: Time) -> impl Iterator<Item = &Record> {
        let checked_at = self
            .snapshot
            .as_ref()
            .map_or(now, |snapshot| snapshot.checked_at);
        self.records()
            .filter(move |record| rules.is_configured(self.kind.source(), record))
            .filter(move |record| may_be_live(record, rules, checked_at, now))
    }

    /// Its stored records, with their age taken at `as_of`.
    pub fn reading(&self, rules: &Rulebook, as_of: Time, now: Time) -> Reading {
        let mut reading = rules.reading(self.kind.source(), self.snapshot.as_ref(), None, as_of);
        if self.is_dead(now) || self.failing_since.is_some() {
            reading.age = Age::Stale;
        }
        if self.is_dead(now) {
            reading.failure = Some(self.kind.expired(self.dies_at));
        }
        reading
    }

    /// Takes in how a query has ended that began at `asked_at` or later.
    pub fn apply_outcome(
        &mut self,
        outcome: &Result<Arc<Snapshot>, Code>,
        rules: &Rulebook,
        asked_at: Time,
        now: Time,
    ) {
        let answer = match outcome {
            Ok(answer) => Arc::clone(answer),
            Err(code) => return self.note_failure(*code, asked_at, now),
        };
        match rules.merge_answer(self.kind.source(), self.snapshot.as_ref(), answer) {
            Ok(merged) => {
                self.snapshot = Some(merged);
                self.failing_since = None;
                self.rejected_since = None;
            }
            Err(problem) => self.note_failure(problem.code, asked_at, now),
        }
    }

    fn note_failure(&mut self, code: Code, asked_at: Time, now: Time) {
        let has_newer_answer = self
            .snapshot
            .as_ref()
            .is_some_and(|snapshot| snapshot.asked_at > asked_at);
        if has_newer_answer {
            return;
        }
        let this_second = now.whole_seconds();
        self.failing_since.get_or_insert(this_second);
        if code != Code::KeyRejected {
            self.rejected_since = None;
            return;
        }
        let rejected_since = *self.rejected_since.get_or_insert(this_second);
        if now.since(rejected_since) >= REJECTED_FOR {
            self.dies_at = self.dies_at.min(this_second);
        }
    }

    /// Puts the Store's reply to a change in place of the old record, in case the next query fails.
    fn replace_record(&mut self, changed: &Record, now: Time) {
        let Some(snapshot) = &mut self.snapshot else {
            return;
        };
        let is_old = |record: &Record| record.purchase_id == changed.purchase_id;
        if !snapshot.records.iter().any(is_old) {
            return;
        }
        let snapshot = Arc::make_mut(snapshot);
        snapshot.asked_at = now;
        for record in snapshot.records.iter_mut().filter(|record| is_old(record)) {
            *record = changed.clone();
        }
    }
}

/// Errs towards live: an unreadable record counts, and so do a lease and a subscription that was set to renew.
fn may_be_live(record: &Record, rules: &Rulebook, checked_at: Time, now: Time) -> bool {
    let Ok(standing) = record.standing(&rules.policy, now, now) else {
        return true;
    };
    let when_checked = record.standing(&rules.policy, checked_at, checked_at);
    standing.status.is_live() || when_checked.is_ok_and(|then| then.will_renew)
}

impl State {
    pub fn key_mut(&mut self, digest: KeyDigest) -> Option<&mut LinkedKey> {
        self.keys.iter_mut().find(|key| key.digest == digest)
    }

    pub fn has_key(&self, digest: KeyDigest) -> bool {
        self.keys.iter().any(|key| key.digest == digest)
    }

    pub fn replace_record(&mut self, changed: &Record, now: Time) {
        for key in &mut self.keys {
            key.replace_record(changed, now);
        }
    }

    /// False if `old` has been replaced meanwhile.
    pub fn renew_key(&mut self, old: KeyDigest, new: &StoreKey, now: Time) -> bool {
        let Some(key) = self.key_mut(old) else {
            return false;
        };
        *key = LinkedKey {
            linked_at: key.linked_at,
            renewed_at: Some(Moment(now)),
            failing_since: key.failing_since,
            ..LinkedKey::new(new, key.snapshot.take(), now)
        };
        true
    }

    /// Raises `keys.expired` for each key that has died, and drops dead keys once their records are too old to use.
    pub fn expire_keys(&mut self, rules: &Rulebook, now: Time) -> Vec<EventDetail> {
        let mut events = Vec::new();
        for key in self.keys.iter_mut().filter(|key| key.is_dead(now)) {
            if !key.death_announced {
                key.death_announced = true;
                let reason = match key.rejected_since {
                    Some(_) => ExpiryReason::Rejected,
                    None => ExpiryReason::Expired,
                };
                events.push(EventDetail::KeysExpired {
                    kind: key.kind,
                    reason,
                });
            }
            key.snapshot
                .take_if(|snapshot| now.since(snapshot.checked_at) > rules.policy.stale_for);
        }
        // With no live key of its kind, a dead one stays: reads must say `key_expired`, and not no.
        for kind in KeyKind::ALL {
            if self
                .keys
                .iter()
                .any(|key| key.kind == kind && !key.is_dead(now))
            {
                self.keys
                    .retain(|key| key.kind != kind || key.snapshot.is_some());
            }
        }
        events
    }
}
