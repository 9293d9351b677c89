//! One caller's question: what is known of each key, the wait for the Store, and what to fall back on.

use std::collections::BTreeSet;
use std::pin::pin;
use std::sync::Arc;
use std::time::Duration;

use futures_util::stream::FuturesUnordered;
use futures_util::{FutureExt, StreamExt};
use smol_str::SmolStr;
use tokio::time::sleep_until;

use super::due::{NeededKey, due_keys};
use super::outcome::{FailureKind, Outcome, QueryFailure};
use super::runner::{Progress, Query, QueryRunner, StoreAccess};
use super::{CheckOptions, Reload};
use crate::domain::customer::{LinkedKey, QueryAnswer, QueryResult, State};
use crate::domain::problem::{Code, Problem};
use crate::domain::store_key::{KeyDigest, KeyKind, StoreKey};
use crate::domain::time::Time;
use crate::domain::verdict::{
    Age, Decisions, Entitlement, Evidence, Reading, Record, Rulebook, Snapshot, Source, Vanished,
};
use crate::telemetry::request::{self, Backend};

/// How long a caller waits past the deadline, so that a query which times out can still report why it failed.
const DEADLINE_SLACK: Duration = Duration::from_millis(100);

struct CheckedKey {
    digest: KeyDigest,
    /// The `asked_at` of the records that the caller had.
    known_at: Option<Time>,
    /// The state of the key's query. `None` until the key is queried.
    progress: Option<Progress>,
    /// The key's index in [`Check::readings`].
    index: usize,
}

impl CheckedKey {
    fn running(&self) -> Option<&Query> {
        match &self.progress {
            Some(Progress::Running(query)) => Some(query),
            _ => None,
        }
    }

    fn outcome(&self) -> Option<&Outcome> {
        match &self.progress {
            Some(Progress::Ended(outcome)) => Some(outcome),
            _ => None,
        }
    }
}

/// One caller's question about entitlements. To use it, add the keys, query those that are due, then decide.
pub struct Check<'a> {
    runner: &'a Arc<QueryRunner>,
    options: CheckOptions<'a>,
    started_at: Time,
    /// Purchases that other customers hold.
    claimed: BTreeSet<SmolStr>,
    keys: Vec<CheckedKey>,
    /// One reading for each key, plus the readings that need no query.
    readings: Vec<Reading>,
}

impl<'a> Check<'a> {
    pub(super) fn new(runner: &'a Arc<QueryRunner>, options: CheckOptions<'a>) -> Self {
        Self {
            runner,
            options,
            started_at: runner.clock.now(),
            claimed: BTreeSet::new(),
            keys: Vec::new(),
            readings: Vec::new(),
        }
    }

    pub fn started_at(&self) -> Time {
        self.started_at
    }

    pub fn set_held_by_others(&mut self, purchases: BTreeSet<SmolStr>) {
        self.claimed = purchases;
    }

    /// Picks the keys to query in a customer's check: those that are due and that `is_wanted` accepts. It also counts
    /// the cache's hits and misses.
    pub fn pick_for(
        &mut self,
        state: &State,
        is_wanted: impl Fn(&LinkedKey) -> bool,
    ) -> Vec<KeyDigest> {
        self.options.stored = Some(state.records_digest());
        let mut due = self.due_keys();
        due.retain(|&digest| state.key(digest).is_some_and(&is_wanted));
        self.count_cache_use(&due);
        due
    }

    /// Adds a reading that needs no query, such as a missing key, a dead key, or grants.
    pub fn add_reading(&mut self, reading: Reading) {
        self.readings.push(reading);
    }

    /// Replaces the check's grants with a guest's. Call it after the keys have been added.
    pub fn set_grants(&mut self, grants: Option<Reading>) {
        self.readings
            .retain(|reading| reading.source != Source::Grant);
        self.readings.extend(grants);
    }

    /// Makes a reading of `snapshot`, whose age is judged by this caller's options.
    pub fn reading(&self, kind: KeyKind, snapshot: Option<&Arc<Snapshot>>) -> Reading {
        let (rules, max_age) = (self.options.rules, self.options.max_age);
        rules.reading(kind.source(), snapshot, max_age, self.started_at)
    }

    /// Adds a key, with what is known of it.
    pub fn add_key(&mut self, digest: KeyDigest, reading: Reading) {
        self.keys.push(CheckedKey {
            digest,
            known_at: reading.snapshot.as_ref().map(|snapshot| snapshot.asked_at),
            progress: None,
            index: self.readings.len(),
        });
        self.readings.push(reading);
    }

    /// The keys that the Store must be asked about.
    pub fn due_keys(&self) -> Vec<KeyDigest> {
        let evidence = self.evidence_at(self.started_at);
        due_keys(self.needed_keys(), &evidence, &self.options, self.runner)
    }

    /// Counts the `due` keys as misses of the cache, and the other needed ones as hits.
    pub fn count_cache_use(&self, due: &[KeyDigest]) {
        let metrics = &self.runner.metrics;
        let hits = self.needed_keys().count().saturating_sub(due.len());
        metrics.cache_misses.inc_by(due.len() as u64);
        metrics.cache_hits.inc_by(hits as u64);
    }

