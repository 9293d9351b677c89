//! Tracks whether launches are being refused for a cause that is not Microsoft's. A launch is a check or a link, which
//! is what a game sends when it starts.

use std::sync::atomic::{AtomicI64, Ordering::Relaxed};

use actix_web::http::Method;
use parking_lot::Mutex;

use crate::clock::Clock;
use crate::domain::problem::Code;
use crate::domain::time::Time;

pub struct Launches {
    /// When a launch was last answered, in Unix seconds; 0 if one has been refused since. Thanks to it, most checks
    /// need not lock `refusals`.
    answered_at: AtomicI64,
    refusals: Mutex<Option<Refusals>>,
    clock: Clock,
}

/// The launches that have been refused since one was last answered.
#[derive(Clone, Copy)]
pub struct Refusals {
    pub count: u64,
    pub since: Time,
    pub last_at: Time,
    pub last_code: Code,
}

impl Launches {
    pub fn new(clock: Clock) -> Self {
        Self {
            answered_at: AtomicI64::new(0),
            refusals: Mutex::default(),
            clock,
        }
    }

    /// Notes how a request ended, if it was a check or a link. `route` is the pattern that it matched.
    pub(super) fn note(&self, method: &Method, route: &str, failure: Option<Code>) {
        let is_check = method == Method::POST && route.starts_with("/v1/check");
        let is_link = method == Method::PUT && route == "/v1/customers/{id}/keys";
        match failure {
            _ if !is_check && !is_link => {}
            None => self.note_answer(),
            // `microsoft/health.rs` tracks these failures, and knows sooner when they are over.
            Some(Code::StoreUnavailable | Code::StoreReplyInvalid) => {
                self.answered_at.store(0, Relaxed)
            }
            Some(Code::KeyRejected) => {}
            Some(code) => self.note_refusal(code),
        }
    }

    fn note_answer(&self) {
        let now = self.clock.now().seconds();
        if self.answered_at.load(Relaxed) != now {
            let mut refusals = self.refusals.lock();
            *refusals = None;
            self.answered_at.store(now, Relaxed);
        }
    }

    fn note_refusal(&self, code: Code) {
        let now = self.clock.now();
        let mut refusals = self.refusals.lock();
        *refusals = Some(Refusals {
            count: refusals.map_or(1, |earlier| earlier.count + 1),
            since: refusals.map_or(now, |earlier| earlier.since),
            last_at: now,
            last_code: code,
        });
        self.answered_at.store(0, Relaxed);
    }

    pub fn answered_at(&self) -> Option<Time> {
        let seconds = self.answered_at.load(Relaxed);
        (seconds != 0).then(|| Time::from_seconds(seconds))
    }

    pub fn refusals(&self) -> Option<Refusals> {
        *self.refusals.lock()
    }
}
