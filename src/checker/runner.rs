//! Runs one query per key at a time, and takes note of how each ends.

use std::collections::HashMap;
use std::sync::Arc;

use futures_util::FutureExt;
use futures_util::future::{BoxFuture, Shared};
use parking_lot::Mutex;

use super::Reload;
use super::backoff::Backoffs;
use super::breaker::Admission;
use super::cache::{Entry, RecordCache};
use super::health::ApiHealth;
use super::outcome::{Outcome, QueryFailure};
use crate::clock::Clock;
use crate::metrics::Metrics;
use crate::microsoft::{Api, Failure, Fault, Store};
use crate::problem::{Code, Problem};
use crate::store_key::{KeyDigest, KeyKind, StoreKey};
use crate::time::{SECOND, Time};
use crate::verdict::{Rulebook, Snapshot};
use crate::{logging, settings};

/// Queries outlive callers who hang up, so their number needs a bound of its own.
const MOST_RUNNING: usize = 16_384;

/// A query under way. Any number of callers can wait for it.
pub type Query = Shared<BoxFuture<'static, Outcome>>;

pub enum Started {
    Running(Query),
    Ended(Outcome),
}

struct Running {
    number: u64,
    query: Query,
}

pub struct QueryRunner {
    rules: Arc<Rulebook>,
    store: Arc<Store>,
    cache: Arc<RecordCache>,
    clock: Clock,
    metrics: Arc<Metrics>,
    running: Mutex<HashMap<KeyDigest, Running>>,
    backoffs: Backoffs,
    recurrences: ApiHealth,
    collections: ApiHealth,
}

impl QueryRunner {
    pub fn new(
        rules: Arc<Rulebook>,
        store: Arc<Store>,
        cache: Arc<RecordCache>,
        settings: &settings::Cache,
        clock: Clock,
        metrics: Arc<Metrics>,
    ) -> Self {
        Self {
            running: Mutex::default(),
            backoffs: Backoffs::new(settings),
            recurrences: ApiHealth::new(Api::Recurrences, &metrics),
            collections: ApiHealth::new(Api::Collections, &metrics),
            rules,
            store,
            cache,
            clock,
            metrics,
        }
    }

    fn health(&self, kind: KeyKind) -> &ApiHealth {
        match kind {
            KeyKind::Purchase => &self.recurrences,
            KeyKind::Collections => &self.collections,
        }
    }

    /// Whether `reload` calls for a query that begins now, whatever is cached or under way.
    pub fn needs_new_query(&self, digest: &KeyDigest, reload: Reload, now: Time) -> bool {
        match reload {
            Reload::WhenOld => false,
            Reload::Refresh => self.backoffs.may_refresh(digest, now),
            Reload::Always => true,
        }
    }

    pub fn is_running(&self, digest: &KeyDigest) -> bool {
        self.running.lock().contains_key(digest)
    }

    /// Joins the key's query or starts one, unless a back-off, the breaker or a limit forbids it.
    ///
    /// `known_at` is the `asked_at` of the records that the caller has. `charge` is called only for a new query.
    pub fn start(
        self: &Arc<Self>,
        key: StoreKey,
        reload: Reload,
        known_at: Option<Time>,
        charge: &mut dyn FnMut() -> Result<(), Problem>,
    ) -> Started {
        let now = self.clock.now();
        let health = self.health(key.kind);
        let mut running = self.running.lock();
        if let Some(failure) = self.backoffs.current(&key.digest, now) {
            return Started::Ended(Err(failure));
        }

        let needs_new_query = self.needs_new_query(&key.digest, reload, now);
        if !needs_new_query {
            match running.get(&key.digest) {
                Some(_) if health.breaker.is_open() => return breaker_is_open(),
                Some(other) => return Started::Running(other.query.clone()),
                None => {}
            }
            if let Some(snapshot) = self.just_answered(&key, known_at, now) {
                return Started::Ended(Ok(snapshot));
            }
        }

        let admission = health.breaker.admission(now);
        if admission == Admission::Refuse {
            return breaker_is_open();
        }
        if running.len() >= MOST_RUNNING {
            return unavailable("Too many checks are waiting for the Store. Try again shortly.");
        }
        if let Err(problem) = charge() {
            return Started::Ended(Err(problem.into()));
        }
        if needs_new_query && reload == Reload::Refresh {
            self.backoffs.note_refresh(key.digest, now);
        }

        let digest = key.digest;
        let number = health.note_start(now);
        let query = self.spawn(key, number, now);
        running.insert(
            digest,
            Running {
                number,
                query: query.clone(),
            },
        );
        if admission == Admission::Probe {
            breaker_is_open()
        } else {
            Started::Running(query)
        }
    }

