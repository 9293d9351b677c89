//! A circuit breaker: stops asking an API that is failing for many users, and notices when it is back.
//!
//! It opens when 10 different keys (`KEYS_TO_OPEN`) start to fail with an outage within a minute, and the API gives no
//! answer in between.
//!
//! While it is open, queries are refused, except for one probe every 2 s (`PROBE_EVERY`). Keys that were already
//! failing have a probe of their own. The caller waits for a probe only if the one before it was at least 8 s ago
//! (`PROBE_RESULT_LASTS`).
//!
//! It closes as soon as the API answers any query, even with a refusal. It also closes when a caller arrives after a
//! minute with no query.

use std::time::{Duration, Instant};

use parking_lot::Mutex;
use prometheus_client::metrics::gauge::Gauge;

use crate::domain::store_key::KeyDigest;
use crate::domain::time::MINUTE;
use crate::microsoft::Api;

/// The breaker opens when this many different keys start to fail within a minute, with no answer in between.
const KEYS_TO_OPEN: usize = 10;
const PROBE_EVERY: Duration = Duration::from_secs(2);
/// With no query for this long the API may well be back, so the next caller waits for the probe's answer.
const PROBE_RESULT_LASTS: Duration = Duration::from_secs(8);

/// Whether the breaker lets a query through.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Admission {
    Query,
    /// Send the query to test the API, but fail the caller at once.
    Probe,
    Refuse,
}

/// Whether a key has met an outage since its last success. The Store fails for some accounts for days, which says
/// nothing about other accounts.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum KeyHistory {
    Clean,
    Failing,
}

pub struct Breaker {
    api: Api,
    state: Mutex<BreakerState>,
    is_open: Gauge,
}

enum BreakerState {
    Closed { failures: Vec<(KeyDigest, Instant)> },
    Open(Probes),
}

/// When the last probe was sent, for clean keys and for failing keys. The two are timed separately, so that keys which
/// always fail cannot use up the probes.
struct Probes {
    clean_at: Instant,
    failing_at: Instant,
}

impl Probes {
    fn last_of(&mut self, history: KeyHistory) -> &mut Instant {
        match history {
            KeyHistory::Clean => &mut self.clean_at,
            KeyHistory::Failing => &mut self.failing_at,
        }
    }
}

impl Breaker {
    pub fn new(api: Api, is_open: Gauge) -> Self {
        Self {
            api,
            state: Mutex::new(BreakerState::Closed {
                failures: Vec::new(),
            }),
            is_open,
        }
    }

    pub fn admission(&self, history: KeyHistory, now: Instant) -> Admission {
        let mut state = self.state.lock();
        let BreakerState::Open(probes) = &mut *state else {
            return Admission::Query;
        };
        // After a minute with no query, the API may be back. Staying open would refuse the callers who arrive during
        // the probe.
        if now.duration_since(probes.clean_at.max(probes.failing_at)) >= MINUTE {
            self.close(&mut state);
            return Admission::Query;
        }
        match now.duration_since(*probes.last_of(history)) {
            waited if waited < PROBE_EVERY => Admission::Refuse,
            waited if waited < PROBE_RESULT_LASTS => Admission::Probe,
            _ => Admission::Query,
        }
    }

    pub fn is_open(&self) -> bool {
        matches!(*self.state.lock(), BreakerState::Open(_))
    }

    pub fn note_query(&self, history: KeyHistory, now: Instant) {
        if let BreakerState::Open(probes) = &mut *self.state.lock() {
            *probes.last_of(history) = now;
        }
    }

    /// Closes the breaker and clears its count, since the API has answered, even if only to refuse a key.
    pub fn note_answer(&self) {
        self.close(&mut self.state.lock());
    }

    fn close(&self, state: &mut BreakerState) {
        let closed = BreakerState::Closed {
            failures: Vec::new(),
        };
        if let BreakerState::Open(_) = std::mem::replace(state, closed) {
            self.is_open.set(0);
            tracing::info!(api = self.api.name(), "circuit breaker closed");
        }
    }

    pub fn note_outage(&self, key: KeyDigest, now: Instant) {
        let mut state = self.state.lock();
        let BreakerState::Closed { failures } = &mut *state else {
            return;
        };
        failures.retain(|&(other, at)| other != key && now.duration_since(at) < MINUTE);
        failures.push((key, now));
        if failures.len() >= KEYS_TO_OPEN {
            *state = BreakerState::Open(Probes {
                clean_at: now,
                failing_at: now,
            });
            self.is_open.set(1);
            tracing::error!(
                api = self.api.name(),
                "circuit breaker opened: the Store is failing for many users"
            );
        }
    }
}
