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

const REFRESH_EVERY: Duration = Duration::from_secs(5);

pub struct Backoffs {
    failed: Cache<KeyDigest, Backoff>,
    next_refresh_at: Cache<KeyDigest, Instant>,
    /// Keys whose last query met an outage.
    failing: Cache<KeyDigest, ()>,
    /// How and when each key's last query failed, whatever the cause.
    last_failure: Cache<KeyDigest, (QueryFailure, Instant)>,
}

/// Why a key is backing off.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Cause {
    /// The Store refused it.
    Refused,
    /// Its own purchases have vanished.
    Vanished,
    /// Its answer was empty, at a time when no such answer was believed.
    DistrustedApi,
}

#[derive(Clone)]
struct Backoff {
    /// What callers get until then.
    failure: QueryFailure,
    until: Instant,
    cause: Cause,
    /// The number of the API's latest query when the key first met a 401 that blamed nobody.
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

    /// The more `requests` its query takes, the longer until the next.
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

    /// An empty answer that is not believed is not cached either, and so would be asked for again by every request.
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

    /// Backs off where `failure` calls for it, and gives what to tell the caller.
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
                // Our token works if the API has since taken it with another key. Only then is this key to blame.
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
    // Four of these share the memory, and an entry may hold a message.
    let entries = settings.shares().backoffs / (4 * 2 * ENTRY_OVERHEAD as u64);
    Cache::builder()
        .max_capacity(entries)
        .eviction_policy(EvictionPolicy::lru())
        .time_to_live(life)
        .build()
}