    /// The answer of a query that ended after the caller looked at the key's records.
    fn just_answered(
        &self,
        key: &StoreKey,
        known_at: Option<Time>,
        now: Time,
    ) -> Option<Arc<Snapshot>> {
        let entry = self.cache.get(key.expose())?;
        let snapshot = entry.trusted_snapshot()?;
        let is_recent = now.since(snapshot.checked_at) < SECOND;
        let is_news = Some(snapshot.asked_at) > known_at;
        (is_recent && is_news).then(|| Arc::clone(snapshot))
    }

    /// In a task of its own, so that a caller who hangs up does not cancel it.
    fn spawn(self: &Arc<Self>, key: StoreKey, number: u64, now: Time) -> Query {
        let task = logging::spawn(Arc::clone(self).run(key, number, now));
        let outcome = async { task.await.map_err(Problem::internal)? };
        outcome.boxed().shared()
    }

    async fn run(self: Arc<Self>, key: StoreKey, number: u64, asked_at: Time) -> Outcome {
        let answer = self.store.query(&key).await;
        let snapshot = Arc::new(Snapshot {
            asked_at,
            scope: self.rules.scope_of(key.kind.source()),
            ..Snapshot::at(self.clock.now(), answer.records)
        });

        // Locked to the end, so that a caller finds either this query or what it left behind.
        let mut running = self.running.lock();
        if running
            .get(&key.digest)
            .is_some_and(|latest| latest.number == number)
        {
            running.remove(&key.digest);
        }
        let Some(failure) = answer.failure else {
            return self.note_success(&key, number, snapshot);
        };
        let mut failure = self.note_failure(&key, &failure);
        if !snapshot.records.is_empty() {
            failure.partial = Some(snapshot);
        }
        Err(failure)
    }

    fn note_success(&self, key: &StoreKey, number: u64, answer: Arc<Snapshot>) -> Outcome {
        self.health(key.kind).note_success(number);
        self.backoffs.note_success(&key.digest);
        self.count_answer(key.kind, &answer);

        let cached = self
            .cache
            .get(key.expose())
            .and_then(|entry| entry.snapshot);
        let merged = self.merge_answer(key.kind, cached.as_ref(), answer)?;
        self.cache
            .insert(key, Entry::new(key, Some(Arc::clone(&merged))));
        Ok(merged)
    }

    fn note_failure(&self, key: &StoreKey, failure: &Failure) -> QueryFailure {
        let now = self.clock.now();
        let health = self.health(key.kind);
        match failure.fault {
            fault if fault.is_outage() => health.breaker.note_outage(key.digest, now),
            // The API was never reached, so this says nothing of it.
            Fault::Overloaded | Fault::NoToken => {}
            // A refusal is an answer too. Were the breaker left open, this key could take every probe.
            _ => health.breaker.note_answer(),
        }
        if failure.fault == Fault::KeyRejected {
            self.cache.mark_rejected(key);
        }
        self.backoffs.note_failure(key.digest, failure, health, now)
    }

    /// [`Rulebook::merge_answer`], with a vanished purchase counted and logged.
    pub fn merge_answer(
        &self,
        kind: KeyKind,
        held: Option<&Arc<Snapshot>>,
        answer: Arc<Snapshot>,
    ) -> Outcome {
        let merged = self.rules.merge_answer(kind.source(), held, answer);
        if merged.is_err() {
            self.metrics.vanished_answers.inc();
            let api = Api::querying(kind).name();
            tracing::warn!(api, "the Store suddenly lists nothing for a paying user");
        }
        Ok(merged?)
    }

    fn count_answer(&self, kind: KeyKind, answer: &Snapshot) {
        let unreadable = self.rules.unreadable_records(kind.source(), answer);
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

fn breaker_is_open() -> Started {
    unavailable("The Store is failing for many users, so it was not asked. Try again shortly.")
}

fn unavailable(detail: &'static str) -> Started {
    Started::Ended(Err(Code::StoreUnavailable.because(detail).into()))
}
