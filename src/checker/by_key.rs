//! The checker, and the local check of keys that come with a request.

use std::sync::Arc;

use super::cache::Entry;
use super::runner::QueryRunner;
use super::{Check, CheckOptions, EmptyAnswers, SentKeys};
use crate::domain::problem::{Code, Problem};
use crate::domain::store_key::{KeyKind, StoreKey, empty_key, is_empty_key};
use crate::text;

pub struct Checker {
    runner: Arc<QueryRunner>,
    /// The Entra app that keys must have been made for.
    client_id: String,
}

impl Checker {
    pub fn new(runner: QueryRunner, client_id: String) -> Self {
        let runner = Arc::new(runner);
        Self { runner, client_id }
    }

    /// Begins a check with no keys yet, for a caller who has stored records to add.
    pub fn begin<'a>(&'a self, options: CheckOptions<'a>) -> Check<'a> {
        Check::new(&self.runner, options)
    }

    /// Checks a client's `keys`, and queries those that are due. `parsed` has any that the caller has already decoded.
    pub async fn check<'a>(
        &'a self,
        keys: &[impl AsRef<str>],
        options: CheckOptions<'a>,
        parsed: &[StoreKey],
    ) -> Result<Check<'a>, Problem> {
        let mut sent = self.receive(keys, &options, parsed)?;
        let mut check = sent.begin_check(options, None);
        sent.query_what_is_due(&mut check).await?;
        Ok(check)
    }

    /// Gives a request's keys the local check, and looks them up in the cache. One bad key fails the whole request. An
    /// empty key is the exception: the other key still decides what it can.
    pub fn receive<'a, 'k>(
        &'a self,
        keys: &'k [impl AsRef<str>],
        options: &CheckOptions,
        parsed: &[StoreKey],
    ) -> Result<SentKeys<'a, 'k>, Problem> {
        require_one_or_two(keys)?;
        let now = self.runner.clock.now();
        let mut parsed = parsed.to_vec();
        let mut entries = Vec::with_capacity(2);
        for key in not_empty(keys) {
            let entry = self.look_up(key, options, &mut parsed)?;
            if entry.expires_at <= now {
                return Err(entry.kind.expired(entry.expires_at));
            }
            entries.push((key, entry));
        }
        require_usable(entries.iter().map(|(_, entry)| entry.kind))?;
        Ok(SentKeys {
            runner: &self.runner,
            has_empty_key: entries.len() < keys.len(),
            entries,
            parsed,
        })
    }

    /// The key's entry in the cache, or a new entry without records if the key is not cached.
    fn look_up(
        &self,
        written: &str,
        options: &CheckOptions,
        parsed: &mut Vec<StoreKey>,
    ) -> Result<Entry, Problem> {
        if let Some(mut entry) = self.runner.cache.get(written) {
            if !entry.is_checked_by_key && options.is_by_key() {
                entry.is_checked_by_key = true;
                self.runner
                    .cache
                    .insert(&self.parse(written)?, entry.clone());
            }
            return Ok(entry);
        }
        let key = self.parse_once(written, parsed)?;
        // No query will cache this key, so cache it here: decoding it costs more than all the rest of a cached check.
        if !options.needs(key.kind.source()) {
            self.runner.cache.insert_unneeded(&key);
        }
        Ok(Entry::new(&key))
    }

    fn parse_once(&self, written: &str, parsed: &mut Vec<StoreKey>) -> Result<StoreKey, Problem> {
        if let Some(key) = parsed
            .iter()
            .find(|key| key.expose() == text::trim(written))
        {
            return Ok(key.clone());
        }
        let key = self.parse(written)?;
        parsed.push(key.clone());
        Ok(key)
    }

    /// Gives a request's keys the local check, without the cache. An empty key is left out.
    pub fn parse_all(&self, written: &[impl AsRef<str>]) -> Result<Vec<StoreKey>, Problem> {
        require_one_or_two(written)?;
        let mut keys = Vec::new();
        for key in not_empty(written) {
            keys.push(self.parse(key)?);
        }
        require_usable(keys.iter().map(|key| key.kind))?;
        Ok(keys)
    }

    pub fn parse(&self, key: &str) -> Result<StoreKey, Problem> {
        StoreKey::check(key, &self.client_id, self.runner.clock.now())
    }

    pub fn empty_answers(&self, kind: KeyKind) -> &EmptyAnswers {
        &self.runner.health(kind).empty_answers
    }

    /// Drops a key's records from memory.
    pub fn forget(&self, key: &StoreKey) {
        self.runner.cache.remove(key);
    }

    /// The estimated size of the cached records of payers who check by key.
    pub fn owners_bytes(&self) -> u64 {
        self.runner.cache.owners_bytes()
    }

    /// The estimated size of the cached records.
    pub fn cached_bytes(&self) -> u64 {
        self.runner.cache.bytes()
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

fn not_empty(keys: &[impl AsRef<str>]) -> impl Iterator<Item = &str> {
    keys.iter()
        .map(AsRef::as_ref)
        .filter(|key| !is_empty_key(key))
}

/// Fails if no key is left, or if both are of the same kind.
fn require_usable(mut kinds: impl Iterator<Item = KeyKind>) -> Result<(), Problem> {
    match (kinds.next(), kinds.next()) {
        (None, _) => Err(empty_key()),
        (Some(first), Some(second)) if first == second => Err(two_of_a_kind(first)),
        _ => Ok(()),
    }
}

fn two_of_a_kind(kind: KeyKind) -> Problem {
    Code::InvalidRequest.because(format!(
        "keys: both are {kind} keys. Send at most one of each kind, each made from its own ticket."
    ))
}
