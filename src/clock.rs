//! The service's source of time, which tests can move.

use std::sync::Arc;
use std::sync::atomic::{AtomicI64, AtomicU64, Ordering};
use std::time::{Duration, Instant, SystemTime};

use crate::domain::time::Time;

/// The time of day and the monotonic clock. Clones share the adjustments that tests make.
#[derive(Clone, Default)]
pub struct Clock {
    /// The time that tests have skipped, which moves both clocks.
    skipped_millis: Arc<AtomicU64>,
    /// How far tests have set the time of day wrong.
    error_millis: Arc<AtomicI64>,
}

impl Clock {
    /// The time of day, for dates and for what is stored. It can be set back at any moment.
    pub fn now(&self) -> Time {
        let since_epoch = SystemTime::UNIX_EPOCH.elapsed().unwrap_or_default();
        let error = self.error_millis.load(Ordering::Relaxed);
        Time::from_millis(error) + since_epoch + self.skipped()
    }

    /// Monotonic time, for every wait that is kept in memory.
    pub fn instant(&self) -> Instant {
        Instant::now() + self.skipped()
    }

    fn skipped(&self) -> Duration {
        Duration::from_millis(self.skipped_millis.load(Ordering::Relaxed))
    }
}

impl governor::clock::Clock for Clock {
    type Instant = Instant;

    fn now(&self) -> Instant {
        self.instant()
    }
}

#[cfg(test)]
impl Clock {
    /// A clock that shows `moment` now, and runs on from there.
    pub fn starting_at(moment: Time) -> Self {
        let clock = Self::default();
        let error = moment.millis() - clock.now().millis();
        clock.error_millis.store(error, Ordering::Relaxed);
        clock
    }

    /// Another machine's clock, which moves with this one but is `seconds` ahead.
    pub fn skewed(&self, seconds: i64) -> Self {
        let error = self.error_millis.load(Ordering::Relaxed) + seconds * 1000;
        Self {
            skipped_millis: Arc::clone(&self.skipped_millis),
            error_millis: Arc::new(error.into()),
        }
    }

    /// Sets this machine's time of day forward or back. No time passes.
    pub fn step(&self, seconds: i64) {
        self.error_millis
            .fetch_add(seconds * 1000, Ordering::Relaxed);
    }

    pub fn advance(&self, span: Duration) {
        self.skipped_millis
            .fetch_add(span.as_millis().try_into().unwrap(), Ordering::Relaxed);
    }
}
