//! Records by key, bounded in bytes. Only keys that the Store has accepted have any.

use std::sync::Arc;

use aws_lc_rs::aead::{AES_128_GCM, Aad, LessSafeKey, Nonce, UnboundKey};
use aws_lc_rs::error::Unspecified;
use moka::policy::EvictionPolicy;
use moka::sync::Cache;

use crate::microsoft::{KeyDigest, KeyKind, StoreKey};
use crate::time::{SECOND, Time};
use crate::verdict::{Record, Snapshot};
use crate::{settings, text};

/// What moka and the allocator spend on an entry, as measured by `bench/run memory`.
pub const ENTRY_OVERHEAD: usize = 400;

/// What the local check found, so that a key is decoded only once, and the key's records.
#[derive(Clone)]
pub struct Entry {
    pub digest: KeyDigest,
    pub kind: KeyKind,
    pub expires_at: Time,
    /// Absent for a key that was sent along, but that nothing needed.
    pub snapshot: Option<Arc<Snapshot>>,
    /// The Store has rejected the key since, so the records give no yes. They still show what would vanish.
    pub doubted: bool,
}

impl Entry {
    pub fn new(key: &StoreKey, snapshot: Option<Arc<Snapshot>>) -> Self {
        Self {
            digest: key.digest,
            kind: key.kind,
            expires_at: key.expires_at,
            snapshot,
            doubted: false,
        }
    }
}

type Fingerprint = [u8; 16];

/// Anyone can make keys for an account that owns nothing, so those have a small cache of their own and cannot push
/// out the records that would carry paying users through an outage.
pub struct RecordCache {
    owners: Cache<Fingerprint, Entry>,
    others: Cache<Fingerprint, Entry>,
    secret: LessSafeKey,
}

/// A sixteenth of the memory: the share of each small cache.
pub fn share(settings: &settings::Cache) -> u64 {
    u64::from(settings.max_memory_mb.get()) * 1024 * 1024 / 16
}

impl RecordCache {
    pub fn new(settings: &settings::Cache) -> Result<Self, Unspecified> {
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
        let mut secret = [0; 16];
        aws_lc_rs::rand::fill(&mut secret)?;
        Ok(Self {
            owners: cache(12 * share(settings), settings.stale_for.max(fresh_for)),
            others: cache(2 * share(settings), fresh_for),
            secret: LessSafeKey::new(UnboundKey::new(&AES_128_GCM, &secret)?),
        })
    }

    /// GMAC of the whole key, which costs a fraction of its SHA-256. The secret is this process's own and no
    /// fingerprint ever leaves it, so the fixed nonce gives nothing away, and any two keys share an entry with a
    /// chance below 2^-115.
    fn fingerprint(&self, key: &str) -> Option<Fingerprint> {
        let nonce = Nonce::assume_unique_for_key([0; 12]);
        let key = Aad::from(text::trim(key));
        self.secret
            .seal_in_place_separate_tag(nonce, key, &mut [])
            .ok()?
            .as_ref()
            .try_into()
            .ok()
    }

    pub fn get(&self, key: &str) -> Option<Entry> {
        let fingerprint = self.fingerprint(key)?;
        self.owners
            .get(&fingerprint)
            .or_else(|| self.others.get(&fingerprint))
    }

    pub fn insert(&self, key: &StoreKey, entry: Entry, owns_something: bool) {
        let Some(fingerprint) = self.fingerprint(key.expose()) else {
            return;
        };
        let (into, from) = if owns_something {
            (&self.owners, &self.others)
        } else {
            (&self.others, &self.owners)
        };
        into.insert(fingerprint, entry);
        if from.contains_key(&fingerprint) {
            from.invalidate(&fingerprint);
        }
    }

    pub fn note_unneeded(&self, key: &StoreKey) {
        if let Some(fingerprint) = self.fingerprint(key.expose()) {
            self.others
                .entry(fingerprint)
                .or_insert(Entry::new(key, None));
        }
    }

    pub fn remove(&self, key: &StoreKey) {
        if let Some(fingerprint) = self.fingerprint(key.expose()) {
            self.owners.invalidate(&fingerprint);
            self.others.invalidate(&fingerprint);
        }
    }

    pub fn bytes(&self) -> u64 {
        self.owners.run_pending_tasks();
        self.others.run_pending_tasks();
        self.owners.weighted_size() + self.others.weighted_size()
    }
}

fn weigh(snapshot: &Snapshot) -> usize {
    let text = |record: &Record| {
        let ids = [&record.product_id, &record.sku_id]
            .into_iter()
            .chain(&record.purchase_id);
        ids.filter(|id| id.is_heap_allocated())
            .map(|id| id.len() + 32)
            .sum::<usize>()
    };
    let records: usize = snapshot
        .records
        .iter()
        .map(|record| size_of::<Record>() + text(record))
        .sum();
    size_of::<Snapshot>() + records + snapshot.earlier.as_deref().map_or(0, weigh)
}
