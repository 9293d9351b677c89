//! One query per key at a time, and what is remembered of how it ended.

use std::collections::HashMap;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};
use std::time::Duration;

use aws_lc_rs::error::Unspecified;
use futures_util::FutureExt;
use futures_util::future::{BoxFuture, Shared};
use moka::policy::EvictionPolicy;
use moka::sync::Cache;
use parking_lot::Mutex;

use super::Reload;
use super::breaker::{Admission, Breaker};
use super::cache::{self, Entry, RecordCache};
use crate::clock::Clock;
use crate::logging;
use crate::metrics::Metrics;
use crate::microsoft::{Failure, Fault, KeyDigest, KeyKind, Store, StoreKey};
use crate::problem::{Code, Problem};
use crate::settings;
use crate::time::{HOUR, MINUTE, SECOND, Time};
use crate::verdict::{Rulebook, Snapshot};

pub const REFRESH_EVERY: Duration = Duration::from_secs(5);
/// Loads outlive callers who hang up, so their number needs a bound of its own.
const MOST_LOADS: usize = 16_384;

pub type Outcome = Result<Arc<Snapshot>, Setback>;
pub type Load = Shared<BoxFuture<'static, Outcome>>;

#[derive(Clone)]
pub struct Setback {
    pub problem: Problem,
    pub partial: Option<Arc<Snapshot>>,
    /// The Store disowned the key, so its old records give no stale yes.
    pub disowned: bool,
}

impl From<Problem> for Setback {
    fn from(problem: Problem) -> Self {
        Self {
            problem,
            partial: None,
            disowned: false,
        }
    }
}

pub enum Start {
    Running(Load),
    Done(Outcome),
}

/// What is held against a key.
#[derive(Clone)]
struct Hold {
    setback: Setback,
    /// The Store is not asked about the key before this.
    until: Time,
    /// The number of the API's latest query when the key first met a 401 that blamed nobody.
    unauthorized_at: Option<u64>,
}

/// The state of one of the two query APIs.
struct Health {
    breaker: Breaker,
    queries: AtomicU64,
    /// The number of the latest query that succeeded.
    accepted: AtomicU64,
}

pub struct Loader {
    pub cache: RecordCache,
    rules: Arc<Rulebook>,
    store: Arc<Store>,
    clock: Clock,
    metrics: Arc<Metrics>,
    running: Mutex<HashMap<KeyDigest, (u64, Load)>>,
    holds: Cache<KeyDigest, Hold>,
    refreshed: Cache<KeyDigest, Time>,
    recurrences: Health,
    collections: Health,
}

