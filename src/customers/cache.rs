//! Customers as the database last gave them, so that repeated reads cost no query.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};
use std::time::{Duration, Instant};

use moka::policy::EvictionPolicy;
use moka::sync::Cache;
use parking_lot::RwLock;
use smol_str::SmolStr;

use super::CustomerId;
use crate::checker::QuietGuest;
use crate::clock::Clock;
use crate::domain::customer::{Announcement, Customer};
use crate::domain::time::MINUTE;
use crate::domain::verdict::Verdict;
use crate::storage::{self, Database, IdHash, RowEdit, Write, id_hash};

/// How long a cached customer is trusted without word from the database, and so how long another replica's write can go
/// unseen.
pub const TRUSTED_FOR: Duration = Duration::from_secs(2);
const POLL_EVERY: Duration = Duration::from_millis(500);
/// After a poll has failed, reads do not wait for the database for this long.
const FAILURE_COUNTS_FOR: Duration = Duration::from_secs(4);
/// The bytes that moka and the allocator spend on an entry, and on an item of a map.
const ENTRY_OVERHEAD: usize = 400;
const ITEM_OVERHEAD: usize = 64;
const MOST_FORMER_IDS: u64 = 50_000;
/// Writes are tracked by group of ids, and not by id. This is the number of groups.
const GROUPS: usize = 4096;

pub struct CustomerCache {
    entries: Cache<IdHash, Arc<Entry>>,
    /// The id that each former id stands for.
    current_ids: Cache<CustomerId, IdHash>,
    news: RwLock<News>,
}

struct Entry {
    customer: Customer,
    stamp: Stamp,
    /// Whether a write may have changed the customer. If so, the entry is only a fallback for when the database cannot
    /// be read.
    is_outdated: AtomicBool,
}

/// The cache's state just before a row is read, so that a write during the read is noticed afterwards.
#[derive(Clone, Copy)]
pub(super) struct Stamp {
    writes_heard: u64,
    /// The number of the catalogue, which says whose claims count.
    catalogue: Option<i64>,
    at: Instant,
}

/// What this replica has heard of writes, its own and others'.
#[derive(Default)]
struct News {
    writes_heard: u64,
    /// For each group of ids, `writes_heard` at its latest write. It keeps a slow read from putting an old row back.
    by_group: Vec<u64>,
    /// Like `by_group`, but only for the writes that took some access away.
    losses_by_group: Vec<u64>,
    /// The value of `writes_heard` when a poll last found that it had missed some writes.
    at_last_gap: u64,
    /// The latest write that a poll has returned.
    last_write: Option<Write>,
    polled_at: Option<Instant>,
    /// Every write before this time has been heard of.
    covered_until: Option<Instant>,
    /// When the latest poll failed. `None` if it succeeded.
    failed_at: Option<Instant>,
}

fn group_of(id: IdHash) -> usize {
    u32::from_le_bytes(id) as usize % GROUPS
}

fn is_within(span: Duration, at: Option<Instant>, now: Instant) -> bool {
    at.is_some_and(|at| now.duration_since(at) < span)
}

impl CustomerCache {
    pub fn new(bytes: u64) -> Self {
        let entries = Cache::builder()
            .max_capacity(bytes)
            .weigher(|_, entry: &Arc<Entry>| customer_bytes(&entry.customer))
            .eviction_policy(EvictionPolicy::lru())
            // Not a fixed life: while the database is away, nothing could load them again.
            .time_to_idle(5 * MINUTE);
        let news = News {
            by_group: vec![0; GROUPS],
            losses_by_group: vec![0; GROUPS],
            ..News::default()
        };
        Self {
            entries: entries.build(),
            current_ids: Cache::builder()
                .max_capacity(MOST_FORMER_IDS)
                .time_to_idle(5 * MINUTE)
                .build(),
            news: RwLock::new(news),
        }
    }

    pub(super) fn stamp(&self, catalogue: Option<i64>, at: Instant) -> Stamp {
        let writes_heard = self.news.read().writes_heard;
        Stamp {
            writes_heard,
            catalogue,
            at,
        }
    }

    fn entry(&self, id: &CustomerId) -> Option<Arc<Entry>> {
        let entry_at = |hash: IdHash| {
            let entry = self.entries.get(&hash)?;
            let is_theirs = entry.customer.ids().any(|own| own == id);
            is_theirs.then_some(entry)
        };
        entry_at(id_hash(id)).or_else(|| entry_at(self.current_ids.get(id)?))
    }

