//! One rate limit for each of many keys.

use std::hash::Hash;
use std::num::NonZeroU32;
use std::time::{Duration, Instant};

use governor::middleware::NoOpMiddleware;
use governor::state::keyed::DashMapStateStore;
use governor::{DefaultDirectRateLimiter, Quota, RateLimiter};

use crate::clock::Clock;

pub struct RateLimit<K: Hash + Eq + Clone> {
    limiter: RateLimiter<K, DashMapStateStore<K>, Clock, NoOpMiddleware<Instant>>,
    /// Limits the removal of idle keys to once a minute.
    sweeps: DefaultDirectRateLimiter,
}

impl<K: Hash + Eq + Clone> RateLimit<K> {
    pub fn new(quota: Quota, clock: &Clock) -> Self {
        Self {
            limiter: RateLimiter::dashmap_with_clock(quota, clock.clone()),
            sweeps: RateLimiter::direct(Quota::per_minute(NonZeroU32::MIN)),
        }
    }

    /// Takes one turn from the quota of `key`. The error is how long it must wait for the next.
    pub fn take(&self, key: &K) -> Result<(), Duration> {
        // The limiter keeps every key until it is told to forget.
        if self.sweeps.check().is_ok() {
            self.limiter.retain_recent();
            self.limiter.shrink_to_fit();
        }
        let taken = self.limiter.check_key(key);
        taken.map_err(|refusal| refusal.wait_time_from(self.limiter.clock().instant()))
    }
}
