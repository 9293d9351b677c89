//! Limits how fast a player can cause events. Each link can change a verdict, and costs the player next to nothing.
//!
//! A customer's links and reads may announce events 20 times in a burst, and then once every 10 minutes.
//! A change that is held back is announced as it stands when the wait is over. A gain of access is never held back.

use std::time::Duration;

use super::State;
use crate::domain::time::{LARGEST_SKEW, Moment, Time};

const EVERY: Duration = Duration::from_mins(10);
const AT_ONCE: u32 = 20;

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Pace {
    /// Events may be held back. For changes that a player can cause.
    Limited,
    /// Events are never held back. For changes that the studio makes.
    AtOnce,
}

impl State {
    /// Until when events are held back, if they are.
    pub fn quiet_until(&self, now: Time) -> Option<Time> {
        let until = self.events_caught_up_at(now) - EVERY * (AT_ONCE - 1);
        (until > now).then_some(until)
    }

    pub(super) fn note_events_announced(&mut self, now: Time) {
        if self.quiet_until(now).is_none() {
            self.pace = Some(Moment(self.events_caught_up_at(now) + EVERY));
        }
    }

    /// When the customer will be allowed a full burst of events again.
    fn events_caught_up_at(&self, now: Time) -> Time {
        // A stored time beyond this one was written by a clock that has been set back since.
        let latest = now + EVERY * AT_ONCE + LARGEST_SKEW;
        let stored = self.pace.map(|Moment(at)| at);
        stored
            .filter(|at| (now..=latest).contains(at))
            .unwrap_or(now)
    }
}
