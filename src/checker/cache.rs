//! The cache of each key's records, bounded in bytes. A key has records only if the Store has accepted it.

use std::sync::Arc;
use std::time::{Duration, Instant};

use aws_lc_rs::error::Unspecified;
use moka::policy::EvictionPolicy;
use moka::sync::Cache;

use crate::clock::Clock;
use crate::domain::customer::{CustomerId, QueryAnswer};
use crate::domain::store_key::{KeyDigest, KeyKind, StoreKey};
use crate::domain::time::{SECOND, Time};
use crate::domain::verdict::Snapshot;
use crate::fingerprint::{Fingerprint, Fingerprints};
use crate::settings;
use crate::text;

/// The bytes that moka and the allocator spend on an entry, as measured by `bench/run memory`, plus its `answered_at`.
pub const ENTRY_OVERHEAD: usize = 530 + size_of::<Instant>();

/// What is cached for one key: its records, and the result of its local check, so that it is decoded only once.
#[derive(Clone)]
pub struct Entry {
    pub digest: KeyDigest,
    pub kind: KeyKind,
    pub expires_at: Time,
    /// The Store's latest answer. `None` if the key has not been queried, as when no wanted entitlement needed it.
    pub answer: Option<QueryAnswer>,
    /// When the answer came, in monotonic time, which shows whether the clock has been set back since.
    pub answered_at: Option<Instant>,
    /// The number of the query that gave the answer. It keeps a slow, older query from overwriting a newer answer.
    pub query_number: u64,
    /// Whether some record in the answer bears on an entitlement.
    pub owns_something: bool,
    /// Whether the key has come with a check by key. If not, it is only a customer's stored key, and the database keeps
    /// its records through an outage.
    pub is_checked_by_key: bool,
    /// Whether the Store has rejected the key since it answered. The records then give no yes, but are kept to notice
    /// purchases that vanish.
    pub is_rejected: bool,
    /// The guest that the key's latest check led to.
    pub guest: Option<CustomerId>,
    /// Whether the guest has been looked up since this answer came, and the database has what the answer shows.
    pub is_guest_settled: bool,
    pub quiet_guest: Option<QuietGuest>,
}

/// A note that a key's guest adds nothing to its answer: no grant, and no newer records. It holds until somebody writes
/// to the guest. It spares a cached check the guest's lookup, which would be a tenth of its work.
#[derive(Clone, Copy)]
pub struct QuietGuest {
    pub id_hash: [u8; 4],
    /// How many writes the replica had heard of when the note was made.
    pub writes_heard: u64,
    /// The number of the catalogue that the note was made under.
    pub catalogue: Option<i64>,
    /// When the note expires, because the guest's use must be recorded again.
    pub until: Time,
}

impl Entry {
    pub fn new(key: &StoreKey) -> Self {
        Self {
            digest: key.digest,
            kind: key.kind,
            expires_at: key.expires_at,
            answer: None,
            answered_at: None,
            query_number: 0,
            owns_something: false,
            is_checked_by_key: false,
            is_rejected: false,
            guest: None,
            is_guest_settled: false,
            quiet_guest: None,
        }
    }

    /// Moves the answer's dates back if the clock has been set back since it came. Returns whether they moved.
    fn correct_dates(&mut self, clock: &Clock) -> bool {
        let (Some(answer), Some(answered_at)) = (&mut self.answer, self.answered_at) else {
            return false;
        };
        let age = clock.instant().duration_since(answered_at);
        let error = answer.snapshot.checked_at.since(clock.now() - age);
        if error < SECOND {
            return false;
        }
        let snapshot = Arc::make_mut(&mut answer.snapshot);
        snapshot.asked_at = snapshot.asked_at - error;
        snapshot.checked_at = snapshot.checked_at - error;
        true
    }

    pub fn snapshot(&self) -> Option<&Arc<Snapshot>> {
        self.answer.as_ref().map(|answer| &answer.snapshot)
    }

    /// The answer, unless the Store has rejected the key since.
    pub fn trusted_answer(&self) -> Option<&QueryAnswer> {
        self.answer.as_ref().filter(|_| !self.is_rejected)
    }
}

