//! Records by key, bounded in bytes. Only keys that the Store has accepted have any.

use std::sync::Arc;

use moka::policy::EvictionPolicy;
use moka::sync::Cache;

use crate::microsoft::{KeyDigest, KeyKind, StoreKey};
use crate::settings;
use crate::time::{SECOND, Time};
use crate::verdict::{Record, Snapshot};

/// What moka and the allocator spend on an entry, as measured by `bench/run memory`.
pub const ENTRY_OVERHEAD: usize = 400;

#[derive(Clone)]
pub struct Entry {
    pub kind: KeyKind,
    pub expires_at: Time,
    /// Absent for a key that was sent along, but that nothing needed.
    pub snapshot: Option<Arc<Snapshot>>,
    /// The Store has rejected the key since, so the records are not fresh whatever their age.
    pub doubted: bool,
}

/// Anyone can make keys for an account that owns nothing, so those have a small cache of their own and cannot push
/// out the records that would carry paying users through an outage.
pub struct RecordCache {
    owners: Cache<KeyDigest, Entry>,
    others: Cache<KeyDigest, Entry>,
}

/// A sixteenth of the memory: the share of each small cache.
pub fn share(settings: &settings::Cache) -> u64 {
    u64::from(settings.max_memory_mb.get()) * 1024 * 1024 / 16
}

impl RecordCache {
    pub fn new(settings: &settings::Cache) -> Self {
        let cache = |bytes, life| {
            Cache::builder()
                .max_capacity(bytes)
                .weigher(|_, entry: &Entry| {
                    u32::try_from(ENTRY_OVERHEAD + entry.snapshot.as_deref().map_or(0, weigh))
                        .unwrap_or(u32::MAX)
                })
                // The default policy turns newcomers away from a full cache, and each would then query every time.
                .eviction_policy(EvictionPolicy::lru())
                .time_to_live(life)
                .build()
        };
        let fresh_for = settings.ttl.max(5 * SECOND);
        Self {
            owners: cache(12 * share(settings), settings.stale_for.max(fresh_for)),
            others: cache(2 * share(settings), fresh_for),
        }
    }

    pub fn get(&self, digest: &KeyDigest) -> Option<Entry> {
        self.owners.get(digest).or_else(|| self.others.get(digest))
    }

    pub fn insert(&self, digest: KeyDigest, entry: Entry, owns_something: bool) {
        let (into, from) =
            if owns_something { (&self.owners, &self.others) } else { (&self.others, &self.owners) };
        into.insert(digest, entry);
        if from.contains_key(&digest) {
            from.invalidate(&digest);
        }
    }

    /// Keeps what the local check found, so that the key is not decoded again.
    pub fn note_unneeded(&self, key: &StoreKey) {
        let entry = Entry { kind: key.kind, expires_at: key.expires_at, snapshot: None, doubted: false };
        self.others.entry(key.digest).or_insert(entry);
    }

    pub fn remove(&self, digest: &KeyDigest) {
        self.owners.invalidate(digest);
        self.others.invalidate(digest);
    }

    pub fn bytes(&self) -> u64 {
        self.owners.run_pending_tasks();
        self.others.run_pending_tasks();
        self.owners.weighted_size() + self.others.weighted_size()
    }
}

fn weigh(snapshot: &Snapshot) -> usize {
    let text = |record: &Record| {
        let ids = [&record.product_id, &record.sku_id].into_iter().chain(&record.purchase_id);
        ids.filter(|id| id.is_heap_allocated()).map(|id| id.len() + 32).sum::<usize>()
    };
    let records: usize = snapshot.records.iter().map(|record| size_of::<Record>() + text(record)).sum();
    size_of::<Snapshot>() + records + snapshot.earlier.as_deref().map_or(0, weigh)
}
