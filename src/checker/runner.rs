//! Runs one query per key at a time, and takes note of how each ends.

use std::collections::HashMap;
use std::sync::Arc;
use std::time::{Duration, Instant};

use aws_lc_rs::error::Unspecified;
use futures_util::FutureExt;
use futures_util::future::{BoxFuture, Shared};
use parking_lot::Mutex;

use super::backoff::{Backoffs, Cause};
use super::breaker::{Admission, KeyHistory};
use super::cache::{Entry, QuietGuest, RecordCache};
use super::health::ApiHealth;
use super::outcome::{FailureKind, Outcome, QueryFailure};
use super::{CheckOptions, Reload};
use crate::clock::Clock;
use crate::domain::customer::{Mark, QueryAnswer};
use crate::domain::problem::{Code, Problem};
use crate::domain::store_key::{KeyDigest, KeyKind, StoreKey};
use crate::domain::time::{MINUTE, SECOND, Time};
use crate::domain::verdict::{
    Policy, QueryScope, Record, RecordsDigest, Rulebook, Snapshot, Vanished,
};
use crate::microsoft::{Api, Failure, Fault, Store};
use crate::settings::Settings;
use crate::telemetry::logging;
use crate::telemetry::metrics::Metrics;

/// How long a frequent caller leaves a key alone after its query has failed. A query makes up to four attempts, so this
/// keeps the caller within the Store's 100 calls in 5 minutes.
const PAUSE_AFTER_FAILURE: Duration = Duration::from_secs(15);

/// A query under way. Any number of callers can wait for it.
pub type Query = Shared<BoxFuture<'static, Outcome>>;

pub enum Progress {
    /// If the caller stops waiting, the query goes on without them.
    Running(Query),
    Ended(Outcome),
}

struct RunningQuery {
    number: u64,
    scope: QueryScope,
    since: Instant,
    query: Query,
}

/// What was known when a query began.
struct Start {
    rules: Arc<Rulebook>,
    number: u64,
    at: Time,
    stored: Option<RecordsDigest>,
    is_by_key: bool,
    history: KeyHistory,
}

/// Whether a request may go to the Store. Its first new query decides for the rest, since half an answer is seldom of
/// use.
pub enum StoreAccess {
    NotAsked,
    Allowed,
    Refused(Problem),
}

/// Starts and merges queries. It holds what all checks share: the cache, the back-offs and each API's health.
pub struct QueryRunner {
    pub cache: RecordCache,
    pub clock: Clock,
    pub metrics: Arc<Metrics>,
    pub stale_wait: Duration,
    pub deadline: Duration,
    store: Arc<Store>,
    running: Mutex<HashMap<KeyDigest, RunningQuery>>,
    backoffs: Backoffs,
    recurrences: ApiHealth,
    collections: ApiHealth,
}

impl QueryRunner {
    pub fn new(
        settings: &Settings,
        store: Arc<Store>,
        clock: Clock,
        metrics: Arc<Metrics>,
    ) -> Result<Self, Unspecified> {
        let cache = &settings.cache;
        Ok(Self {
            cache: RecordCache::new(cache, clock.clone())?,
            stale_wait: cache.stale_wait,
            deadline: settings.microsoft.deadline,
            running: Mutex::default(),
            backoffs: Backoffs::new(cache),
            recurrences: ApiHealth::new(Api::Recurrences, cache.stale_for, &metrics),
            collections: ApiHealth::new(Api::Collections, cache.stale_for, &metrics),
            store,
            clock,
            metrics,
        })
    }

    pub fn health(&self, kind: KeyKind) -> &ApiHealth {
        match kind {
            KeyKind::Purchase => &self.recurrences,
            KeyKind::Collections => &self.collections,
        }
    }

    /// Whether `reload` calls for a query that begins now, whatever is cached or under way.
    pub fn needs_new_query(&self, digest: &KeyDigest, reload: Reload) -> bool {
        match reload {
            Reload::WhenOld => false,
            Reload::Refresh => self.backoffs.may_refresh(digest, self.clock.instant()),
            Reload::Always => true,
        }
    }

    pub fn is_running(&self, digest: &KeyDigest) -> bool {
        self.running.lock().contains_key(digest)
    }

    /// Whether the key's query has been running for `stale_wait` or longer, or its last one failed in the past 2
    /// minutes.
    pub fn has_stalled(&self, digest: &KeyDigest) -> bool {
        let now = self.clock.instant();
        let since = self.running.lock().get(digest).map(|it| it.since);
        since.is_some_and(|since| now.duration_since(since) >= self.stale_wait)
            || self
                .backoffs
                .failure_within(2 * MINUTE, digest, now)
                .is_some()
    }

