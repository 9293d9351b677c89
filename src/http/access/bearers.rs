//! A cache of verified tokens, so that a signature is checked once and not on each request.

use std::sync::Arc;

use aws_lc_rs::error::Unspecified;
use moka::policy::EvictionPolicy;
use moka::sync::Cache;

use super::sign_in::Person;
use crate::domain::time::HOUR;
use crate::fingerprint::{Fingerprint, Fingerprints};
use crate::tokens::SignedVerdict;

/// The bytes that moka and the allocator spend on each entry, besides its content.
const ENTRY_OVERHEAD: usize = 360;

/// What a verified token stands for.
#[derive(Clone)]
pub enum Bearer {
    Player(Person),
    Verdict(Arc<SignedVerdict>),
}

pub struct Bearers {
    /// What each token stands for, and the entry's size in bytes.
    cache: Cache<Fingerprint, (Bearer, u32)>,
    fingerprints: Fingerprints,
}

impl Bearers {
    pub fn new(bytes: u64) -> Result<Self, Unspecified> {
        let cache = Cache::builder()
            .max_capacity(bytes)
            .weigher(|_, &(_, bytes)| bytes)
            .eviction_policy(EvictionPolicy::lru())
            .time_to_live(HOUR);
        Ok(Self {
            cache: cache.build(),
            fingerprints: Fingerprints::new()?,
        })
    }

    /// What `token` stood for when it was verified. The caller must check that it has not expired since.
    pub fn get(&self, token: &str) -> Option<Bearer> {
        let (bearer, _) = self.cache.get(&self.fingerprints.of(token)?)?;
        Some(bearer)
    }

    pub fn insert(&self, token: &str, bearer: Bearer) {
        let content = match &bearer {
            Bearer::Player(person) => person.id.as_str().len(),
            Bearer::Verdict(verdict) => verdict.bytes(),
        };
        let bytes = u32::try_from(ENTRY_OVERHEAD + content).unwrap_or(u32::MAX);
        if let Some(fingerprint) = self.fingerprints.of(token) {
            self.cache.insert(fingerprint, (bearer, bytes));
        }
    }
}
