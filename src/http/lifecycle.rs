//! Whether the replica takes requests, and how many it is still answering.

use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering::SeqCst};
use std::time::Duration;

use tokio::time::{Instant, sleep};

use crate::domain::problem::{Code, Problem};

/// How long to wait for requests in flight after the drain delay. Any that are still running are then dropped.
const LONGEST_DRAIN: Duration = Duration::from_secs(30);

#[derive(Default)]
pub struct Lifecycle {
    draining: AtomicBool,
    closed: AtomicBool,
    in_flight: AtomicUsize,
}

pub struct InFlight<'a>(&'a AtomicUsize);

impl Drop for InFlight<'_> {
    fn drop(&mut self) {
        self.0.fetch_sub(1, SeqCst);
    }
}

impl Lifecycle {
    pub fn is_draining(&self) -> bool {
        self.draining.load(SeqCst)
    }

    /// Counts a request as in flight until the result is dropped. `None` once the replica takes no more requests.
    pub fn admit(&self) -> Option<InFlight<'_>> {
        self.in_flight.fetch_add(1, SeqCst);
        Some(InFlight(&self.in_flight)).filter(|_| !self.closed.load(SeqCst))
    }

    /// Turns `/readyz` to 503, gives the balancer `delay` to notice, then lets the requests in flight finish.
    pub async fn drain(&self, delay: Duration) {
        self.draining.store(true, SeqCst);
        sleep(delay).await;
        self.closed.store(true, SeqCst);
        let give_up = Instant::now() + LONGEST_DRAIN;
        while self.in_flight.load(SeqCst) > 0 && Instant::now() < give_up {
            sleep(Duration::from_millis(20)).await;
        }
    }
}

pub fn draining() -> Problem {
    Code::Draining.because("This replica is shutting down. Try again; another will answer.")
}
