//! The health of one of the two query APIs, as its answers so far show it.

use std::sync::atomic::{AtomicU64, Ordering};
use std::time::{Duration, Instant};

use super::breaker::{Breaker, KeyHistory};
use super::empty_answers::EmptyAnswers;
use crate::microsoft::Api;
use crate::telemetry::metrics::Metrics;

pub struct ApiHealth {
    pub breaker: Breaker,
    pub empty_answers: EmptyAnswers,
    /// The number of the latest query to start. Queries are numbered as they start.
    last_started: AtomicU64,
    /// The highest number of any query that has succeeded.
    last_succeeded: AtomicU64,
    /// The value of `last_started` at the most recent success.
    started_by_last_success: AtomicU64,
}

impl ApiHealth {
    pub fn new(api: Api, stale_for: Duration, metrics: &Metrics) -> Self {
        let labels = [("api", api.name())];
        let is_open = metrics.breaker_open.get_or_create_owned(&labels);
        let is_distrusted = metrics
            .empty_answers_distrusted
            .get_or_create_owned(&labels);
        Self {
            breaker: Breaker::new(api, is_open),
            empty_answers: EmptyAnswers::new(api, stale_for, is_distrusted),
            last_started: AtomicU64::new(0),
            last_succeeded: AtomicU64::new(0),
            started_by_last_success: AtomicU64::new(0),
        }
    }

    /// Notes that a query is starting, and returns its number.
    pub fn note_start(&self, history: KeyHistory, now: Instant) -> u64 {
        self.breaker.note_query(history, now);
        self.last_started.fetch_add(1, Ordering::Relaxed) + 1
    }

    pub fn note_success(&self, number: u64) {
        self.breaker.note_answer();
        self.last_succeeded.fetch_max(number, Ordering::Relaxed);
        self.started_by_last_success
            .fetch_max(self.last_started(), Ordering::Relaxed);
    }

    /// Whether any query has succeeded since the one with `number` started.
    pub fn has_succeeded_during(&self, number: u64) -> bool {
        self.started_by_last_success.load(Ordering::Relaxed) >= number
    }

    pub fn last_started(&self) -> u64 {
        self.last_started.load(Ordering::Relaxed)
    }

    /// Whether a query that started after the one with `number` has succeeded.
    pub fn has_succeeded_after(&self, number: u64) -> bool {
        self.last_succeeded.load(Ordering::Relaxed) > number
    }
}
