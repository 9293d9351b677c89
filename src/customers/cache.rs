//! Customers as the database last gave them, so that repeated reads cost no query.

use std::sync::Arc;
use std::sync::atomic::{AtomicI64, AtomicU64, Ordering::SeqCst};
use std::time::Duration;

use moka::policy::EvictionPolicy;
use moka::sync::Cache;
use smol_str::SmolStr;

use super::CustomerId;
use super::model::{Announcement, Customer};
use crate::storage::Bucket;
use crate::time::{MINUTE, Time};
use crate::verdict::Verdict;

/// How long a row stands without word from the database. Another replica's write must show within 5 s.
const TRUSTED_FOR: Duration = Duration::from_secs(4);
const POLLED_EVERY_MILLIS: u64 = 1000;
/// What moka and the allocator spend on an entry, and on an item of a map.
const ENTRY_OVERHEAD: usize = 512;
const ITEM_OVERHEAD: usize = 64;

pub struct CustomerCache {
    customers: Cache<CustomerId, (LoadStamp, Arc<Customer>)>,
    buckets: Box<[BucketWrites]>,
    poll_begun_at: AtomicI64,
    /// Every write before this shows in `buckets`.
    polled_at: AtomicI64,
    poll_failed_at: AtomicI64,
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

impl CustomerCache {
    pub fn new(bytes: u64) -> Self {
        let customers = Cache::builder()
            .max_capacity(bytes)
            .weigher(|_, (_, customer): &(LoadStamp, Arc<Customer>)| customer_bytes(customer))
            .eviction_policy(EvictionPolicy::lru());
        Self {
            // Not a fixed life: while the database is away, nothing could load them again.
            customers: customers.time_to_idle(5 * MINUTE).build(),
            buckets: (0..Bucket::COUNT)
                .map(|_| BucketWrites::default())
                .collect(),
            poll_begun_at: AtomicI64::default(),
            polled_at: AtomicI64::default(),
            poll_failed_at: AtomicI64::default(),
        }
    }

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

    /// The customer as last loaded, whatever other replicas have written since, unless that was before `oldest`.
    pub fn last_known(&self, id: &CustomerId, oldest: Time) -> Option<Arc<Customer>> {
        let (stamp, customer) = self.customers.get(id)?;
        (stamp.taken_at >= oldest).then_some(customer)
    }

    pub fn insert(&self, customer: Customer, mut stamp: LoadStamp) {
        // A write to another customer can free the claim, so this copy serves only while the database is away.
        if customer.is_waiting_for_a_claim() {
            stamp.generation = None;
        }
        self.customers
            .insert(customer.id.clone(), (stamp, Arc::new(customer)));
    }

    pub fn remove(&self, id: &CustomerId) {
        self.customers.invalidate(id);
    }

    /// After a write. Only a copy that is there is replaced, so that jobs push out nobody who is being read.
    pub fn replace(&self, customer: Customer, now: Time) {
        if self.customers.contains_key(&customer.id) {
            let stamp = LoadStamp {
                generation: None,
                ..self.stamp(&customer.id, now)
            };
            self.insert(customer, stamp);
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
        self.poll_failed_at.store(0, SeqCst);
    }

    pub fn note_failed_poll(&self, now: Time) {
        self.poll_failed_at.store(now.millis(), SeqCst);
    }

    /// Whether the latest poll has just failed.
    pub fn is_polling_in_vain(&self, now: Time) -> bool {
        now.since(Time::from_millis(self.poll_failed_at.load(SeqCst))) < TRUSTED_FOR
    }
}

fn customer_bytes(customer: &Customer) -> u32 {
    let state = &customer.state;
    let mut bytes = ENTRY_OVERHEAD + size_of::<Customer>();
    for key in &state.keys {
        bytes += size_of_val(key) + key.snapshot.as_ref().map_or(0, |snapshot| snapshot.bytes());
    }
    for name in customer.purchases.keys() {
        bytes += name.len() + ITEM_OVERHEAD;
    }
    for grant in state.grants.values() {
        bytes += size_of_val(grant) + grant.reason.len() + ITEM_OVERHEAD;
    }
    // A map's nodes are about half full, and the smallest has 11 places.
    let places = (2 * state.announced.len()).max(11);
    bytes += places * size_of::<(SmolStr, Announcement)>();
    bytes += state.announced.len() * (size_of::<Verdict>() + ITEM_OVERHEAD);
    u32::try_from(bytes).unwrap_or(u32::MAX)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_poll_is_due_once_a_second_whichever_way_the_clock_moves() {
        let cache = CustomerCache::new(0);
        let due = [60_000, 60_999, 59_999, 61_000, 5000, 5500, 6000]
            .map(|at| cache.begin_poll(Time::from_millis(at)));
        assert_eq!(due, [true, false, false, true, true, false, true]);
    }
}
