//! What one replica has learned of a webhook's receiver, and what follows from it.

use std::time::Duration;

use crate::time::{MINUTE, Time};

/// A success after this long without one means that the receiver is back.
const GAP: Duration = Duration::from_secs(10);
const PROBE_EVERY: Duration = MINUTE;

#[derive(Default)]
pub struct Receiver {
    paused_until: Option<Time>,
    last_attempt: Option<Time>,
    last_success: Option<Time>,
    back_since: Option<Time>,
}

/// Which of the deliveries that wait for a retry to send early.
pub enum CatchUp {
    Nothing,
    /// To find out whether the receiver is back, when there is no new event to do that.
    One,
    FailedBefore(Time),
}

impl Receiver {
    pub fn is_paused(&self, now: Time) -> bool {
        self.paused_until > Some(now)
    }

    pub fn note_success(&mut self, now: Time) {
        if self.last_success.is_none_or(|at| now.since(at) >= GAP) {
            self.back_since = Some(now);
        }
        self.last_success = Some(now);
    }

    pub fn note_failure(&mut self, now: Time, pause: Duration) {
        self.last_attempt = Some(now);
        self.paused_until = self.paused_until.max(Some(now + pause));
    }

    pub fn next_catch_up(&mut self, now: Time) -> CatchUp {
        if let Some(since) = self.back_since {
            return CatchUp::FailedBefore(since);
        }
        if self.is_paused(now)
            || self
                .last_attempt
                .is_some_and(|at| now.since(at) < PROBE_EVERY)
        {
            return CatchUp::Nothing;
        }
        self.last_attempt = Some(now);
        CatchUp::One
    }

    pub fn note_caught_up(&mut self) {
        self.back_since = None;
    }
}
