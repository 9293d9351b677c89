//! The checker, and the check of keys that come with a request.

use std::sync::Arc;

use aws_lc_rs::error::Unspecified;

use super::cache::{Entry, RecordCache};
use super::check::CheckContext;
use super::runner::QueryRunner;
use super::{Check, CheckOptions, Staleness};
use crate::clock::Clock;
use crate::metrics::Metrics;
use crate::microsoft::Store;
use crate::problem::{Code, Problem};
use crate::settings::Settings;
use crate::store_key::{KeyKind, StoreKey};
use crate::verdict::{Reading, Rulebook};

pub struct Checker {
    context: CheckContext,
    cache: Arc<RecordCache>,
    /// The Entra app that keys must have been made for.
    client_id: String,
}

impl Checker {
    pub fn new(
        settings: &Settings,
        rules: Arc<Rulebook>,
        store: Arc<Store>,
        clock: Clock,
        metrics: Arc<Metrics>,
    ) -> Result<Self, Unspecified> {
        let cache = Arc::new(RecordCache::new(&settings.cache, rules.clone())?);
        let runner = QueryRunner::new(
            rules.clone(),
            store,
            cache.clone(),
            &settings.cache,
            clock.clone(),
            metrics.clone(),
        );
        let context = CheckContext {
            rules,
            runner: Arc::new(runner),
            clock,
            metrics,
            stale_wait: settings.cache.stale_wait,
        };
        Ok(Self {
            context,
            cache,
            client_id: settings.microsoft.client_id.clone(),
        })
    }

    /// A check with no keys yet, for a caller who has the records.
    pub fn begin<'a>(&'a self, options: CheckOptions<'a>) -> Check<'a> {
        Check::new(&self.context, options)
    }

    /// Finds out what a client's `keys` show. A key that fails the local check fails the whole request.
    pub async fn check<'a>(
        &'a self,
        keys: &[impl AsRef<str>],
        options: CheckOptions<'a>,
    ) -> Result<Check<'a>, Problem> {
        require_one_or_two(keys)?;
        let mut check = self.begin(options);
        let mut kinds = Vec::with_capacity(2);
        for key in keys {
            let entry = self.look_up(key.as_ref(), &options)?;
            if entry.expires_at <= check.started_at() {
                return Err(entry.kind.expired(entry.expires_at));
            }
            kinds.push(entry.kind);
            check.add_key(
                entry.digest,
                entry.kind,
                entry.trusted_snapshot(),
                Staleness::ByAge,
            );
        }
        require_different(&kinds)?;
        for kind in KeyKind::ALL {
            if !kinds.contains(&kind) {
                check.add_reading(Reading::failed(kind.source(), kind.missing()));
            }
        }

        let due = check.due_keys();
        check.count_cache_use(&due);
        if !due.is_empty() {
            let mut keys = self.parse_all(keys)?;
            keys.retain(|key| due.contains(&key.digest));
            // Boxed, so that a cached check does not carry this large future.
            Box::pin(check.query(keys)).await;
        }
        Ok(check)
    }

    /// The key's entry in the cache, or one without records if it is new here.
    fn look_up(&self, written: &str, options: &CheckOptions) -> Result<Entry, Problem> {
        if let Some(entry) = self.cache.get(written) {
            return Ok(entry);
        }
        let key = self.parse(written)?;
        // No query will put it in the cache, and decoding it costs more than all the rest of a cached check.
        if !options.needs(key.kind.source()) {
            self.cache.insert_unneeded(&key);
        }
        Ok(Entry::new(&key, None))
    }

    /// The local check of a request's keys.
    pub fn parse_all(&self, written: &[impl AsRef<str>]) -> Result<Vec<StoreKey>, Problem> {
        require_one_or_two(written)?;
        let mut keys = Vec::new();
        for key in written {
            keys.push(self.parse(key.as_ref())?);
        }
        let kinds: Vec<_> = keys.iter().map(|key| key.kind).collect();
        require_different(&kinds)?;
        Ok(keys)
    }

    pub fn parse(&self, key: &str) -> Result<StoreKey, Problem> {
        StoreKey::check(key, &self.client_id, self.context.clock.now())
    }

    /// Drops a key's records from memory.
    pub fn forget(&self, key: &StoreKey) {
        self.cache.remove(key);
    }

    /// The estimated size of the cached records.
    pub fn cached_bytes(&self) -> u64 {
        self.cache.bytes()
    }
}

fn require_one_or_two<K>(keys: &[K]) -> Result<(), Problem> {
    match keys.len() {
        1 | 2 => Ok(()),
        count => Err(Code::InvalidRequest.because(format!(
            "keys: found {count}. Send the purchase key, the collections key, or one of each."
        ))),
    }
}

fn require_different(kinds: &[KeyKind]) -> Result<(), Problem> {
    match kinds {
        [first, second] if first == second => Err(Code::InvalidRequest.because(format!(
            "keys: both are {first} keys. Send at most one of each kind, each made from its own ticket."
        ))),
        _ => Ok(()),
    }
}
