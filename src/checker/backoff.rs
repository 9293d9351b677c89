//! Keys that the Store is not asked about for a while: after a 429, a rejection, an empty answer that was not
//! believed, or a refresh.

use std::time::{Duration, Instant};

use moka::policy::EvictionPolicy;
use moka::sync::Cache;

use super::breaker::KeyHistory;
use super::cache::ENTRY_OVERHEAD;
use super::health::ApiHealth;
use super::outcome::{FailureKind, QueryFailure};
use crate::domain::store_key::KeyDigest;
use crate::domain::time::{HOUR, MINUTE};
use crate::microsoft::{Failure, Fault};
use crate::settings;

/// The shortest time between two refreshes of a key, for each request that its query takes.
const REFRESH_EVERY: Duration = Duration::from_secs(5);

/// What each key's recent queries mean for its next one.
pub struct Backoffs {
    /// The keys that are backing off, or that recently were.
    failed: Cache<KeyDigest, Backoff>,
    next_refresh_at: Cache<KeyDigest, Instant>,
    /// The keys that have met an outage, and have not succeeded since.
    failing: Cache<KeyDigest, ()>,
    /// How and when each key's last query failed, whatever the cause.
    last_failure: Cache<KeyDigest, (QueryFailure, Instant)>,
}

/// Why a key is backing off.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Cause {
    /// The Store refused the key's query: it throttled it, rejected the key, or answered 401.
    Refused,
    /// The Store suddenly lists none of the key's purchases.
    Vanished,
    /// The key's answer was empty, at a time when no empty answer from its API was believed.
    DistrustedApi,
}

#[derive(Clone)]
struct Backoff {
    /// The failure that callers get until the back-off ends.
    failure: QueryFailure,
    until: Instant,
    cause: Cause,
    /// The number of the API's latest query when this key first got a 401 that blamed neither the key nor our token.
    first_unauthorized: Option<u64>,
}

impl Backoffs {
    pub fn new(settings: &settings::Cache) -> Self {
        Self {
            failed: small_cache(settings, HOUR),
            next_refresh_at: small_cache(settings, 5 * MINUTE),
            failing: small_cache(settings, HOUR),
            last_failure: small_cache(settings, 5 * MINUTE),
        }
    }

    /// The failure to repeat and its cause, if the key is backing off.
    pub fn current(&self, digest: &KeyDigest, now: Instant) -> Option<(Cause, QueryFailure)> {
        let backoff = self
            .failed
            .get(digest)
            .filter(|backoff| now < backoff.until)?;
        let mut failure = backoff.failure;
        if failure.problem.retry_after.is_some() {
            failure.problem.retry_after = Some(backoff.until.duration_since(now));
        }
        Some((backoff.cause, failure))
    }

    pub fn may_refresh(&self, digest: &KeyDigest, now: Instant) -> bool {
        self.next_refresh_at.get(digest).is_none_or(|at| now >= at)
    }

    /// Sets when the key may next be refreshed. The more `requests` its query takes, the longer the wait.
    pub fn note_refresh(&self, digest: KeyDigest, requests: u32, now: Instant) {
        self.next_refresh_at
            .insert(digest, now + REFRESH_EVERY.saturating_mul(requests));
    }

    pub fn history(&self, digest: &KeyDigest) -> KeyHistory {
        if self.failing.contains_key(digest) {
            KeyHistory::Failing
        } else {
            KeyHistory::Clean
        }
    }

    /// How the key's last query failed, if it failed less than `span` ago.
    pub fn failure_within(
        &self,
        span: Duration,
        digest: &KeyDigest,
        now: Instant,
    ) -> Option<QueryFailure> {
        let (failure, at) = self.last_failure.get(digest)?;
        (now.duration_since(at) < span).then_some(failure)
    }

    pub fn note_last_failure(&self, digest: KeyDigest, failure: &QueryFailure, now: Instant) {
        self.last_failure.insert(digest, (failure.clone(), now));
    }

    pub fn note_success(&self, digest: &KeyDigest) {
        if self.last_failure.contains_key(digest) {
            self.last_failure.invalidate(digest);
        }
        if self.failing.contains_key(digest) {
            self.failing.invalidate(digest);
        }
        if self.failed.contains_key(digest) {
            self.failed.invalidate(digest);
        }
    }

    /// Backs off after an empty answer that was not believed. Such an answer is not cached, so every request would
    /// otherwise query the key again.
    pub fn note_disbelieved(
        &self,
        digest: KeyDigest,
        cause: Cause,
        failure: &QueryFailure,
        until: Instant,
    ) {
        let backoff = Backoff {
            failure: failure.clone(),
            until,
            cause,
            first_unauthorized: None,
        };
        self.failed.insert(digest, backoff);
    }

    /// Backs off if `failure` calls for it, and returns the failure to report to the caller.
    pub fn note_failure(
        &self,
        digest: KeyDigest,
        failure: &Failure,
        api: &ApiHealth,
        now: Instant,
    ) -> QueryFailure {
        let mut backoff = Backoff {
            failure: failure.problem().into(),
            until: now,
            cause: Cause::Refused,
            first_unauthorized: None,
        };
        match failure.fault {
            Fault::Throttled(wait) => backoff.until = now + wait,
            Fault::KeyRejected => {
                backoff.until = now + MINUTE;
                backoff.failure.kind = FailureKind::KeyRejected;
            }
            Fault::Unauthorized => {
                let earlier = self
                    .failed
                    .get(&digest)
                    .and_then(|earlier| earlier.first_unauthorized);
                let first = earlier.unwrap_or_else(|| api.last_started());
                backoff.first_unauthorized = Some(first);
                // The key is to blame only if our token works, which is so if the API has since accepted it with
                // another key.
                if api.has_succeeded_after(first) {
                    let rejection = Failure {
                        fault: Fault::KeyRejected,
                        ..failure.clone()
                    };
                    backoff.until = now + MINUTE;
                    backoff.failure = rejection.problem().into();
                }
            }
            Fault::Overloaded => {
                return QueryFailure::new(FailureKind::NotSent, backoff.failure.problem);
            }
            fault if fault.is_outage() => {
                self.failing.insert(digest, ());
                return backoff.failure;
            }
            _ => return backoff.failure,
        }
        self.failed.insert(digest, backoff.clone());
        backoff.failure
    }
}

fn small_cache<V: Clone + Send + Sync + 'static>(
    settings: &settings::Cache,
    life: Duration,
) -> Cache<KeyDigest, V> {
    // Four of these caches share the memory. Each entry counts double, since it may hold an error message.
    let entries = settings.shares().backoffs / (4 * 2 * ENTRY_OVERHEAD as u64);
    Cache::builder()
        .max_capacity(entries)
        .eviction_policy(EvictionPolicy::lru())
        .time_to_live(life)
        .build()
}