    /// Joins the key's query or starts one, unless a back-off, the breaker or a limit forbids it.
    ///
    /// `known_at` is the `asked_at` of the records that the caller has.
    pub fn start(
        self: &Arc<Self>,
        key: &StoreKey,
        options: &CheckOptions,
        known_at: Option<Time>,
        store_access: &mut StoreAccess,
    ) -> Progress {
        let now = self.clock.now();
        let instant = self.clock.instant();
        let health = self.health(key.kind);
        let scope = options.rules.scope_of(key.kind.source());
        let mut running = self.running.lock();
        let needs_new_query = self.needs_new_query(&key.digest, options.reload);
        if let Some((cause, failure)) = self.backoffs.current(&key.digest, instant) {
            let still_applies = match cause {
                Cause::Refused => true,
                Cause::Vanished => !needs_new_query,
                Cause::DistrustedApi => {
                    !needs_new_query && health.empty_answers.are_distrusted(now)
                }
            };
            if still_applies {
                return Progress::Ended(Err(failure));
            }
        }

        if !needs_new_query {
            // A query that began under an earlier catalogue may leave out a product, so it is not joined.
            match running.get(&key.digest).filter(|it| it.scope == scope) {
                Some(_) if health.breaker.is_open() => return breaker_is_open(),
                Some(running) => return Progress::Running(running.query.clone()),
                None => {}
            }
            if let Some(answer) = self.just_answered(key, options, known_at, now) {
                return Progress::Ended(Ok(answer));
            }
        }

        if options.is_frequent
            && let Some(failure) =
                self.backoffs
                    .failure_within(PAUSE_AFTER_FAILURE, &key.digest, instant)
        {
            return Progress::Ended(Err(failure));
        }

        let history = self.backoffs.history(&key.digest);
        let admission = health.breaker.admission(history, instant);
        if admission == Admission::Refuse {
            return breaker_is_open();
        }
        if let StoreAccess::NotAsked = store_access {
            *store_access = match self.admit(key.kind, running.len(), options) {
                Ok(()) => StoreAccess::Allowed,
                Err(problem) => StoreAccess::Refused(problem),
            };
        }
        if let StoreAccess::Refused(problem) = store_access
            && !(problem.code == Code::RateLimited
                && self.take_free_query(key, known_at, options.rules))
        {
            return Progress::Ended(Err(QueryFailure::new(
                FailureKind::NotSent,
                problem.clone(),
            )));
        }
        if needs_new_query && options.reload == Reload::Refresh {
            let requests = options.rules.requests_for(key.kind.source());
            self.backoffs.note_refresh(key.digest, requests, instant);
        }

        let number = health.note_start(history, instant);
        let start = Start {
            rules: Arc::clone(options.rules),
            number,
            at: now,
            stored: options.stored,
            is_by_key: options.is_by_key(),
            history,
        };
        let query = self.spawn(key.clone(), start);
        let started = RunningQuery {
            number,
            scope,
            since: instant,
            query: query.clone(),
        };
        running.insert(key.digest, started);
        if admission == Admission::Probe {
            breaker_is_open()
        } else {
            Progress::Running(query)
        }
    }

    /// Checks that the Store has room for a new query, and only then charges the caller's rate limit.
    fn admit(&self, kind: KeyKind, running: usize, options: &CheckOptions) -> Result<(), Problem> {
        self.store.admit(Api::querying(kind), running)?;
        options.charge.map_or(Ok(()), |charge| charge())
    }

    /// Whether a caller who is over their rate limit may still query this key, because its records are overdue.
    /// Otherwise a player who has been refunded could keep their stale yes by staying over the limit.
    fn take_free_query(&self, key: &StoreKey, known_at: Option<Time>, rules: &Rulebook) -> bool {
        let Policy {
            recheck, stale_for, ..
        } = rules.policy;
        let (now, instant) = (self.clock.now(), self.clock.instant());
        let is_overdue = known_at
            .is_some_and(|at| now.since(at) >= recheck.min(stale_for) || at.is_far_ahead_of(now));
        // A free query is allowed only as often as a refresh, since records stay overdue while the Store fails.
        let is_free = is_overdue && self.backoffs.may_refresh(&key.digest, instant);
        if is_free {
            let requests = rules.requests_for(key.kind.source());
            self.backoffs.note_refresh(key.digest, requests, instant);
        }
        is_free
    }

