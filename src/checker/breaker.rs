//! A circuit breaker: stops asking an API that is failing for many users, and notices when it is back.

use std::time::Duration;

use parking_lot::Mutex;
use prometheus_client::metrics::gauge::Gauge;

use crate::microsoft::Api;
use crate::store_key::KeyDigest;
use crate::time::{MINUTE, Time};

/// This many different keys failing within a minute, with no success between, open the breaker.
const KEYS_TO_OPEN: usize = 10;
const PROBE_EVERY: Duration = Duration::from_secs(2);
/// With no query for this long the API may well be back, so the next caller waits for the probe's answer.
const PROBE_RESULT_LASTS: Duration = Duration::from_secs(8);

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Admission {
    Query,
    /// Query, but keep nobody waiting for it.
    Probe,
    Refuse,
}

pub struct Breaker {
    api: Api,
    state: Mutex<State>,
    is_open: Gauge,
}

enum State {
    Closed { failures: Vec<(KeyDigest, Time)> },
    Open { tried_at: Time },
}

impl Breaker {
    pub fn new(api: Api, is_open: Gauge) -> Self {
        Self {
            api,
            state: Mutex::new(State::Closed {
                failures: Vec::new(),
            }),
            is_open,
        }
    }

    pub fn admission(&self, now: Time) -> Admission {
        let mut state = self.state.lock();
        // Nothing is known of the API any more, and a probe would turn away whoever comes beside it.
        if matches!(*state, State::Open { tried_at } if now.since(tried_at) >= MINUTE) {
            self.close(&mut state);
        }
        match *state {
            State::Open { tried_at } if now.since(tried_at) < PROBE_EVERY => Admission::Refuse,
            State::Open { tried_at } if now.since(tried_at) < PROBE_RESULT_LASTS => {
                Admission::Probe
            }
            State::Open { .. } | State::Closed { .. } => Admission::Query,
        }
    }

    pub fn is_open(&self) -> bool {
        matches!(*self.state.lock(), State::Open { .. })
    }

    pub fn note_query(&self, now: Time) {
        if let State::Open { tried_at } = &mut *self.state.lock() {
            *tried_at = now;
        }
    }

    /// The API answered, if only to refuse a key.
    pub fn note_answer(&self) {
        self.close(&mut self.state.lock());
    }

    fn close(&self, state: &mut State) {
        if let State::Open { .. } = std::mem::replace(
            state,
            State::Closed {
                failures: Vec::new(),
            },
        ) {
            self.is_open.set(0);
            tracing::info!(api = self.api.name(), "circuit breaker closed");
        }
    }

    pub fn note_outage(&self, key: KeyDigest, now: Time) {
        let mut state = self.state.lock();
        let State::Closed { failures } = &mut *state else {
            return;
        };
        failures.retain(|&(other, at)| other != key && now.since(at) < MINUTE);
        failures.push((key, now));
        if failures.len() >= KEYS_TO_OPEN {
            *state = State::Open { tried_at: now };
            self.is_open.set(1);
            tracing::error!(
                api = self.api.name(),
                "circuit breaker opened: the Store is failing for many users"
            );
        }
    }
}