    /// Calls `look` on the cached customer, if their entry is still trusted and no write to them is known.
    pub(super) fn with_current<T>(
        &self,
        id: &CustomerId,
        catalogue: Option<i64>,
        now: Instant,
        look: impl FnOnce(&Customer) -> Option<T>,
    ) -> Option<T> {
        let entry = self.entry(id)?;
        let news = self.news.read();
        let confirmed_at = news.covered_until.max(Some(entry.stamp.at));
        let is_current = is_within(TRUSTED_FOR, confirmed_at, now)
            && entry.stamp.writes_heard >= news.at_last_gap
            && entry.stamp.catalogue == catalogue
            && !entry.is_outdated.load(SeqCst);
        drop(news);
        is_current.then(|| look(&entry.customer))?
    }

    pub(super) fn writes_heard(&self) -> u64 {
        self.news.read().writes_heard
    }

    /// Whether the note on this guest still holds: no write to them has been heard of since, and none can have been
    /// missed.
    pub(super) fn is_still_quiet(&self, guest: &QuietGuest, now: Instant) -> bool {
        let news = self.news.read();
        let group = group_of(guest.id_hash);
        let latest = news
            .by_group
            .get(group)
            .max(news.losses_by_group.get(group));
        is_within(TRUSTED_FOR, news.covered_until, now)
            && guest.writes_heard >= news.at_last_gap
            && latest <= Some(&guest.writes_heard)
    }

    /// The customer as last loaded, if that was less than `span` ago. Other replicas may have written to them since.
    pub(super) fn last_known(
        &self,
        id: &CustomerId,
        span: Duration,
        now: Instant,
    ) -> Option<Customer> {
        let entry = self.entry(id)?;
        is_within(span, Some(entry.stamp.at), now).then(|| entry.customer.clone())
    }

    /// The id that `id` stood for when it was last loaded.
    pub(super) fn last_known_id(&self, id: &CustomerId) -> CustomerId {
        self.entry(id)
            .map_or_else(|| id.clone(), |entry| entry.customer.id.clone())
    }

    pub(super) fn insert(&self, customer: Customer, stamp: Stamp) {
        let id = id_hash(&customer.id);
        // The lock is held to the end, so that a write is either seen here or finds the entry.
        let news = self.news.read();
        if news.losses_by_group.get(group_of(id)) > Some(&stamp.writes_heard) {
            return;
        }
        let is_overtaken = news.by_group.get(group_of(id)) > Some(&stamp.writes_heard);
        // A write to another customer can free a claim.
        let is_outdated = is_overtaken || !customer.waiting_for.is_empty();
        self.put(id, customer, stamp, is_outdated);
    }

    /// Updates the cache after this replica's own write. Only a customer who is already cached is replaced, so that
    /// jobs push out nobody who is being read. `customer` is `None` if what is now stored is not known.
    pub(super) fn replace(&self, edit: &RowEdit, customer: Option<&Customer>, now: Instant) {
        let id = id_hash(&edit.before.id);
        let was_here = self.entries.contains_key(&id);
        self.note_writes(&[id]);
        if edit.takes_access {
            self.note_loss(id);
        }
        if let Some(customer) = customer.filter(|_| was_here) {
            self.put(id, customer.clone(), self.stamp(None, now), true);
        }
    }

    fn put(&self, id: IdHash, mut customer: Customer, stamp: Stamp, is_outdated: bool) {
        for former in &customer.state.former_ids {
            self.current_ids.insert(former.clone(), id);
        }
        // Only a write needs the sealed keys and the slots, and a write loads the customer again.
        customer.sealed_keys = None;
        customer.state.slots = Default::default();
        let entry = Entry {
            customer,
            stamp,
            is_outdated: is_outdated.into(),
        };
        self.entries.insert(id, Arc::new(entry));
    }

    pub(super) fn remove(&self, id: &CustomerId) {
        self.entries.invalidate(&id_hash(id));
    }

    /// Drops customers, in no order, until the rest take no more than `bytes`.
    pub fn shrink_to(&self, bytes: u64) {
        let mut excess = self.entries.weighted_size().saturating_sub(bytes);
        let mut entries = self.entries.iter();
        while excess > 0
            && let Some((id, entry)) = entries.next()
        {
            self.entries.invalidate(&*id);
            excess = excess.saturating_sub(customer_bytes(&entry.customer).into());
        }
        self.entries.run_pending_tasks();
    }

    /// Marks the cached customer as outdated. `id` may be a former id.
    pub(super) fn note_write_to(&self, id: &CustomerId) {
        self.note_writes(&[self.current_ids.get(id).unwrap_or_else(|| id_hash(id))]);
    }