    /// A cached answer that makes a new query needless: it came after the caller looked at the key's records, or it
    /// could not be saved.
    fn just_answered(
        &self,
        key: &StoreKey,
        options: &CheckOptions,
        known_at: Option<Time>,
        now: Time,
    ) -> Option<QueryAnswer> {
        let entry = self.cache.get(key.expose())?;
        let scope = options.rules.scope_of(key.kind.source());
        let answer = entry
            .trusted_answer()
            .filter(|it| it.snapshot.scope == scope)?;
        let is_unsaved = options.max_age.for_no.is_none()
            && options.stored.is_some()
            && answer.began_after == options.stored
            && known_at < Some(answer.snapshot.asked_at);
        let lasts = if is_unsaved {
            options.rules.empty_ttl_of(key.kind.source())
        } else {
            SECOND
        };
        let is_recent = now.since(answer.snapshot.checked_at) < lasts;
        let is_news = Some(answer.snapshot.asked_at) != known_at;
        (is_recent && is_news).then(|| answer.clone())
    }

    /// Runs the query in a task of its own, so that a caller who hangs up does not cancel it.
    fn spawn(self: &Arc<Self>, key: StoreKey, start: Start) -> Query {
        let task = logging::spawn(Arc::clone(self).run(key, start));
        let outcome = async { task.await.map_err(Problem::internal)? };
        outcome.boxed().shared()
    }

    async fn run(self: Arc<Self>, key: StoreKey, start: Start) -> Outcome {
        let consumables = if start.is_by_key {
            &start.rules.consumables[..]
        } else {
            &[]
        };
        let (answer, consumables) = self.store.query_with(&key, &start.rules, consumables).await;
        let snapshot = Arc::new(Snapshot {
            asked_at: start.at,
            scope: start.rules.scope_of(key.kind.source()),
            ..Snapshot::at(self.clock.now(), answer.records)
        });

        // The lock is held to the end, so that a caller finds either this running query or its result.
        let mut running = self.running.lock();
        if running
            .get(&key.digest)
            .is_some_and(|latest| latest.number == start.number)
        {
            running.remove(&key.digest);
        }
        let Some(failure) = answer.failure else {
            return self.note_success(&key, &start, snapshot, &consumables);
        };
        let mut failure = self.note_failure(&key, &start, &failure);
        if !snapshot.records.is_empty() {
            failure.partial = Some(snapshot);
        }
        if failure.kind != FailureKind::NotSent {
            self.backoffs
                .note_last_failure(key.digest, &failure, self.clock.instant());
        }
        Err(failure)
    }

    fn note_success(
        &self,
        key: &StoreKey,
        start: &Start,
        snapshot: Arc<Snapshot>,
        consumables: &[Record],
    ) -> Outcome {
        let rules = &*start.rules;
        let now = snapshot.checked_at;
        let health = self.health(key.kind);
        health.note_success(start.number);
        self.backoffs.note_success(&key.digest);
        self.count_answer(key.kind, &snapshot, rules);
        let is_empty = snapshot.records.is_empty() && consumables.is_empty();
        if !is_empty {
            health.empty_answers.note_items(now);
        }

        let cached = self
            .cache
            .get(key.expose())
            .unwrap_or_else(|| Entry::new(key));
        if cached.query_number > start.number
            && let Some(newer) = cached.answer.clone()
            && newer.snapshot.scope == snapshot.scope
        {
            return Ok(newer);
        }
        let merged = rules.merge_answer(key.kind.source(), cached.snapshot(), None, snapshot);
        let snapshot = merged.map_err(|vanished| self.note_vanished(key, &vanished, rules))?;
        if is_empty && health.empty_answers.are_distrusted(now) {
            let failure = lists_nothing_for_anyone();
            self.disbelieve(key, Cause::DistrustedApi, &failure, rules);
            return Err(failure);
        }
        let is_configured = |record| rules.is_configured(key.kind.source(), record);
        let owns_something = snapshot.records.iter().any(is_configured);
        let answer = QueryAnswer {
            snapshot,
            began_after: start.stored,
            consumables: Mark::of_consumables(consumables),
        };
        let entry = Entry {
            answer: Some(answer.clone()),
            answered_at: Some(self.clock.instant()),
            query_number: start.number,
            owns_something,
            is_checked_by_key: cached.is_checked_by_key || start.is_by_key,
            guest: cached.guest,
            ..Entry::new(key)
        };
        self.cache.insert(key, entry);
        Ok(answer)
    }

