//! The limit on concurrent requests to the Store, and who may queue for it.

use std::sync::atomic::{AtomicUsize, Ordering};
use std::time::Duration;

use parking_lot::Mutex;
use tokio::sync::{Semaphore, SemaphorePermit};
use tokio::time::{Instant, timeout_at};

/// The cap on the queue however fast the Store has been, since it may hang at any moment.
const MOST_WAITING: usize = 16_384;

pub(super) struct Capacity {
    limit: usize,
    permits: Semaphore,
    /// How many requests are under way or waiting for a permit.
    demand: AtomicUsize,
    deadline: Duration,
    /// A moving average of how long the Store takes to answer a query.
    latency: Mutex<Option<Duration>>,
}

/// Allows one request to be sent.
pub(super) struct Permit<'a> {
    pub has_queued: bool,
    _permit: SemaphorePermit<'a>,
    _demand: Demand<'a>,
}

struct Demand<'a>(&'a AtomicUsize);

impl Drop for Demand<'_> {
    fn drop(&mut self) {
        self.0.fetch_sub(1, Ordering::Relaxed);
    }
}

impl Capacity {
    pub fn new(limit: usize, deadline: Duration) -> Self {
        Self {
            limit,
            permits: Semaphore::new(limit),
            demand: AtomicUsize::new(0),
            deadline,
            latency: Mutex::default(),
        }
    }

    /// Whether a new query can still finish in time, when `running` others have been admitted.
    pub fn admits(&self, running: usize) -> bool {
        // A query may take several requests, and a new one has yet to ask for any.
        let ahead = running.max(self.demand.load(Ordering::Relaxed));
        let Some(waiting) = ahead.checked_sub(self.limit) else {
            return true;
        };
        let latency = self.latency();
        let wait = latency.as_secs_f64() * (waiting + 1) as f64 / self.limit as f64;
        // Allow only half of the spare time, since the wait is an estimate.
        let longest_wait = self.deadline.saturating_sub(latency) / 2;
        waiting < MOST_WAITING && wait <= longest_wait.as_secs_f64()
    }

    /// Waits for a permit. `None` once it is too late for an answer to come by `deadline`.
    pub async fn permit(&self, deadline: Instant) -> Option<Permit<'_>> {
        self.demand.fetch_add(1, Ordering::Relaxed);
        let demand = Demand(&self.demand);
        let free = self.permits.try_acquire().ok();
        let has_queued = free.is_none();
        let permit = match free {
            Some(permit) => permit,
            None => {
                let last_chance = deadline.checked_sub(self.latency())?;
                timeout_at(last_chance, self.permits.acquire())
                    .await
                    .ok()?
                    .ok()?
            }
        };
        Some(Permit {
            has_queued,
            _permit: permit,
            _demand: demand,
        })
    }

    pub fn has_room(&self) -> bool {
        self.permits.available_permits() > 0
    }

    /// How many more requests the jobs may start. They may fill half of the limit, and the rest is kept for callers.
    pub fn room_for_jobs(&self) -> usize {
        self.permits
            .available_permits()
            .saturating_sub(self.limit / 2)
    }

    /// How long a request may go unanswered before a second is sent in parallel.
    pub fn longest_silence(&self) -> Duration {
        (self.deadline * 3 / 8).max(2 * self.latency())
    }

    pub fn note_latency(&self, taken: Duration) {
        let mut latency = self.latency.lock();
        *latency = Some(latency.map_or(taken, |average| (average * 15 + taken) / 16));
    }

    fn latency(&self) -> Duration {
        self.latency.lock().unwrap_or(self.deadline / 4)
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::domain::time::SECOND;

    #[test]
    fn the_slower_the_store_the_shorter_the_queue() {
        for (latency, most_admitted) in [(1, 450), (2, 250), (4, 150), (8, 100), (20, 100)] {
            let capacity = Capacity::new(100, 8 * SECOND);
            capacity.note_latency(latency * SECOND);
            let admitted = (0..).take_while(|&running| capacity.admits(running));
            assert_eq!(admitted.count(), most_admitted, "at {latency} s");
        }
    }
}