impl Loader {
    pub fn new(
        rules: Arc<Rulebook>,
        store: Arc<Store>,
        settings: &settings::Cache,
        clock: Clock,
        metrics: Arc<Metrics>,
    ) -> Result<Self, Unspecified> {
        fn notes<V: Clone + Send + Sync + 'static>(
            settings: &settings::Cache,
            life: Duration,
        ) -> Cache<KeyDigest, V> {
            let entries = cache::share(settings) / (2 * cache::ENTRY_OVERHEAD as u64);
            Cache::builder()
                .max_capacity(entries)
                .eviction_policy(EvictionPolicy::lru())
                .time_to_live(life)
                .build()
        }
        let [recurrences, collections] = KeyKind::ALL.map(KeyKind::api).map(|api| Health {
            breaker: Breaker::new(
                api,
                metrics
                    .breaker_open
                    .get_or_create_owned(&[("api", api.name())]),
            ),
            queries: AtomicU64::new(0),
            accepted: AtomicU64::new(0),
        });
        let cache = RecordCache::new(settings)?;
        let holds = notes(settings, HOUR);
        let refreshed = notes(settings, REFRESH_EVERY);
        Ok(Self {
            cache,
            rules,
            store,
            clock,
            metrics,
            running: Mutex::default(),
            holds,
            refreshed,
            recurrences,
            collections,
        })
    }

    fn health(&self, kind: KeyKind) -> &Health {
        match kind {
            KeyKind::Purchase => &self.recurrences,
            KeyKind::Collections => &self.collections,
        }
    }

    /// Whether `reload` calls for a query that begins now, whatever is cached or under way.
    pub fn must_query(&self, digest: &KeyDigest, reload: Reload, now: Time) -> bool {
        match reload {
            Reload::WhenOld => false,
            Reload::Refresh => self
                .refreshed
                .get(digest)
                .is_none_or(|at| now.since(at) >= REFRESH_EVERY),
            Reload::Always => true,
        }
    }

    pub fn is_running(&self, digest: &KeyDigest) -> bool {
        self.running.lock().contains_key(digest)
    }

    /// Joins the key's query or starts one, unless something forbids it. `pay` is called only for a new query.
    /// `known_at` is the `asked_at` of the records that the caller has.
    pub fn start(
        self: &Arc<Self>,
        key: StoreKey,
        reload: Reload,
        known_at: Option<Time>,
        pay: &mut dyn FnMut() -> Result<(), Problem>,
    ) -> Start {
        let now = self.clock.now();
        let health = self.health(key.kind);
        let unavailable = |detail| Start::Done(Err(Code::StoreUnavailable.because(detail).into()));
        let down = || {
            unavailable(
                "The Store is failing for many users, so it was not asked. Try again shortly.",
            )
        };

        let mut running = self.running.lock();
        if let Some(Hold {
            mut setback, until, ..
        }) = self.holds.get(&key.digest).filter(|hold| now < hold.until)
        {
            setback.problem.retry_after = setback.problem.retry_after.map(|_| until.since(now));
            return Start::Done(Err(setback));
        }
        let must_query = self.must_query(&key.digest, reload, now);
        if !must_query {
            if let Some((_, load)) = running.get(&key.digest) {
                return if health.breaker.is_open() {
                    down()
                } else {
                    Start::Running(load.clone())
                };
            }
            // A load may have ended since the caller looked in the cache.
            if let Some(Entry {
                snapshot: Some(snapshot),
                doubted: false,
                ..
            }) = self.cache.get(key.expose())
                && now.since(snapshot.checked_at) < SECOND
                && Some(snapshot.asked_at) > known_at
            {
                return Start::Done(Ok(snapshot));
            }
        }
        let admission = health.breaker.admission(now);
        if admission == Admission::Refuse {
            return down();
        }
        if running.len() >= MOST_LOADS {
            return unavailable("Too many checks are waiting for the Store. Try again shortly.");
        }
        if let Err(problem) = pay() {
            return Start::Done(Err(problem.into()));
        }
        if must_query && reload == Reload::Refresh {
            self.refreshed.insert(key.digest, now);
        }
        health.breaker.note_query(now);
        let number = health.queries.fetch_add(1, Ordering::Relaxed) + 1;
        let digest = key.digest;
        // In a task of its own, so that a caller who hangs up does not cancel it.
        let task = logging::spawn(Arc::clone(self).run(key, number, now));
        let load = task
            .map(|ended| ended.unwrap_or_else(|error| Err(Problem::internal(error).into())))
            .boxed()
            .shared();
        running.insert(digest, (number, load.clone()));
        if admission == Admission::Probe {
            down()
        } else {
            Start::Running(load)
        }
    }

    async fn run(self: Arc<Self>, key: StoreKey, number: u64, asked_at: Time) -> Outcome {
        let answer = self.store.query(&key).await;
        let snapshot = Snapshot {
            asked_at,
            scope: self.store.scope(key.kind),
            ..Snapshot::at(self.clock.now(), answer.records)
        };
        // Under the lock, so that a caller finds either this load or what it left behind.
        let mut running = self.running.lock();
        if running
            .get(&key.digest)
            .is_some_and(|&(latest, _)| latest == number)
        {
            running.remove(&key.digest);
        }
        match answer.failure {
            None => self.keep(&key, number, snapshot),
            Some(failure) => {
                let partial = (!snapshot.records.is_empty()).then(|| Arc::new(snapshot));
                Err(Setback {
                    partial,
                    ..self.hold(&key, &failure)
                })
            }
        }
    }

    fn keep(&self, key: &StoreKey, number: u64, snapshot: Snapshot) -> Outcome {
        let health = self.health(key.kind);
        let source = key.kind.source();
        health.breaker.note_answer();
        health.accepted.fetch_max(number, Ordering::Relaxed);
        if self.holds.contains_key(&key.digest) {
            self.holds.invalidate(&key.digest);
        }
        self.metrics
            .unreadable_records
            .inc_by(self.rules.unreadable_records(source, &snapshot) as u64);
        self.count_answer(
            key.kind,
            if snapshot.records.is_empty() {
                "empty"
            } else {
                "items"
            },
        );

        let held = self
            .cache
            .get(key.expose())
            .and_then(|entry| entry.snapshot);
        let snapshot = self.succeed(key.kind, held.as_ref(), Arc::new(snapshot))?;
        self.remember(key, Entry::new(key, Some(Arc::clone(&snapshot))));
        Ok(snapshot)
    }

    /// [`Rulebook::succeed`], with a vanished purchase counted.
    pub fn succeed(
        &self,
        kind: KeyKind,
        held: Option<&Arc<Snapshot>>,
        next: Arc<Snapshot>,
    ) -> Result<Arc<Snapshot>, Problem> {
        self.rules
            .succeed(kind.source(), held, next)
            .inspect_err(|_| {
                self.metrics.vanished_answers.inc();
                tracing::warn!(
                    api = kind.api().name(),
                    "the Store suddenly lists nothing for a paying user"
                );
            })
    }

    fn count_answer(&self, kind: KeyKind, content: &'static str) {
        self.metrics
            .store_answers
            .get_or_create(&[("api", kind.api().name()), ("content", content)])
            .inc();
    }

    fn remember(&self, key: &StoreKey, entry: Entry) {
        let mut records = entry.snapshot.iter().flat_map(|snapshot| &snapshot.records);
        let owns_something = records.any(|record| self.rules.heeds(entry.kind.source(), record));
        self.cache.insert(key, entry, owns_something);
    }

    fn hold(&self, key: &StoreKey, failure: &Failure) -> Setback {
        let health = self.health(key.kind);
        let now = self.clock.now();
        let mut hold = Hold {
            setback: failure.problem().into(),
            until: now,
            unauthorized_at: None,
        };
        match failure.fault {
            Fault::Throttled(wait) => hold.until = now + wait,
            Fault::KeyRejected => {
                hold.until = now + MINUTE;
                hold.setback.disowned = true;
                if let Some(entry) = self.cache.get(key.expose()) {
                    self.remember(
                        key,
                        Entry {
                            doubted: true,
                            ..entry
                        },
                    );
                }
            }
            // Our token works if the API has since taken it with another key. Only then is this key to blame.
            Fault::Unauthorized => {
                let first = self
                    .holds
                    .get(&key.digest)
                    .and_then(|earlier| earlier.unauthorized_at);
                let first = first.unwrap_or_else(|| health.queries.load(Ordering::Relaxed));
                if health.accepted.load(Ordering::Relaxed) > first {
                    let rejection = Failure {
                        fault: Fault::KeyRejected,
                        ..failure.clone()
                    };
                    hold.until = now + MINUTE;
                    hold.setback = rejection.problem().into();
                }
                hold.unauthorized_at = Some(first);
            }
            // It did answer. Were the breaker left open, this key could take every probe.
            Fault::Refused(_) | Fault::InvalidReply => {
                health.breaker.note_answer();
                return hold.setback;
            }
            fault => {
                if fault.is_outage() {
                    health.breaker.note_outage(key.digest, now);
                }
                return hold.setback;
            }
        }
        health.breaker.note_answer();
        self.holds.insert(key.digest, hold.clone());
        hold.setback
    }
}