    fn note_failure(&self, key: &StoreKey, start: &Start, failure: &Failure) -> QueryFailure {
        let now = self.clock.instant();
        let health = self.health(key.kind);
        match failure.fault {
            fault if fault.is_outage() => {
                let is_the_keys_own = start.history == KeyHistory::Failing
                    || health.has_succeeded_during(start.number);
                if !is_the_keys_own {
                    health.breaker.note_outage(key.digest, now);
                }
            }
            // The API was never reached, so this says nothing of it.
            Fault::Overloaded | Fault::NoToken => {}
            // A refusal is an answer too. If the breaker stayed open, this key could use up every probe.
            _ => health.breaker.note_answer(),
        }
        if failure.fault == Fault::KeyRejected {
            self.cache.mark_rejected(key);
        }
        self.backoffs.note_failure(key.digest, failure, health, now)
    }

    /// Changes a key's entry in the cache, under the lock that keeps a query from storing its answer meanwhile.
    pub fn update_entry(&self, key: &StoreKey, update: impl FnOnce(&mut Entry)) {
        let _running = self.running.lock();
        let mut entry = self
            .cache
            .get(key.expose())
            .unwrap_or_else(|| Entry::new(key));
        update(&mut entry);
        self.cache.insert(key, entry);
    }

    /// Stores `quiet` in the key's entry, unless the entry's answer or guest has changed since it was `seen`.
    pub fn note_quiet_guest(&self, written: &str, seen: &Entry, quiet: QuietGuest) {
        let _running = self.running.lock();
        let is_the_same =
            |it: &Entry| it.query_number == seen.query_number && it.guest == seen.guest;
        if let Some(mut entry) = self.cache.get(written).filter(is_the_same) {
            entry.quiet_guest = Some(quiet);
            self.cache.insert_as_written(written, entry);
        }
    }

    /// Disbelieves an empty answer that the caller's stored records contradict. The cache has already accepted that
    /// answer, so the key's entry is removed.
    pub fn note_vanished_from_stored(
        &self,
        key: &StoreKey,
        vanished: &Vanished,
        rules: &Rulebook,
    ) -> QueryFailure {
        self.cache.remove(key);
        self.note_vanished(key, vanished, rules)
    }

    fn note_vanished(&self, key: &StoreKey, vanished: &Vanished, rules: &Rulebook) -> QueryFailure {
        let now = self.clock.now();
        self.metrics.vanished_answers.inc();
        let api = Api::querying(key.kind).name();
        tracing::warn!(api, "the Store suddenly lists nothing for a paying user");
        if let Some(purchase_id) = &vanished.purchase_id {
            self.health(key.kind)
                .empty_answers
                .note_vanished(purchase_id, now);
        }
        let failure = QueryFailure::new(FailureKind::EmptyNotBelieved, vanished.problem());
        self.disbelieve(key, Cause::Vanished, &failure, rules);
        failure
    }

    fn disbelieve(&self, key: &StoreKey, cause: Cause, failure: &QueryFailure, rules: &Rulebook) {
        let until = self.clock.instant() + rules.empty_ttl_of(key.kind.source());
        self.backoffs
            .note_disbelieved(key.digest, cause, failure, until);
    }

    fn count_answer(&self, kind: KeyKind, answer: &Snapshot, rules: &Rulebook) {
        let unreadable = rules.unreadable_records(kind.source(), answer);
        self.metrics.unreadable_records.inc_by(unreadable as u64);
        let content = if answer.records.is_empty() {
            "empty"
        } else {
            "items"
        };
        let labels = [("api", Api::querying(kind).name()), ("content", content)];
        self.metrics.store_answers.get_or_create(&labels).inc();
    }
}

fn lists_nothing_for_anyone() -> QueryFailure {
    let detail = "The Store lists nothing for anyone, paying users included, which points to a broken link in \
                  Partner Center. Try again later; `entitled doctor` lists the causes.";
    QueryFailure::new(
        FailureKind::EmptyNotBelieved,
        Code::StoreUnavailable.because(detail),
    )
}

fn breaker_is_open() -> Progress {
    let detail = "The Store is failing for many users, so it was not asked. Try again shortly.";
    Progress::Ended(Err(Code::StoreUnavailable.because(detail).into()))
}