    /// Queries `keys` side by side, and waits as the options say.
    pub async fn query(&mut self, keys: &[StoreKey]) {
        let granted_before = self.granted();
        self.start_queries(keys);
        self.wait(keys, &granted_before).await;
    }

    /// Starts the queries, for a caller who does not know yet which of them to wait for.
    pub fn start_queries(&mut self, keys: &[StoreKey]) {
        let mut store_access = StoreAccess::NotAsked;
        for key in keys {
            let known_at = self.key(key.digest).and_then(|checked| checked.known_at);
            let progress = self
                .runner
                .start(key, &self.options, known_at, &mut store_access);
            self.note_progress(key, progress);
        }
    }

    pub async fn wait_for(&mut self, keys: &[StoreKey]) {
        self.wait(keys, &[]).await;
    }

    /// Waits for the queries of `keys` until the deadline, or until the caller may leave early. `granted_before` has
    /// the entitlements that had a yes before the queries began.
    async fn wait(&mut self, keys: &[StoreKey], granted_before: &[&Entitlement]) {
        let mut running = FuturesUnordered::new();
        for key in keys {
            if let Some(query) = self.key(key.digest).and_then(CheckedKey::running) {
                running.push(query.clone().map(move |outcome| (key, outcome)));
            }
        }
        let _waiting = request::waiting_for(Backend::Store);
        let asked_at = self.options.asked_at;
        let mut stale_wait = pin!(sleep_until(asked_at + self.runner.stale_wait));
        let deadline = asked_at + self.runner.deadline + DEADLINE_SLACK;
        let mut deadline = pin!(sleep_until(deadline));
        let may_leave_early = self.options.may_leave_early;
        let has_stalled = |key: &StoreKey| self.runner.has_stalled(&key.digest);
        let mut has_waited_enough = may_leave_early
            && self.options.is_frequent
            && keys
                .iter()
                .filter(|key| self.is_running(key))
                .all(has_stalled);
        while !running.is_empty() {
            if has_waited_enough && self.may_stop_waiting(granted_before) {
                return;
            }
            tokio::select! {
                biased;
                Some((key, outcome)) = running.next() => self.note_progress(key, Progress::Ended(outcome)),
                () = &mut stale_wait, if may_leave_early && !has_waited_enough => has_waited_enough = true,
                () = &mut deadline => return self.give_up_waiting(),
            }
        }
    }

    fn is_running(&self, key: &StoreKey) -> bool {
        self.key(key.digest).and_then(CheckedKey::running).is_some()
    }

    fn give_up_waiting(&mut self) {
        for key in &self.keys {
            if key.running().is_some()
                && let Some(reading) = self.readings.get_mut(key.index)
            {
                apply_failure(reading, &Reading::late().into(), self.options.reload);
            }
        }
    }

    fn key(&self, digest: KeyDigest) -> Option<&CheckedKey> {
        self.keys.iter().find(|key| key.digest == digest)
    }

    /// Stores the state of the key's query. If the query has ended, its outcome updates the key's reading.
    fn note_progress(&mut self, key: &StoreKey, mut progress: Progress) {
        let Some(checked) = self.keys.iter_mut().find(|it| it.digest == key.digest) else {
            return;
        };
        if let Progress::Ended(outcome) = &mut progress
            && let Some(reading) = self.readings.get_mut(checked.index)
        {
            if let Ok(answer) = outcome
                && let Err(vanished) = apply_answer(reading, answer, self.options.rules)
            {
                *outcome =
                    Err(self
                        .runner
                        .note_vanished_from_stored(key, &vanished, self.options.rules));
            }
            if let Err(failure) = outcome {
                apply_failure(reading, failure, self.options.reload);
            }
        }
        checked.progress = Some(progress);
    }

    /// Whether a caller who has waited `stale_wait` is better served by an answer now.
    fn may_stop_waiting(&self, granted_before: &[&Entitlement]) -> bool {
        let evidence = self.evidence();
        let an_earlier_yes_still_holds = granted_before
            .iter()
            .any(|it| self.is_waiting_for(it) && evidence.grants(it));
        let mut pending = self.options.entitlements.iter();
        let all_pending_are_granted =
            pending.all(|it| !self.is_waiting_for(it) || evidence.grants(it));
        // With no purchase at hand, a key that no wanted entitlement needs may yet lead to a guest.
        let may_show_the_guest = self.options.is_by_key() && self.records().next().is_none();
        an_earlier_yes_still_holds || (all_pending_are_granted && !may_show_the_guest)
    }

    fn is_waiting_for(&self, entitlement: &Entitlement) -> bool {
        self.keys_with_readings()
            .filter(|(key, _)| key.running().is_some())
            .any(|(_, reading)| entitlement.uses(reading.source))
    }

