//! From keys to records: the cache, merged loads, and the fall-back on stale records.

mod breaker;
mod cache;
mod inquiry;
mod loader;

use std::sync::Arc;
use std::time::Duration;

use aws_lc_rs::error::Unspecified;
use cache::Entry;
pub use inquiry::{Ask, Inquiry, News, Reload};
use loader::Loader;

use crate::clock::Clock;
use crate::metrics::Metrics;
use crate::microsoft::{KeyKind, Store, StoreKey};
use crate::problem::{Code, Problem};
use crate::settings;
use crate::time::Time;
use crate::verdict::{Age, Reading, Rulebook, Snapshot};

pub struct Checker {
    pub rules: Arc<Rulebook>,
    pub store: Arc<Store>,
    pub clock: Clock,
    settings: settings::Cache,
    metrics: Arc<Metrics>,
    loader: Arc<Loader>,
}

impl Checker {
    pub fn new(
        rules: Rulebook,
        store: Store,
        settings: settings::Cache,
        clock: Clock,
        metrics: Arc<Metrics>,
    ) -> Result<Self, Unspecified> {
        let rules = Arc::new(rules);
        let store = Arc::new(store);
        let loader = Loader::new(
            Arc::clone(&rules),
            Arc::clone(&store),
            &settings,
            clock.clone(),
            Arc::clone(&metrics),
        )?;
        Ok(Self {
            rules,
            store,
            clock,
            settings,
            metrics,
            loader: Arc::new(loader),
        })
    }

    /// Reads what a client's `keys` show. A key that fails the local check fails the whole request.
    pub async fn check<'a>(
        &'a self,
        keys: &[impl AsRef<str>],
        ask: Ask<'a>,
    ) -> Result<Inquiry<'a>, Problem> {
        let mut inquiry = Inquiry::new(self, ask);
        let mut kinds = Vec::with_capacity(2);
        for key in some_keys(keys)? {
            let entry = self
                .loader
                .cache
                .get(key.as_ref())
                .map_or_else(|| self.first_sight(key.as_ref(), ask), Ok)?;
            if entry.expires_at <= inquiry.started {
                return Err(entry.kind.expired(entry.expires_at));
            }
            kinds.push(entry.kind);
            inquiry.add_key(
                entry.digest,
                entry.kind,
                entry.snapshot.as_ref().filter(|_| !entry.doubted),
                false,
            );
        }
        one_of_each(&kinds)?;
        for kind in KeyKind::ALL
            .into_iter()
            .filter(|kind| !kinds.contains(kind))
        {
            inquiry.add_reading(Reading::failed(kind.source(), kind.missing()));
        }
        let due = inquiry.due();
        inquiry.count(&due);
        if !due.is_empty() {
            let mut keys = self.parse_all(keys)?;
            keys.retain(|key| due.contains(&key.digest));
            // Boxed, so that a cached check does not carry this large future.
            Box::pin(inquiry.load(keys)).await;
        }
        Ok(inquiry)
    }

    fn first_sight(&self, key: &str, ask: Ask) -> Result<Entry, Problem> {
        let key = self.parse(key)?;
        // No query will put it in the cache, and decoding it costs more than all the rest of a cached check.
        if !ask
            .wanted
            .iter()
            .any(|wanted| wanted.uses(key.kind.source()))
        {
            self.loader.cache.note_unneeded(&key);
        }
        Ok(Entry::new(&key, None))
    }

    /// The local check of a request's keys.
    pub fn parse_all(&self, keys: &[impl AsRef<str>]) -> Result<Vec<StoreKey>, Problem> {
        let keys = some_keys(keys)?
            .iter()
            .map(|key| self.parse(key.as_ref()))
            .collect::<Result<Vec<_>, _>>()?;
        one_of_each(&keys.iter().map(|key| key.kind).collect::<Vec<_>>())?;
        Ok(keys)
    }

    pub fn parse(&self, key: &str) -> Result<StoreKey, Problem> {
        StoreKey::check(key, self.store.client_id(), self.clock.now())
    }

    /// What `snapshot` is worth at `now`. With `max_age`, that stands for both of the cache's limits.
    pub fn reading(
        &self,
        kind: KeyKind,
        snapshot: Option<&Arc<Snapshot>>,
        max_age: Option<Duration>,
        now: Time,
    ) -> Reading {
        let scope = self.store.scope(kind);
        let snapshot = snapshot.filter(|snapshot| snapshot.scope.realm == scope.realm);
        let ttl = self.settings.ttl;
        let empty_ttl = self.settings.empty_ttl;
        let age = match snapshot
            .filter(|held| held.scope == scope)
            .map(|held| (held, now.since(held.checked_at)))
        {
            Some((_, age)) if age > max_age.unwrap_or(ttl) => Age::Stale,
            Some((_, age)) if age > max_age.unwrap_or(empty_ttl) => Age::FreshForYes,
            // `max_age` must not turn the end of our own lease into a no.
            Some((held, age))
                if age > empty_ttl && self.rules.is_outrun(kind.source(), held, now) =>
            {
                Age::FreshForYes
            }
            Some(_) => Age::Fresh,
            None => Age::Stale,
        };
        Reading {
            source: kind.source(),
            snapshot: snapshot.cloned(),
            age,
            partial: None,
            failure: None,
        }
    }

    /// Drops a key's records from memory.
    pub fn forget(&self, key: &StoreKey) {
        self.loader.cache.remove(key);
    }

    /// Brings the gauges up to date.
    pub fn measure(&self) {
        self.metrics
            .cache_bytes
            .set(self.loader.cache.bytes().try_into().unwrap_or(i64::MAX));
    }
}

fn some_keys<K>(keys: &[K]) -> Result<&[K], Problem> {
    match keys.len() {
        1 | 2 => Ok(keys),
        count => Err(Code::InvalidRequest.because(format!(
            "keys: found {count}. Send the purchase key, the collections key, or one of each."
        ))),
    }
}

fn one_of_each(kinds: &[KeyKind]) -> Result<(), Problem> {
    match kinds {
        [first, second] if first == second => Err(Code::InvalidRequest.because(format!(
            "keys: both are {first} keys. Send at most one of each kind, each made from its own ticket."
        ))),
        _ => Ok(()),
    }
}
