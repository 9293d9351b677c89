//! Customers as the database last gave them, so that repeated reads cost no query.

use std::sync::Arc;
use std::sync::atomic::{AtomicI64, AtomicU64, Ordering::SeqCst};
use std::time::Duration;

use moka::policy::EvictionPolicy;
use moka::sync::Cache;

use super::CustomerId;
use super::model::Customer;
use crate::storage::Bucket;
use crate::time::{MINUTE, Time};

/// How long a row stands without word from the database. Another replica's write must show within 5 s.
const TRUSTED_FOR: Duration = Duration::from_secs(4);
const POLLED_EVERY_MILLIS: u64 = 1000;
const MOST_CUSTOMERS: u64 = 20_000;

pub struct CustomerCache {
    customers: Cache<CustomerId, (LoadStamp, Arc<Customer>)>,
    buckets: Box<[BucketWrites]>,
    poll_begun_at: AtomicI64,
    /// Every write before this shows in `buckets`.
    polled_at: AtomicI64,
}

/// What is known of one bucket.
#[derive(Default)]
struct BucketWrites {
    /// Rises with each write that this replica makes or hears of. Removing entries would not do: a read that began
    /// before a write could put the old row back after it.
    generation: AtomicU64,
    /// The database's count at the last poll.
    total: AtomicU64,
}

/// Taken before a row is read, so that a write during the read shows afterwards.
#[derive(Clone, Copy)]
pub struct LoadStamp {
    bucket: Bucket,
    generation: Option<u64>,
    taken_at: Time,
}

impl Default for CustomerCache {
    fn default() -> Self {
        let customers = Cache::builder()
            .max_capacity(MOST_CUSTOMERS)
            .eviction_policy(EvictionPolicy::lru());
        Self {
            customers: customers.time_to_live(5 * MINUTE).build(),
            buckets: (0..Bucket::COUNT)
                .map(|_| BucketWrites::default())
                .collect(),
            poll_begun_at: AtomicI64::default(),
            polled_at: AtomicI64::default(),
        }
    }
}

impl CustomerCache {
    fn generation(&self, bucket: Bucket) -> Option<u64> {
        self.buckets
            .get(bucket.index())
            .map(|writes| writes.generation.load(SeqCst))
    }

    pub fn stamp(&self, id: &CustomerId, now: Time) -> LoadStamp {
        let bucket = Bucket::of(id.as_str());
        LoadStamp {
            bucket,
            generation: self.generation(bucket),
            taken_at: now,
        }
    }

    pub fn get(&self, id: &CustomerId, now: Time) -> Option<Arc<Customer>> {
        let (stamp, customer) = self.customers.get(id)?;
        // Read before the generation, which a poll sets first.
        let polled_at = Time::from_millis(self.polled_at.load(SeqCst));
        let is_trusted = [stamp.taken_at, polled_at]
            .iter()
            .any(|&at| (at..at + TRUSTED_FOR).contains(&now));
        (is_trusted && stamp.generation == self.generation(stamp.bucket)).then_some(customer)
    }

    /// Not one who waits for a claim: a write to another customer can free it.
    pub fn insert(&self, customer: Customer, stamp: LoadStamp) {
        if !customer.is_waiting_for_a_claim() {
            self.customers
                .insert(customer.id.clone(), (stamp, Arc::new(customer)));
        }
    }

    pub fn forget(&self, bucket: Bucket) {
        if let Some(writes) = self.buckets.get(bucket.index()) {
            writes.generation.fetch_add(1, SeqCst);
        }
    }

    /// True for the one caller who is to poll now. A clock that was set back makes a poll due too.
    pub fn begin_poll(&self, now: Time) -> bool {
        let last = self.poll_begun_at.load(SeqCst);
        if now.millis().abs_diff(last) < POLLED_EVERY_MILLIS {
            return false;
        }
        self.poll_begun_at
            .compare_exchange(last, now.millis(), SeqCst, SeqCst)
            .is_ok()
    }

    /// Takes in the database's counts, which were asked for at `begun_at`.
    pub fn end_poll(&self, totals: &[(Bucket, u64)], begun_at: Time) {
        for &(bucket, total) in totals {
            // The count is noted last, so that a poll which overlaps this one cannot skip the bucket too early.
            if let Some(writes) = self.buckets.get(bucket.index())
                && writes.total.load(SeqCst) != total
            {
                self.forget(bucket);
                writes.total.store(total, SeqCst);
            }
        }
        self.polled_at.store(begun_at.millis(), SeqCst);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_poll_is_due_once_a_second_whichever_way_the_clock_moves() {
        let cache = CustomerCache::default();
        let due = [60_000, 60_999, 59_999, 61_000, 5000, 5500, 6000]
            .map(|at| cache.begin_poll(Time::from_millis(at)));
        assert_eq!(due, [true, false, false, true, true, false, true]);
    }
}