    fn note_writes(&self, ids: &[IdHash]) {
        let mut news = self.news.write();
        news.writes_heard += 1;
        let count = news.writes_heard;
        for &id in ids {
            if let Some(latest) = news.by_group.get_mut(group_of(id)) {
                *latest = count;
            }
            if let Some(entry) = self.entries.get(&id) {
                entry.is_outdated.store(true, SeqCst);
            }
        }
    }

    /// Drops a customer who has lost some access, since an older copy would give a stale yes that is known to be wrong.
    pub(super) fn note_loss(&self, id: IdHash) {
        let mut news = self.news.write();
        news.writes_heard += 1;
        let count = news.writes_heard;
        if let Some(latest) = news.losses_by_group.get_mut(group_of(id)) {
            *latest = count;
        }
        self.entries.invalidate(&id);
    }

    pub fn is_empty(&self) -> bool {
        self.entries.iter().next().is_none()
    }

    /// Returns true if a poll is due, and only to the one caller who should make it.
    pub fn begin_poll(&self, now: Instant) -> bool {
        let is_due = |news: &News| !is_within(POLL_EVERY, news.polled_at, now);
        if !is_due(&self.news.read()) {
            return false;
        }
        let mut news = self.news.write();
        let is_first = is_due(&news);
        news.polled_at = Some(now);
        is_first
    }

    /// Learns which customers other replicas have changed. While polls fail, reads go to the database themselves.
    pub async fn poll(&self, database: &Database, clock: &Clock) -> storage::Result<()> {
        let begun_at = clock.instant();
        let known = self.news.read().last_write.clone();
        let first = known.as_ref().map_or(i64::MAX, |write| write.number);
        let writes = async { database.read().await?.writes_back_to(first).await };
        let writes = writes.await;
        let writes = writes.inspect_err(|_| self.news.write().failed_at = Some(clock.instant()))?;

        for write in writes.iter().filter(|write| write.number > first) {
            self.note_writes(write.customers());
            write.losers().for_each(|id| self.note_loss(id));
        }
        let mut news = self.news.write();
        // Some writes may have been missed: this is the first poll, too many have come, or the database has gone back
        // in time.
        if known.is_none() || writes.last() != known.as_ref() {
            news.writes_heard += 1;
            news.at_last_gap = news.writes_heard;
        }
        news.last_write = writes.into_iter().next();
        news.covered_until = Some(begun_at);
        news.failed_at = None;
        Ok(())
    }

    pub(super) fn database_recently_failed(&self, now: Instant) -> bool {
        is_within(FAILURE_COUNTS_FOR, self.news.read().failed_at, now)
    }
}

fn customer_bytes(customer: &Customer) -> u32 {
    let state = &customer.state;
    let mut bytes =
        ENTRY_OVERHEAD + size_of::<Entry>() + state.label.as_ref().map_or(0, String::len);
    bytes += state.marks.all().count() * ITEM_OVERHEAD;
    bytes += state.former_ids.len() * ENTRY_OVERHEAD;
    for key in state.keys() {
        bytes += size_of_val(key) + key.snapshot.as_ref().map_or(0, |snapshot| snapshot.bytes());
    }
    for grant in &state.grants {
        bytes +=
            size_of_val(grant) + ENTRY_OVERHEAD + grant.details().map_or(0, |it| it.reason.len());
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
    use crate::domain::customer::{GrantDetails, Notice};
    use crate::domain::time::Time;

    #[test]
    fn a_grants_reason_weighs_what_it_takes() {
        let weigh = |length| {
            let mut customer = Customer::new("a".parse().unwrap(), Time::EARLIEST);
            let details = GrantDetails {
                until: None,
                reason: "x".repeat(length),
                granted_by: String::new(),
                granted_at: Time::EARLIEST,
            };
            let notice = Notice::about("pro", Some(details)).unwrap();
            customer
                .state
                .grants
                .push(notice.as_grant(&Default::default(), Time::EARLIEST));
            customer_bytes(&customer)
        };
        assert_eq!(weigh(1000) - weigh(1), 999);
    }

    #[test]
    fn a_poll_is_due_twice_a_second() {
        let cache = CustomerCache::new(0);
        let start = Instant::now();
        let due = [0, 499, 500, 400, 999, 1000]
            .map(|at| cache.begin_poll(start + Duration::from_millis(at)));
        assert_eq!(due, [true, false, true, false, false, true]);
    }
}
