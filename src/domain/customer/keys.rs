//! The life of a stored key: linked, queried, renewed, dead and dropped.

use std::sync::Arc;

use super::state::MissingBecause;
use super::{LinkedKey, State};
use crate::domain::events::{EventDetail, ExpiryReason};
use crate::domain::problem::Problem;
use crate::domain::store_key::{KeyDigest, KeyKind, StoreKey, empty_key};
use crate::domain::time::{Moment, Time};
use crate::domain::verdict::{Age, MaxAge, Reading, Record, Rulebook, Snapshot};

impl LinkedKey {
    /// A newly linked key, which has no records yet.
    pub(super) fn new(key: &StoreKey, now: Time) -> Self {
        Self {
            digest: key.digest,
            kind: key.kind,
            linked_at: Moment(now),
            relinked_at: None,
            used_until: None,
            issued_at: key.issued_at.unwrap_or(now.whole_seconds()),
            dies_at: key.expires_at,
            snapshot: Some(Arc::new(Snapshot::never_asked())),
            renewed_at: None,
            unreadable_since: None,
            failing_since: None,
            rejected_since: None,
            death_announced: false,
        }
    }

    pub fn is_dead(&self, now: Time) -> bool {
        self.dies_at <= now
    }

    /// Whether the key is dead, and its records can no longer give even a stale yes.
    fn is_past_its_stale_yes(&self, rules: &Rulebook, now: Time) -> bool {
        let has_run_out = || now.since(self.stale_from(rules, now)) > rules.policy.stale_for;
        self.is_dead(now) && (!self.is_accepted() || has_run_out())
    }

    pub fn last_linked_at(&self) -> Time {
        self.relinked_at.unwrap_or(self.linked_at).0
    }

    /// When the Store last gave this key's records.
    pub fn checked_at(&self) -> Option<Time> {
        Some(self.snapshot.as_ref()?.checked_at)
    }

    /// Whether the Store has answered for this key. Until then, every claim in it is text that the caller chose.
    pub fn is_accepted(&self) -> bool {
        self.checked_at().is_some_and(|at| at != Time::EARLIEST)
    }

    /// Since when the key's records have been in doubt, other than by age. `cache.stale_for` runs from then.
    pub fn in_doubt_since(&self, rules: &Rulebook, now: Time) -> Option<Time> {
        let died_at = self.is_dead(now).then_some(self.dies_at);
        let unreadable_since = self.unreadable_since.or(self.checked_at());
        let unreadable_since = unreadable_since.filter(|_| self.has_unreadable_records(rules));
        let causes = [died_at, self.failing_since, unreadable_since];
        causes.into_iter().flatten().min()
    }

    /// When `cache.stale_for` would start to run for this key, if a query failed now.
    pub fn stale_from(&self, rules: &Rulebook, now: Time) -> Time {
        self.in_doubt_since(rules, now).unwrap_or(now)
    }

    /// Whether the key's records come from a query for exactly what `rules` ask for.
    pub fn answers_for(&self, rules: &Rulebook) -> bool {
        let scope = self.snapshot.as_ref().map(|snapshot| snapshot.scope);
        scope == Some(rules.scope_of(self.kind.source()))
    }

    pub fn has_unreadable_records(&self, rules: &Rulebook) -> bool {
        let Some(snapshot) = &self.snapshot else {
            return false;
        };
        rules.unreadable_records(self.kind.source(), snapshot) > 0
    }

    pub fn records(&self) -> impl Iterator<Item = &Record> {
        self.snapshot.iter().flat_map(|it| it.all_records())
    }

    /// The records that grant something or may yet, under these settings or any others.
    pub fn live_records(&self, rules: &Rulebook, now: Time) -> impl Iterator<Item = &Record> {
        let checked_at = self.checked_at().unwrap_or(now);
        self.records()
            .filter(move |record| !record.is_spent() && may_be_live(record, rules, checked_at, now))
    }

    /// The live records that bear on some entitlement.
    pub fn live_configured_records(
        &self,
        rules: &Rulebook,
        now: Time,
    ) -> impl Iterator<Item = &Record> {
        self.live_records(rules, now)
            .filter(|record| rules.is_configured(self.kind.source(), record))
    }

    pub fn shows_a_purchase(&self, rules: &Rulebook, now: Time) -> bool {
        self.live_configured_records(rules, now).next().is_some()
    }

    /// A reading of the key's stored records, with their age judged at `as_of`.
    pub fn reading(&self, rules: &Rulebook, as_of: Time, now: Time) -> Reading {
        let mut reading = rules.reading(
            self.kind.source(),
            self.snapshot.as_ref(),
            MaxAge::default(),
            as_of,
        );
        reading.stale_from = Some(self.stale_from(rules, now));
        if self.is_dead(now) || self.failing_since.is_some() {
            reading.age = Age::Stale;
        }
        if self.is_dead(now) {
            reading.failure = Some(self.kind.expired(self.dies_at));
        }
        reading
    }
}

