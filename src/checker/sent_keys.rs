//! The keys that came with one request: what the cache and their guest know of them, and what the Store then says.

use std::sync::Arc;

use super::cache::{Entry, QuietGuest};
use super::outcome::FailureKind;
use super::runner::QueryRunner;
use super::{Check, CheckOptions};
use crate::domain::customer::{CustomerId, LinkedKey, Mark, NewKey, State, Visit};
use crate::domain::problem::Problem;
use crate::domain::store_key::{KeyKind, StoreKey, empty_key};
use crate::domain::verdict::{Age, Reading, RecordsDigest, Snapshot};

/// The keys of one request, each of which has passed the local check.
pub struct SentKeys<'a, 'k> {
    pub(super) runner: &'a Arc<QueryRunner>,
    /// Each key as it was written, and its entry in the cache.
    pub(super) entries: Vec<(&'k str, Entry)>,
    /// The keys that have been decoded so far. A cached check decodes none.
    pub(super) parsed: Vec<StoreKey>,
    pub(super) has_empty_key: bool,
}

impl<'a> SentKeys<'a, '_> {
    fn entries(&self) -> impl Iterator<Item = &Entry> {
        self.entries.iter().map(|(_, entry)| entry)
    }

    /// The guest that an earlier check of these keys led to.
    pub fn last_guest(&self) -> Option<&CustomerId> {
        self.entries().find_map(|entry| entry.guest.as_ref())
    }

    /// Whether [`Self::last_guest`] still holds for all the keys, so that the database need not be asked.
    pub fn is_guest_settled(&self) -> bool {
        let guest = self.last_guest();
        let is_accepted = || self.entries().any(|entry| entry.trusted_answer().is_some());
        self.entries()
            .all(|entry| entry.is_guest_settled && entry.guest.as_ref() == guest)
            && (guest.is_none() || is_accepted())
    }

    /// Whether every key has a [`QuietGuest`] note that `still_holds`.
    pub fn has_quiet_guest(&self, still_holds: impl Fn(&QuietGuest) -> bool) -> bool {
        self.entries()
            .all(|entry| entry.quiet_guest.as_ref().is_some_and(&still_holds))
    }

    /// Whether the `guest` has a grant, or knows more of some key than the cache does.
    pub fn gains_from(&self, guest: &State) -> bool {
        let gains = |entry: &Entry| {
            let stored = guest.last_key(entry.kind).filter(|key| key.is_accepted());
            let cached = entry.trusted_answer().map(|answer| &*answer.snapshot);
            // A key without an answer is due whenever it is needed, and the guest is then looked at.
            stored.is_some_and(|stored| cached.is_some() && knows_more(stored, cached, entry))
        };
        !guest.grants.is_empty() || self.entries().any(gains)
    }

    pub fn note_quiet_guest(&self, quiet: QuietGuest) {
        for (written, entry) in &self.entries {
            self.runner.note_quiet_guest(written, entry, quiet);
        }
    }

    /// The marks by which these keys find their guest, with the purchase key's first. A key that the Store has rejected
    /// has none.
    pub fn marks(&self) -> Vec<Mark> {
        let mut entries: Vec<_> = self.entries().filter(|entry| !entry.is_rejected).collect();
        entries.sort_by_key(|entry| entry.kind != KeyKind::Purchase);
        entries
            .iter()
            .map(|entry| Mark::of_key(entry.digest))
            .collect()
    }

