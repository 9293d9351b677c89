//! Customers as the database last gave them, so that repeated reads cost no query.

use std::sync::Arc;
use std::sync::atomic::{AtomicI64, AtomicU64, Ordering::SeqCst};
use std::time::Duration;

use moka::policy::EvictionPolicy;
use moka::sync::Cache;

use super::{Customer, CustomerId};
use crate::storage::Bucket;
use crate::time::{MINUTE, SECOND, Time};

/// How long a row stands without word from the database. Another replica's write must show within 5 s.
const TRUSTED_FOR: Duration = Duration::from_secs(4);
const POLLED_EVERY: Duration = SECOND;
const MOST_CUSTOMERS: u64 = 20_000;

pub struct Recent {
    customers: Cache<CustomerId, (Ticket, Arc<Customer>)>,
    watches: Box<[Watch]>,
    poll_begun_at: AtomicI64,
    /// Every write before this shows in `watches`.
    polled_at: AtomicI64,
}

/// What is known of one bucket.
#[derive(Default)]
struct Watch {
    /// Rises with each write that this replica makes or hears of. Removing entries would not do: a read that began
    /// before a write could put the old row back after it.
    generation: AtomicU64,
    /// The database's count at the last poll.
    total: AtomicU64,
}

/// Taken before a row is read.
#[derive(Clone, Copy)]
pub struct Ticket {
    bucket: Bucket,
    generation: Option<u64>,
    taken_at: Time,
}

impl Default for Recent {
    fn default() -> Self {
        let customers = Cache::builder()
            .max_capacity(MOST_CUSTOMERS)
            .eviction_policy(EvictionPolicy::lru());
        Self {
            customers: customers.time_to_live(5 * MINUTE).build(),
            watches: (0..Bucket::COUNT).map(|_| Watch::default()).collect(),
            poll_begun_at: AtomicI64::default(),
            polled_at: AtomicI64::default(),
        }
    }
}

impl Recent {
    fn generation(&self, bucket: Bucket) -> Option<u64> {
        self.watches
            .get(bucket.index())
            .map(|watch| watch.generation.load(SeqCst))
    }

    pub fn ticket(&self, id: &CustomerId, now: Time) -> Ticket {
        let bucket = Bucket::of(id.as_str());
        Ticket {
            bucket,
            generation: self.generation(bucket),
            taken_at: now,
        }
    }

    pub(super) fn get(&self, id: &CustomerId, now: Time) -> Option<Arc<Customer>> {
        let (ticket, customer) = self.customers.get(id)?;
        // Read before the generation, which a poll sets first.
        let polled_at = Time::from_millis(self.polled_at.load(SeqCst));
        let is_trusted = [ticket.taken_at, polled_at]
            .iter()
            .any(|&at| (at..at + TRUSTED_FOR).contains(&now));
        (is_trusted && ticket.generation == self.generation(ticket.bucket)).then_some(customer)
    }

    /// Not one who waits for a claim: a write to another customer can free it.
    pub(super) fn keep(&self, ticket: Ticket, customer: Customer) {
        if !customer.is_kept_waiting() {
            self.customers
                .insert(customer.id.clone(), (ticket, Arc::new(customer)));
        }
    }

    pub fn forget(&self, bucket: Bucket) {
        if let Some(watch) = self.watches.get(bucket.index()) {
            watch.generation.fetch_add(1, SeqCst);
        }
    }

    /// True for the one caller who is to poll now. A clock that was set back makes a poll due too.
    pub fn begin_poll(&self, now: Time) -> bool {
        let is_due = |last: Time| now.since(last).max(last.since(now)) >= POLLED_EVERY;
        let if_due = |last| is_due(Time::from_millis(last)).then_some(now.millis());
        self.poll_begun_at
            .fetch_update(SeqCst, SeqCst, if_due)
            .is_ok()
    }

    /// Takes in the database's counts, which were asked for at `begun_at`.
    pub fn end_poll(&self, totals: &[(Bucket, u64)], begun_at: Time) {
        for &(bucket, total) in totals {
            // The count is noted last, so that a poll which overlaps this one cannot skip the bucket too early.
            if let Some(watch) = self.watches.get(bucket.index())
                && watch.total.load(SeqCst) != total
            {
                self.forget(bucket);
                watch.total.store(total, SeqCst);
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
        let recent = Recent::default();
        let due = [60_000, 60_999, 59_999, 61_000, 5000, 5500, 6000]
            .map(|at| recent.begin_poll(Time::from_millis(at)));
        assert_eq!(due, [true, false, false, true, true, false, true]);
    }
}
