//! The one place that reads the time of day, so that tests can move it.

use std::sync::Arc;
use std::sync::atomic::{AtomicI64, Ordering};
use std::time::SystemTime;

use crate::time::Time;

/// The system clock. Clones share the offset that tests add to it.
#[derive(Clone, Default)]
pub struct Clock {
    offset_millis: Arc<AtomicI64>,
}

impl Clock {
    pub fn now(&self) -> Time {
        let since_epoch = SystemTime::UNIX_EPOCH.elapsed().unwrap_or_default();
        Time::from_millis(self.offset_millis.load(Ordering::Relaxed)) + since_epoch
    }

    /// A clock that shows `moment` now, and runs on from there.
    #[cfg(test)]
    pub fn starting_at(moment: Time) -> Self {
        let offset = moment.millis() - Self::default().now().millis();
        Self {
            offset_millis: Arc::new(offset.into()),
        }
    }

    #[cfg(test)]
    pub fn advance(&self, span: std::time::Duration) {
        self.offset_millis
            .fetch_add(span.as_millis().try_into().unwrap(), Ordering::Relaxed);
    }
}