/// Whether `record` grants or may yet.
/// In doubt the answer is yes: an unreadable record counts, and so do a lease and a subscription that was set to renew.
fn may_be_live(record: &Record, rules: &Rulebook, checked_at: Time, now: Time) -> bool {
    let Ok(standing) = record.standing(&rules.policy, now, now) else {
        return true;
    };
    let when_checked = record.standing(&rules.policy, checked_at, checked_at);
    standing.status.is_live() || when_checked.is_ok_and(|then| then.will_renew)
}

impl State {
    pub fn keys(&self) -> impl DoubleEndedIterator<Item = &LinkedKey> {
        self.accounts.iter().flat_map(|account| &account.keys)
    }

    pub(super) fn keys_mut(&mut self) -> impl Iterator<Item = &mut LinkedKey> {
        self.accounts
            .iter_mut()
            .flat_map(|account| &mut account.keys)
    }

    pub fn key_mut(&mut self, digest: KeyDigest) -> Option<&mut LinkedKey> {
        self.keys_mut().find(|key| key.digest == digest)
    }

    pub fn key(&self, digest: KeyDigest) -> Option<&LinkedKey> {
        self.keys().find(|key| key.digest == digest)
    }

    /// Whether the key itself is stored. A long-dead key keeps only its dates, so that reads can say `key_expired`.
    pub fn keeps_key(&self, digest: KeyDigest) -> bool {
        self.key(digest).is_some_and(|key| key.snapshot.is_some())
    }

    pub fn has_same_keys(&self, other: &Self) -> bool {
        self.keys().count() == other.keys().count()
            && self.keys().all(|key| other.key(key.digest).is_some())
    }

    pub fn keys_of(&self, kind: KeyKind) -> impl DoubleEndedIterator<Item = &LinkedKey> {
        self.keys().filter(move |key| key.kind == kind)
    }

    /// Why the latest links brought no key of this kind, if they should have.
    pub fn why_missing(&self, kind: KeyKind) -> Option<Problem> {
        let missing = self.missing_keys.iter().find(|it| it.kind == kind)?;
        Some(match missing.cause {
            MissingBecause::SentEmpty => empty_key(),
            MissingBecause::NotSent => kind.missing(),
        })
    }

    /// Replaces the key `old` with its renewal. Does nothing if `old` has been replaced meanwhile.
    pub fn renew_key(&mut self, old: KeyDigest, new: &StoreKey, now: Time) {
        let Some(key) = self.key_mut(old) else {
            return;
        };
        key.digest = new.digest;
        key.issued_at = new.issued_at.unwrap_or(now.whole_seconds());
        key.dies_at = new.expires_at;
        key.renewed_at = Some(Moment(now));
        key.rejected_since = None;
        key.death_announced = false;
        key.snapshot
            .get_or_insert_with(|| Arc::new(Snapshot::never_asked()));
    }

    /// Marks every key as dead, for when the sealed keys are damaged or gone.
    /// Dead keys give a stale yes, and make the client link again.
    pub fn lose_keys(&mut self, now: Time) {
        for key in self.keys_mut() {
            key.dies_at = key.dies_at.min(now.whole_seconds());
        }
    }

    /// Announces `keys.expired` for each key that has died, and drops dead keys once their records are too old to use.
    pub fn expire_keys(&mut self, rules: &Rulebook, now: Time) -> Vec<EventDetail> {
        let is_quiet = self.quiet_until(now).is_some();
        let mut events = Vec::new();
        for key in self.keys_mut().filter(|key| key.is_dead(now)) {
            let is_news = !std::mem::replace(&mut key.death_announced, true);
            // Unaccepted keys obey the limit on events: a player can forge any number, each with an
            // expiry of their choice.
            if is_news && (key.is_accepted() || !is_quiet) {
                let reason = match key.rejected_since {
                    Some(_) => ExpiryReason::Rejected,
                    None => ExpiryReason::Expired,
                };
                events.push(EventDetail::KeysExpired {
                    kind: key.kind,
                    reason,
                });
            }
        }
        let worthless = self.keys().filter(|key| self.is_worthless(key, rules, now));
        let worthless: Vec<_> = worthless.map(|key| key.digest).collect();
        self.drop_keys(&worthless);
        for key in self.keys_mut() {
            if key.is_past_its_stale_yes(rules, now) {
                key.snapshot = None;
            }
        }
        events
    }

    /// Whether a dead key can be dropped.
    /// Any other dead key stays until a link replaces it, since reads must say `key_expired` for it, and not no.
    fn is_worthless(&self, key: &LinkedKey, rules: &Rulebook, now: Time) -> bool {
        if !key.is_past_its_stale_yes(rules, now) {
            return false;
        }
        let showed_nothing =
            key.snapshot.is_some() && key.live_records(rules, now).next().is_none();
        let mut live = self.keys_of(key.kind).filter(|other| !other.is_dead(now));
        let account = self.account_with(key.digest);
        let is_sibling = |other: &LinkedKey| account.is_some_and(|it| it.keys.contains(other));
        live.any(|live| showed_nothing || is_sibling(live))
    }
}
