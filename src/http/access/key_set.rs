//! Fetches and caches the public keys of the publisher's sign-in.

use std::sync::Arc;
use std::time::{Duration, Instant};

use jsonwebtoken::{Algorithm, Header};
use parking_lot::RwLock;
use url::Url;

use super::public_keys::{PublicKey, PublicKeyDigest, fetch_public_keys};
use crate::clock::Clock;
use crate::net::outbound;

/// The shortest time between fetches, so that made-up `kid`s cannot be used to hammer the sign-in.
const COOL_DOWN: Duration = Duration::from_secs(10);
/// The age at which the key set is fetched again, so that a withdrawn key stops working.
const KEEP_FOR: Duration = Duration::from_mins(10);

pub struct KeySet {
    url: Url,
    algorithms: Vec<Algorithm>,
    http: reqwest::Client,
    clock: Clock,
    last_fetch: RwLock<LastFetch>,
    fetching: tokio::sync::Mutex<()>,
}

#[derive(Default)]
struct LastFetch {
    keys: Vec<PublicKey>,
    tried_at: Option<Instant>,
    failed: bool,
}

pub enum NoKey {
    /// The key set cannot be fetched.
    Unavailable,
    /// The key set was fetched, and has no key that fits the token.
    Unknown,
}

impl KeySet {
    pub fn new(url: &Url, algorithms: Vec<Algorithm>, clock: Clock) -> anyhow::Result<Self> {
        Ok(Self {
            url: url.clone(),
            algorithms,
            http: outbound::client([url])?,
            clock,
            last_fetch: RwLock::default(),
            fetching: tokio::sync::Mutex::default(),
        })
    }

    /// The keys that may have signed a token with `header`: at least one.
    pub async fn keys_for(self: &Arc<Self>, header: &Header) -> Result<Vec<PublicKey>, NoKey> {
        let found = self.find(header);
        if !found.is_empty() {
            self.keep_current();
            return Ok(found);
        }

        let _ = self.start_fetch_if_older(COOL_DOWN).await;
        let found = self.find(header);
        if !found.is_empty() {
            return Ok(found);
        }
        Err(if self.is_failing() {
            NoKey::Unavailable
        } else {
            NoKey::Unknown
        })
    }

    pub fn still_has(self: &Arc<Self>, digest: PublicKeyDigest) -> bool {
        self.keep_current();
        let last_fetch = self.last_fetch.read();
        last_fetch.keys.iter().any(|key| key.digest == digest)
    }

    fn keep_current(self: &Arc<Self>) {
        if self.is_older(KEEP_FOR) {
            self.start_fetch_if_older(KEEP_FOR);
        }
    }

    pub fn is_failing(&self) -> bool {
        self.last_fetch.read().failed
    }

    /// The cached keys that fit `header`. Several may: keys of different types can share a `kid`, and a token or a key
    /// can have none.
    fn find(&self, header: &Header) -> Vec<PublicKey> {
        let fits = |it: &&PublicKey| {
            let may_be_named = it.kid == header.kid || it.kid.is_none() || header.kid.is_none();
            may_be_named && it.key.family() == header.alg.family()
        };
        let last_fetch = self.last_fetch.read();
        last_fetch.keys.iter().filter(fits).cloned().collect()
    }

    /// Fetches in a task of its own, so that a caller who hangs up does not cancel the fetch.
    fn start_fetch_if_older(self: &Arc<Self>, age: Duration) -> tokio::task::JoinHandle<()> {
        let key_set = Arc::clone(self);
        tokio::spawn(async move { key_set.fetch_if_older(age).await })
    }

    fn is_older(&self, age: Duration) -> bool {
        self.last_fetch
            .read()
            .tried_at
            .is_none_or(|at| self.clock.instant().duration_since(at) >= age)
    }

    async fn fetch_if_older(&self, age: Duration) {
        let _turn = self.fetching.lock().await;
        if !self.is_older(age) {
            return;
        }
        let fetched = fetch_public_keys(&self.http, &self.url, &self.algorithms).await;
        let mut last_fetch = self.last_fetch.write();
        last_fetch.tried_at = Some(self.clock.instant());
        last_fetch.failed = fetched.is_err();
        match fetched {
            Ok(keys) => last_fetch.keys = keys,
            Err(cause) => {
                tracing::error!(
                    cause,
                    host = self.url.host_str(),
                    "a jwks_url gives no keys; keeping any that are at hand"
                )
            }
        }
    }
}