    fn granted(&self) -> Vec<&'a Entitlement> {
        let evidence = self.evidence();
        let wanted = self.options.entitlements.iter();
        wanted.filter(|it| evidence.grants(it)).collect()
    }

    /// The results of the queries that ended while the caller waited.
    pub fn results(&self) -> Vec<QueryResult> {
        let result = |key: &CheckedKey| match key.outcome()? {
            Err(failure) if failure.kind == FailureKind::NotSent => None,
            outcome => Some(result_of(key.digest, key.known_at, outcome)),
        };
        self.keys.iter().filter_map(result).collect()
    }

    /// The future results of the queries that are still running, which the caller did not wait for.
    pub fn late_results(&self) -> Vec<impl Future<Output = QueryResult> + use<>> {
        let result = |key: &CheckedKey| {
            let (digest, known_at) = (key.digest, key.known_at);
            let query = key.running()?.clone();
            Some(query.map(move |outcome| result_of(digest, known_at, &outcome)))
        };
        self.keys.iter().filter_map(result).collect()
    }

    /// The Store's complete and fresh answer for a key, from a query or from the cache. `None` if the Store accepted
    /// the key, but its empty answer is not believed.
    pub fn answer_to(&self, digest: KeyDigest) -> Result<Option<QueryAnswer>, Problem> {
        let found = self
            .keys_with_readings()
            .find(|(key, _)| key.digest == digest);
        let (key, reading) = found.ok_or_else(|| Problem::internal("a key was not looked at"))?;
        let queried = match key.outcome() {
            Some(Err(failure)) if failure.kind == FailureKind::EmptyNotBelieved => return Ok(None),
            outcome => outcome.and_then(|it| it.as_ref().ok()),
        };
        Ok(Some(QueryAnswer {
            snapshot: reading.complete()?,
            began_after: queried.and_then(|answer| answer.began_after),
            consumables: Vec::new(),
        }))
    }

    pub(super) fn outcome_of(&self, digest: KeyDigest) -> Option<&Outcome> {
        self.key(digest)?.outcome()
    }

    /// Why some needed key has no fresh answer, or `None` if all have one. A kind of key that the caller chose not to
    /// send does not count.
    pub fn why_unanswered(&self) -> Option<Problem> {
        let is_left_out = |reading: &Reading| {
            reading
                .failure
                .as_ref()
                .is_some_and(|it| it.code == Code::KeyMissing)
        };
        let reading = self.readings.iter().find(|reading| {
            let is_of_a_key = reading.source != Source::Grant && !is_left_out(reading);
            is_of_a_key && self.options.needs(reading.source) && reading.age == Age::Stale
        })?;
        Some(reading.failure.clone().unwrap_or_else(Reading::late))
    }

    fn keys_with_readings(&self) -> impl Iterator<Item = (&CheckedKey, &Reading)> + Clone {
        self.keys
            .iter()
            .filter_map(|key| Some((key, self.readings.get(key.index)?)))
    }

    fn needed_keys(&self) -> impl Iterator<Item = NeededKey> + Clone {
        self.keys_with_readings()
            .filter(|(_, reading)| self.options.needs(reading.source))
            .map(|(key, reading)| NeededKey {
                digest: key.digest,
                source: reading.source,
                age: reading.age,
            })
    }

    /// Every record at hand.
    pub fn records(&self) -> impl Iterator<Item = &Record> {
        let readings = self.readings.iter();
        let answers = readings.flat_map(|it| it.snapshot.iter().chain(&it.partial));
        answers.flat_map(|answer| answer.all_records())
    }

    pub fn evidence(&self) -> Evidence<'_> {
        self.evidence_at(self.runner.clock.now())
    }

    fn evidence_at(&self, now: Time) -> Evidence<'_> {
        Evidence {
            readings: &self.readings,
            claimed: &self.claimed,
            policy: &self.options.rules.policy,
            now,
        }
    }

    /// The decision on each wanted entitlement.
    pub fn decide(&self) -> Decisions<'a> {
        let evidence = self.evidence();
        let wanted = self.options.entitlements.iter();
        wanted.map(|it| (it, evidence.decide(it))).collect()
    }
}

fn result_of(digest: KeyDigest, known_at: Option<Time>, outcome: &Outcome) -> QueryResult {
    let outcome = outcome.clone().map_err(|failure| failure.problem.code);
    QueryResult {
        digest,
        known_at,
        outcome,
    }
}

/// Merges `answer` into `reading`. The cache's merge is not enough: `reading` may have stored records that the cache
/// has never seen.
fn apply_answer(
    reading: &mut Reading,
    answer: &QueryAnswer,
    rules: &Rulebook,
) -> Result<(), Vanished> {
    let Reading {
        source, stale_from, ..
    } = *reading;
    let held = reading.snapshot.as_ref();
    let merged = rules.merge_answer(source, held, stale_from, answer.snapshot.clone())?;
    *reading = Reading::fresh(source, merged);
    reading.stale_from = stale_from;
    Ok(())
}

fn apply_failure(reading: &mut Reading, failure: &QueryFailure, reload: Reload) {
    if failure.kind == FailureKind::KeyRejected {
        *reading = Reading::failed(reading.source, failure.problem.clone());
        return;
    }
    reading.failure = Some(failure.problem.clone());
    reading.partial = failure.partial.clone();
    // The caller asked for a reload, so a yes from the old records is marked stale.
    if reload != Reload::WhenOld {
        reading.age = Age::Stale;
    }
}
