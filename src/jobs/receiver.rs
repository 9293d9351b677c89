//! What one replica has learned of a webhook's receiver, and what follows from it.

use std::time::{Duration, Instant};

use crate::domain::time::MINUTE;

/// A success after this long without one means that the receiver is back.
const GAP: Duration = Duration::from_secs(10);
const PROBE_EVERY: Duration = MINUTE;

#[derive(Default)]
pub struct Receiver {
    paused_until: Option<Instant>,
    /// When a delivery last failed, or one was last brought forward as a probe.
    last_attempt: Option<Instant>,
    last_success: Option<Instant>,
    /// When the receiver came back. `None` once its waiting deliveries have been brought forward.
    back_since: Option<Instant>,
    /// The webhook's count of resends, as last seen.
    resent: i64,
}

/// Which of the deliveries that wait for a retry to send early.
pub enum CatchUp {
    Nothing,
    /// One delivery, to find out whether the receiver is back when no new event would show it.
    One,
    /// All that failed before the receiver came back, which was this long ago.
    AllThatFailedBefore(Duration),
}

impl Receiver {
    pub fn is_paused(&self, now: Instant) -> bool {
        self.paused_until > Some(now)
    }

    pub fn pause_left(&self, now: Instant) -> Duration {
        self.paused_until
            .map_or(Duration::ZERO, |until| until.duration_since(now))
    }

    /// Ends the pause if the count of resends has changed. Whoever resends wants the events sent now, whatever pause
    /// the receiver has asked for.
    pub fn note_resent(&mut self, so_far: i64) {
        if std::mem::replace(&mut self.resent, so_far) != so_far {
            self.paused_until = None;
        }
    }

    pub fn note_success(&mut self, now: Instant) {
        if self
            .last_success
            .is_none_or(|at| now.duration_since(at) >= GAP)
        {
            self.back_since = Some(now);
        }
        self.last_success = Some(now);
    }

    pub fn note_failure(&mut self, now: Instant, pause: Duration) {
        self.last_attempt = Some(now);
        self.paused_until = self.paused_until.max(Some(now + pause));
    }

    pub fn next_catch_up(&mut self, now: Instant) -> CatchUp {
        if let Some(since) = self.back_since {
            return CatchUp::AllThatFailedBefore(now.duration_since(since));
        }
        if self.is_paused(now)
            || self
                .last_attempt
                .is_some_and(|at| now.duration_since(at) < PROBE_EVERY)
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
