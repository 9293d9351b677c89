//! The public keys of the publisher's sign-in, fetched and kept.

use std::sync::Arc;
use std::time::Duration;

use jsonwebtoken::jwk::{Jwk, PublicKeyUse};
use jsonwebtoken::{DecodingKey, Header};
use parking_lot::Mutex;
use serde::Deserialize;
use serde_json::Value;
use url::Url;

use crate::clock::Clock;
use crate::outbound;
use crate::problem::{Code, Problem};
use crate::time::Time;

/// Between fetches, so that made-up `kid`s cannot be used to hammer the sign-in.
const COOL_DOWN: Duration = Duration::from_secs(10);
/// After this the set is fetched again, so that a withdrawn key stops working.
const KEEP_FOR: Duration = Duration::from_mins(10);

pub struct KeySet {
    url: Url,
    http: reqwest::Client,
    clock: Clock,
    last_fetch: Mutex<LastFetch>,
    fetching: tokio::sync::Mutex<()>,
}

#[derive(Default)]
struct LastFetch {
    keys: Vec<(Option<String>, Arc<DecodingKey>)>,
    tried_at: Option<Time>,
    failed: bool,
}

pub fn refusal(cause: &str) -> Problem {
    Code::Unauthenticated.because(format!(
        "The token is not a service's, and as a player's {cause}. Sign in again."
    ))
}

impl KeySet {
    pub fn new(url: &Url, clock: Clock) -> anyhow::Result<Self> {
        Ok(Self {
            url: url.clone(),
            http: outbound::client([url])?,
            clock,
            last_fetch: Mutex::default(),
            fetching: tokio::sync::Mutex::default(),
        })
    }

    pub async fn key_for(self: &Arc<Self>, header: &Header) -> Result<Arc<DecodingKey>, Problem> {
        let fetch_if_older = |age| {
            let key_set = Arc::clone(self);
            // In a task of its own, so that a caller who hangs up does not cancel it.
            tokio::spawn(async move { key_set.fetch_if_older(age).await })
        };
        if let Some(key) = self.find(header) {
            if self.is_older(KEEP_FOR) {
                fetch_if_older(KEEP_FOR);
            }
            return Ok(key);
        }
        let _ = fetch_if_older(COOL_DOWN).await;
        self.find(header).ok_or_else(|| {
            if self.last_fetch.lock().failed {
                Code::SignInUnavailable
                    .because("auth.players.jwks_url cannot be fetched. Try again shortly.")
            } else {
                refusal("its kid is not at auth.players.jwks_url")
            }
        })
    }

    fn find(&self, header: &Header) -> Option<Arc<DecodingKey>> {
        let last_fetch = self.last_fetch.lock();
        let is_only = header.kid.is_none() && last_fetch.keys.len() == 1;
        last_fetch
            .keys
            .iter()
            .find(|(kid, _)| is_only || *kid == header.kid)
            .map(|(_, key)| Arc::clone(key))
    }

    fn is_older(&self, age: Duration) -> bool {
        self.last_fetch
            .lock()
            .tried_at
            .is_none_or(|at| self.clock.now().since(at) >= age)
    }

    async fn fetch_if_older(&self, age: Duration) {
        let _turn = self.fetching.lock().await;
        if !self.is_older(age) {
            return;
        }
        let fetched = self.fetch().await;
        let mut last_fetch = self.last_fetch.lock();
        last_fetch.tried_at = Some(self.clock.now());
        last_fetch.failed = fetched.is_err();
        match fetched {
            Ok(keys) => last_fetch.keys = keys,
            Err(cause) => {
                tracing::error!(
                    cause,
                    "auth.players.jwks_url cannot be fetched; keeping the keys at hand"
                )
            }
        }
    }

    async fn fetch(&self) -> Result<Vec<(Option<String>, Arc<DecodingKey>)>, String> {
        #[derive(Deserialize)]
        struct Set {
            keys: Vec<Value>,
        }

        let response = self
            .http
            .get(self.url.clone())
            .timeout(Duration::from_secs(5))
            .send()
            .await;
        let response = response
            .and_then(reqwest::Response::error_for_status)
            .map_err(outbound::cause)?;
        let body = outbound::read_body(response, 1 << 20)
            .await
            .map_err(outbound::cause)?
            .ok_or("it is over 1 MiB")?;
        let set: Set = serde_json::from_slice(&body).map_err(|_| "it is not a JSON Web Key Set")?;
        // One key of an unknown type must not spoil the rest.
        let usable = |key| {
            let key: Jwk = serde_json::from_value(key).ok()?;
            let signs = key
                .common
                .public_key_use
                .as_ref()
                .is_none_or(|usage| *usage == PublicKeyUse::Signature);
            let decoder = DecodingKey::from_jwk(&key).ok().filter(|_| signs)?;
            Some((key.common.key_id, Arc::new(decoder)))
        };
        Ok(set.keys.into_iter().filter_map(usable).collect())
    }
}
