//! Applies the Store's answers to a customer's stored records.
//!
//! Two replicas may query one key at once, and their clocks cannot say which answer is the newer. An answer is
//! certainly newer if the stored records have not changed since its query began. If they have, and it differs from
//! them, the stored records stay and the Store is asked again: that query begins after both.

use std::sync::Arc;
use std::time::Duration;

use super::{LinkedKey, Mark, State, purchase_name};
use crate::domain::problem::Code;
use crate::domain::store_key::KeyDigest;
use crate::domain::time::{DAY, Moment, Time};
use crate::domain::verdict::{Record, RecordsDigest, Rulebook, Snapshot};

/// A key is dead once the Store has done nothing but reject it for this long.
pub const REJECTED_FOR: Duration = DAY;

#[derive(Clone)]
pub struct QueryAnswer {
    pub snapshot: Arc<Snapshot>,
    /// The digest of the customer's stored records when the query began. `None` if the query was not for a customer.
    pub began_after: Option<RecordsDigest>,
    /// The purchases among `consumables.products`. They bear on no verdict, and only a check by key asks for them.
    pub consumables: Vec<Mark>,
}

/// How one key's query ended.
pub struct QueryResult {
    pub digest: KeyDigest,
    /// The `asked_at` of the records that the caller had.
    pub known_at: Option<Time>,
    pub outcome: Result<QueryAnswer, Code>,
}

/// The outcome of applying a change. If the change has several parts, the greatest of their outcomes counts.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
#[must_use]
pub(super) enum Applied {
    /// There was nothing to do, so nothing is written.
    Needless,
    /// A grant's notice has changed nothing, but its version must be kept.
    OnlyVersion,
    /// The change is applied, and needs no further query.
    Settled,
    /// An answer disagrees with stored records that may be newer. The rest of the change is written.
    NeedsRequery,
    /// An answer disagrees as in `NeedsRequery`, but nothing is written and the caller starts again.
    StartOver,
}

impl LinkedKey {
    /// Applies `answer` to this key. `stored` is the digest of all the customer's records before this change's answers.
    pub(super) fn apply_answer(
        &mut self,
        answer: &QueryAnswer,
        stored: RecordsDigest,
        rules: &Rulebook,
        now: Time,
    ) -> Applied {
        // The query began under an earlier catalogue, and may have left out a product that the stored records show.
        if answer.snapshot.scope != rules.scope_of(self.kind.source()) && self.answers_for(rules) {
            return Applied::Settled;
        }
        let stale_from = self.stale_from(rules, now);
        let held = self.snapshot_in(answer.snapshot.scope.realm);
        let new = Arc::clone(&answer.snapshot);
        let merged = rules.merge_answer(self.kind.source(), held, Some(stale_from), new);
        if answer.began_after != Some(stored)
            && let Some(held) = held
        {
            let agrees = merged.as_ref().is_ok_and(|merged| {
                RecordsDigest::of(&merged.records) == RecordsDigest::of(&held.records)
            });
            if !agrees {
                return Applied::NeedsRequery;
            }
        }
        match merged {
            Ok(merged) => {
                self.snapshot = Some(merged);
                self.failing_since = None;
                self.rejected_since = None;
                self.unreadable_since = self
                    .has_unreadable_records(rules)
                    .then_some(stale_from.whole_seconds());
            }
            Err(vanished) => self.note_failure(vanished.problem().code, now),
        }
        Applied::Settled
    }

    /// Notes a failed query, unless the key has been answered since. `known_at` is as in [`QueryResult`].
    fn apply_failure(&mut self, code: Code, known_at: Option<Time>, rules: &Rulebook, now: Time) {
        let held = self.snapshot_in(rules.scope.realm);
        let has_been_answered_since = held.map(|held| held.asked_at) != known_at;
        if !has_been_answered_since {
            self.note_failure(code, now);
        }
    }

    /// The key's records, if they are of the app and sandbox that `realm` stands for.
    pub(super) fn snapshot_in(&self, realm: u32) -> Option<&Arc<Snapshot>> {
        self.snapshot.as_ref().filter(|it| it.scope.realm == realm)
    }

    pub(super) fn note_failure(&mut self, code: Code, now: Time) {
        let this_second = now.whole_seconds();
        // A date that is still to come was written by a clock that has been set back since.
        let since = self.failing_since.unwrap_or(this_second);
        self.failing_since = Some(since.min(this_second));
        if code != Code::KeyRejected {
            self.rejected_since = None;
            return;
        }
        let rejected_since = *self.rejected_since.get_or_insert(this_second);
        if now.since(rejected_since) >= REJECTED_FOR {
            self.dies_at = self.dies_at.min(this_second);
        }
    }
}

impl State {
    /// Applies each query's result to its key. A result is skipped if its key has been removed since.
    pub(super) fn apply_results(
        &mut self,
        results: &[QueryResult],
        rules: &Rulebook,
        now: Time,
    ) -> Applied {
        let mut applied = Applied::Settled;
        let stored = self.records_digest();
        for result in results {
            let Some(key) = self.key_mut(result.digest) else {
                continue;
            };
            match &result.outcome {
                Ok(answer) => applied = applied.max(key.apply_answer(answer, stored, rules, now)),
                Err(code) => key.apply_failure(*code, result.known_at, rules, now),
            }
        }
        // Have a job query again, in case the caller cannot.
        if applied == Applied::NeedsRequery {
            self.requery(now);
        }
        applied
    }

    pub fn records_digest(&self) -> RecordsDigest {
        let snapshots = self.keys().filter_map(|key| key.snapshot.as_deref());
        RecordsDigest::of(snapshots.flat_map(|snapshot| &snapshot.records))
    }

    /// Has a job query every key, and again a little later.
    pub fn requery(&mut self, now: Time) {
        // Date the request after every stored query, even one that a replica with a faster clock dated.
        let snapshots = self.keys().filter_map(|key| key.snapshot.as_ref());
        let after_each = snapshots.map(|snapshot| snapshot.asked_at + Duration::from_millis(1));
        self.requery_at = Some(Moment(after_each.fold(now, Time::max)));
    }

    /// Puts the Store's reply to a change in place of the old record, in case the next query fails.
    pub fn replace_record(&mut self, changed: &Record) {
        let name_of = |record: &Record| record.purchase_id.as_deref().map(purchase_name);
        let is_old = |record: &Record| name_of(record) == name_of(changed);
        for snapshot in self.keys_mut().filter_map(|key| key.snapshot.as_mut()) {
            if snapshot.records.iter().any(is_old) {
                let records = snapshot.records.iter();
                let updated = records.map(|record| if is_old(record) { changed } else { record });
                let updated = updated.cloned().collect();
                Arc::make_mut(snapshot).records = updated;
            }
        }
    }
}