/// The cached entries, in two caches. Anyone can make keys for an account that owns nothing, so such keys have a small
/// cache of their own. They cannot push out the records that would carry paying users through an outage.
pub struct RecordCache {
    /// The keys that are checked by key and own something.
    owners: Cache<Fingerprint, Entry>,
    others: Cache<Fingerprint, Entry>,
    fingerprints: Fingerprints,
    clock: Clock,
}

impl RecordCache {
    pub fn new(settings: &settings::Cache, clock: Clock) -> Result<Self, Unspecified> {
        let fresh_for = settings.ttl.max(5 * SECOND);
        let shares = settings.shares();
        Ok(Self {
            owners: cache_of(shares.owners, settings.stale_for.max(fresh_for)),
            others: cache_of(shares.other_keys, fresh_for),
            fingerprints: Fingerprints::new()?,
            clock,
        })
    }

    fn fingerprint(&self, key: &str) -> Option<Fingerprint> {
        self.fingerprints.of(text::trim(key))
    }

    pub fn get(&self, key: &str) -> Option<Entry> {
        let fingerprint = self.fingerprint(key)?;
        for cache in [&self.owners, &self.others] {
            if let Some(mut entry) = cache.get(&fingerprint) {
                if entry.correct_dates(&self.clock) {
                    cache.insert(fingerprint, entry.clone());
                }
                return Some(entry);
            }
        }
        None
    }

    pub fn insert(&self, key: &StoreKey, entry: Entry) {
        self.insert_as_written(key.expose(), entry);
    }

    pub fn insert_as_written(&self, key: &str, entry: Entry) {
        let Some(fingerprint) = self.fingerprint(key) else {
            return;
        };
        if entry.is_checked_by_key && entry.owns_something {
            self.owners.insert(fingerprint, entry);
            remove_if_there(&self.others, &fingerprint);
        } else {
            self.others.insert(fingerprint, entry);
            remove_if_there(&self.owners, &fingerprint);
        }
    }

    /// Remembers the local check of a key that no query was needed for.
    pub fn insert_unneeded(&self, key: &StoreKey) {
        if let Some(fingerprint) = self.fingerprint(key.expose()) {
            let entry = Entry {
                is_checked_by_key: true,
                ..Entry::new(key)
            };
            self.others.entry(fingerprint).or_insert(entry);
        }
    }

    pub fn mark_rejected(&self, key: &StoreKey) {
        if let Some(mut entry) = self.get(key.expose()) {
            entry.is_rejected = true;
            self.insert(key, entry);
        }
    }

    pub fn remove(&self, key: &StoreKey) {
        if let Some(fingerprint) = self.fingerprint(key.expose()) {
            self.owners.invalidate(&fingerprint);
            self.others.invalidate(&fingerprint);
        }
    }

    pub fn owners_bytes(&self) -> u64 {
        self.owners.run_pending_tasks();
        self.owners.weighted_size()
    }

    pub fn bytes(&self) -> u64 {
        self.others.run_pending_tasks();
        self.owners_bytes() + self.others.weighted_size()
    }
}

fn cache_of(bytes: u64, life: Duration) -> Cache<Fingerprint, Entry> {
    Cache::builder()
        .max_capacity(bytes)
        .weigher(|_, entry| entry_bytes(entry))
        // The default policy turns newcomers away from a full cache, and each would then query every time.
        .eviction_policy(EvictionPolicy::lru())
        .time_to_live(life)
        .build()
}

/// Removes the entry. It looks first, since that is cheaper than invalidating.
fn remove_if_there(cache: &Cache<Fingerprint, Entry>, fingerprint: &Fingerprint) {
    if cache.contains_key(fingerprint) {
        cache.invalidate(fingerprint);
    }
}

fn entry_bytes(entry: &Entry) -> u32 {
    let records = entry.snapshot().map_or(0, |snapshot| snapshot.bytes());
    let guest = entry.guest.as_ref().map_or(0, |id| id.as_str().len());
    u32::try_from(ENTRY_OVERHEAD + records + guest).unwrap_or(u32::MAX)
}