    /// Begins a check with the keys' cached records, or else those of their `guest`, and with the guest's grants.
    pub fn begin_check(&self, options: CheckOptions<'a>, guest: Option<&State>) -> Check<'a> {
        let mut check = Check::new(self.runner, options);
        for entry in self.entries() {
            let snapshot = entry.trusted_answer().map(|answer| &answer.snapshot);
            let mut reading = check.reading(entry.kind, snapshot);
            if let Some(guest) = guest {
                fall_back_on(guest, entry, &mut reading, &options, &check);
            }
            check.add_key(entry.digest, reading);
        }
        for kind in KeyKind::ALL {
            if self.entries().all(|entry| entry.kind != kind) {
                let problem = if self.has_empty_key {
                    empty_key()
                } else {
                    kind.missing()
                };
                check.add_reading(Reading::failed(kind.source(), problem));
            }
        }
        if let Some(guest) = guest {
            check.set_grants(guest.grants_reading(options.rules, check.started_at()));
        }
        check
    }

    pub async fn query_what_is_due(&mut self, check: &mut Check<'a>) -> Result<(), Problem> {
        let due = check.due_keys();
        check.count_cache_use(&due);
        if !due.is_empty() {
            let mut keys = self.parsed()?.to_vec();
            keys.retain(|key| due.contains(&key.digest));
            // Boxed, so that a cached check does not carry this large future.
            Box::pin(check.query(&keys)).await;
        }
        Ok(())
    }

    fn parsed(&mut self) -> Result<&[StoreKey], Problem> {
        for (written, entry) in &self.entries {
            if self.parsed.iter().all(|key| key.digest != entry.digest) {
                self.parsed.push(StoreKey::parse(written)?);
            }
        }
        Ok(&self.parsed)
    }

    /// What `check` has found out about the keys, as a `Visit` to store with their guest.
    pub fn visit(&mut self, check: &Check) -> Result<Visit, Problem> {
        let mut visit = Visit {
            keys: Vec::new(),
            failures: Vec::new(),
            began_at: check.started_at(),
            new_guest: None,
        };
        for key in self.parsed()?.to_vec() {
            let answer = match check.outcome_of(key.digest) {
                Some(Ok(answer)) => Some(answer.clone()),
                Some(Err(failure)) if failure.kind == FailureKind::KeyRejected => continue,
                Some(Err(failure)) if failure.kind == FailureKind::NotSent => None,
                Some(Err(failure)) => {
                    visit.failures.push((key.kind, failure.problem.code));
                    None
                }
                None => {
                    let entry = self.entries().find(|entry| entry.digest == key.digest);
                    let cached = entry.and_then(Entry::trusted_answer);
                    cached
                        .filter(|it| check.reading(key.kind, Some(&it.snapshot)).age != Age::Stale)
                        .cloned()
                }
            };
            visit.keys.push(NewKey { key, answer });
        }
        visit
            .keys
            .sort_by_key(|new| new.key.kind != KeyKind::Purchase);
        Ok(visit)
    }

    /// Notes the `guest` that the keys of `visit` have led to, for their next check.
    pub fn note_guest(&self, visit: &Visit, guest: Option<&CustomerId>, is_settled: bool) {
        for new in &visit.keys {
            self.runner.update_entry(&new.key, |entry| {
                let has_newer_answer = entry.snapshot().is_some_and(|cached| match &new.answer {
                    Some(answer) => cached.asked_at != answer.snapshot.asked_at,
                    None => cached.checked_at >= visit.began_at,
                });
                entry.guest = guest.cloned();
                entry.quiet_guest = None;
                entry.is_guest_settled = is_settled && !has_newer_answer;
                entry.is_checked_by_key = true;
            });
        }
    }
}

/// Gives `reading` the records of the `guest`, as stale ones, where those know more than the cache.
fn fall_back_on(
    guest: &State,
    entry: &Entry,
    reading: &mut Reading,
    options: &CheckOptions,
    check: &Check,
) {
    let Some(stored) = guest.last_key(entry.kind).filter(|key| key.is_accepted()) else {
        return;
    };
    let knows_more = knows_more(stored, reading.snapshot.as_deref(), entry);
    let is_of_use = knows_more || reading.age == Age::Stale;
    if !is_of_use || entry.is_rejected || !guest.marks.has_key(entry.digest) {
        return;
    }
    if knows_more {
        *reading = check.reading(entry.kind, stored.snapshot.as_ref());
        // A frequent caller gets a yes from these records, and refreshes in the background. A no needs the Store's
        // answer for this very key.
        let serves_for_yes = options.is_frequent && reading.age != Age::Stale;
        reading.age = if serves_for_yes {
            Age::FreshForYes
        } else {
            Age::Stale
        };
    }
    reading.stale_from = Some(stored.stale_from(options.rules, check.started_at()));
}

/// Whether a guest's `stored` key knows more than the `cached` records of `entry`.
fn knows_more(stored: &LinkedKey, cached: Option<&Snapshot>, entry: &Entry) -> bool {
    let Some(cached) = cached else {
        return true;
    };
    // The cache may have accepted an empty answer that the guest's records would have exposed as a broken link in
    // Partner Center.
    let is_empty = cached.records.is_empty() && !entry.is_guest_settled;
    let is_older = stored.checked_at() > Some(cached.checked_at);
    (is_empty || is_older)
        && RecordsDigest::of(cached.all_records()) != RecordsDigest::of(stored.records())
}
