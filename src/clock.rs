//! The one place that reads the time of day, so that tests can move it.

use std::sync::Arc;
use std::sync::atomic::{AtomicI64, Ordering};
use std::time::SystemTime;

use crate::time::Time;

/// The system clock. Clones share the offset that tests add to it.
#[derive(Clone, Default)]
pub struct Clock {
    offset_millis: Arc<AtomicI64>,
    /// How far this clone alone is off. Only tests set it.
    skew_millis: i64,
}

impl Clock {
    pub fn now(&self) -> Time {
        let since_epoch = SystemTime::UNIX_EPOCH.elapsed().unwrap_or_default();
        let offset = self.offset_millis.load(Ordering::Relaxed) + self.skew_millis;
        Time::from_millis(offset) + since_epoch
    }

    /// A clock that shows `moment` now, and runs on from there.
    #[cfg(test)]
    pub fn starting_at(moment: Time) -> Self {
        let offset = moment.millis() - Self::default().now().millis();
        Self {
            offset_millis: Arc::new(offset.into()),
            skew_millis: 0,
        }
    }

    /// A clock that moves with this one, but is `seconds` ahead.
    #[cfg(test)]
    pub fn skewed(&self, seconds: i64) -> Self {
        Self {
            skew_millis: seconds * 1000,
            ..self.clone()
        }
    }

    #[cfg(test)]
    pub fn advance(&self, span: std::time::Duration) {
        self.offset_millis
            .fetch_add(span.as_millis().try_into().unwrap(), Ordering::Relaxed);
    }
}
