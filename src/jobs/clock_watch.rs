//! Noticing that the time of day has been set back.
//!
//! Waits in memory use monotonic time. Waits in the database are dates, since replicas share them. If the clock is set
//! back, those would grow by as much as it had been ahead.

use std::time::Instant;

use parking_lot::Mutex;

use crate::clock::Clock;
use crate::domain::time::{MINUTE, Time};
use crate::storage::{self, Database};

pub struct ClockWatch {
    clock: Clock,
    /// The time of day and the monotonic time at the last look.
    last_look: Mutex<Option<(Time, Instant)>>,
}

impl ClockWatch {
    pub fn new(clock: Clock) -> Self {
        Self {
            clock,
            last_look: Mutex::default(),
        }
    }

    /// Makes postponed work due if the clock has been set back by over a minute. It also stores the time in the
    /// database, which is all that a new replica has to compare its clock with.
    pub async fn look(&self, database: &Database) -> storage::Result<()> {
        let (now, instant) = (self.clock.now(), self.clock.instant());
        let last_look = *self.last_look.lock();
        let expected = match last_look {
            Some((then, at)) => then + instant.duration_since(at),
            None => database.read().await?.last_heartbeat().await?,
        };
        if expected > now + MINUTE {
            let seconds = expected.since(now).as_secs();
            tracing::warn!(
                seconds,
                "the clock has been set back; what it had put off is due now"
            );
            database.write().await?.rewind_waits(now, expected).await?;
        }
        *self.last_look.lock() = Some((now, instant));
        database.write().await?.note_heartbeat(now).await
    }
}
