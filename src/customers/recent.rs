//! Customers as the database gave them moments ago, so that repeated reads cost no query.

use std::hash::{BuildHasher, RandomState};
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::SeqCst};
use std::time::Duration;

use moka::policy::EvictionPolicy;
use moka::sync::Cache;
use parking_lot::Mutex;

use super::{Customer, CustomerId};
use crate::time::{SECOND, Time};

/// Another replica's write must show within 5 s.
const TRUSTED_FOR: Duration = Duration::from_secs(4);
/// A customer who is read in their last second is loaded again ahead of time, with this many others in one statement.
const RELOADED_TOGETHER: usize = 64;
const MOST_CUSTOMERS: u64 = 20_000;

pub struct Recent {
    customers: Cache<CustomerId, (Ticket, Arc<Customer>)>,
    /// Counts this replica's writes, by hash of the id. Removing the entry would not do: a read that began before a
    /// write could put the old row back after it.
    writes: Box<[AtomicU64]>,
    hasher: RandomState,
    aging: Mutex<Vec<CustomerId>>,
}

/// Taken before a row is read.
#[derive(Clone, Copy)]
pub struct Ticket {
    writes: u64,
    taken_at: Time,
}

impl Default for Recent {
    fn default() -> Self {
        let customers = Cache::builder().max_capacity(MOST_CUSTOMERS).eviction_policy(EvictionPolicy::lru());
        let writes = (0..4096).map(|_| AtomicU64::new(0)).collect();
        Self {
            customers: customers.time_to_live(2 * TRUSTED_FOR).build(),
            writes,
            hasher: RandomState::new(),
            aging: Mutex::default(),
        }
    }
}

impl Recent {
    fn counter(&self, id: &CustomerId) -> Option<&AtomicU64> {
        self.writes.get(self.hasher.hash_one(id) as usize % self.writes.len())
    }

    pub fn ticket(&self, id: &CustomerId, now: Time) -> Ticket {
        Ticket { writes: self.counter(id).map_or(0, |counter| counter.load(SeqCst)), taken_at: now }
    }

    pub(super) fn get(&self, id: &CustomerId, now: Time) -> Option<Arc<Customer>> {
        let (Ticket { writes, taken_at }, customer) = self.customers.get(id)?;
        let is_current =
            writes == self.ticket(id, now).writes && (taken_at..taken_at + TRUSTED_FOR).contains(&now);
        if is_current && now.since(taken_at) >= TRUSTED_FOR - SECOND {
            let mut aging = self.aging.lock();
            if aging.len() < RELOADED_TOGETHER && !aging.contains(id) {
                aging.push(id.clone());
            }
        }
        is_current.then_some(customer)
    }

    /// The customers to load again, once there are enough.
    pub fn take_aging(&self) -> Option<Vec<CustomerId>> {
        let mut aging = self.aging.lock();
        (aging.len() >= RELOADED_TOGETHER).then(|| std::mem::take(&mut *aging))
    }

    /// Not one who waits for a claim: a write to another customer can free it.
    pub(super) fn keep(&self, ticket: Ticket, customer: Customer) {
        if !customer.is_kept_waiting() {
            self.customers.insert(customer.id.clone(), (ticket, Arc::new(customer)));
        }
    }

    pub fn forget(&self, id: &CustomerId) {
        self.counter(id).map(|counter| counter.fetch_add(1, SeqCst));
    }
}
