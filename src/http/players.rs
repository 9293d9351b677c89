//! Players' tokens from the publisher's own sign-in.

use std::sync::Arc;
use std::time::Duration;

use jsonwebtoken::errors::ErrorKind;
use jsonwebtoken::jwk::{Jwk, PublicKeyUse};
use jsonwebtoken::{Algorithm, DecodingKey, Header, Validation};
use parking_lot::Mutex;
use serde::Deserialize;
use serde_json::Value;
use url::Url;

use crate::clock::Clock;
use crate::problem::{Code, Problem};
use crate::time::Time;
use crate::{outbound, settings};

/// Between fetches, so that made-up `kid`s cannot be used to hammer the sign-in.
const COOL_DOWN: Duration = Duration::from_secs(10);
/// After this the set is fetched again, so that a withdrawn key stops working.
const KEEP_FOR: Duration = Duration::from_mins(10);

pub struct Players {
    settings: settings::Players,
    key_set: Option<Arc<KeySet>>,
}

struct KeySet {
    url: Url,
    http: reqwest::Client,
    clock: Clock,
    held: Mutex<Held>,
    fetching: tokio::sync::Mutex<()>,
}

#[derive(Default)]
struct Held {
    keys: Vec<(Option<String>, Arc<DecodingKey>)>,
    tried_at: Option<Time>,
    failed: bool,
}

fn refusal(cause: &str) -> Problem {
    Code::Unauthenticated.because(format!(
        "The token is not a service's, and as a player's {cause}. Sign in again."
    ))
}

impl Players {
    pub fn new(mut settings: settings::Players, clock: Clock) -> reqwest::Result<Self> {
        let key_set = settings.jwks_url.as_ref().map(|endpoint| {
            let url = endpoint.url().clone();
            let http = outbound::client([endpoint.url()])?;
            Ok(Arc::new(KeySet {
                url,
                http,
                clock,
                held: Mutex::default(),
                fetching: tokio::sync::Mutex::default(),
            }))
        });
        if key_set.is_none() {
            settings.algorithms = vec![Algorithm::HS256];
        } else if settings.algorithms.is_empty() {
            settings.algorithms = vec![Algorithm::RS256, Algorithm::ES256];
        }
        Ok(Self {
            key_set: key_set.transpose()?,
            settings,
        })
    }

    pub fn are_required(&self) -> bool {
        self.settings.required
    }

    /// The token's `sub`.
    pub async fn verify(&self, token: &str) -> Result<String, Problem> {
        #[derive(Deserialize)]
        struct Claims {
            sub: String,
        }

        let header =
            jsonwebtoken::decode_header(token).map_err(|_| refusal("it is not a signed JWT"))?;
        if !self.settings.algorithms.contains(&header.alg) {
            return Err(refusal(
                "its algorithm is not among auth.players.algorithms",
            ));
        }
        let key = match &self.key_set {
            Some(key_set) => key_set.key_for(&header).await?,
            None => {
                let secret = self
                    .settings
                    .hs256_secret
                    .as_ref()
                    .map_or("", settings::Secret::expose);
                Arc::new(DecodingKey::from_secret(secret.as_bytes()).map_err(Problem::internal)?)
            }
        };
        let mut validation = Validation::new(header.alg);
        validation.set_issuer(&[&self.settings.issuer]);
        validation.set_audience(&[&self.settings.audience]);
        validation.set_required_spec_claims(&["exp", "iss", "aud", "sub"]);
        validation.validate_nbf = true;
        validation.leeway = 30;
        match jsonwebtoken::decode::<Claims>(token, &key, &validation) {
            Ok(verified) => Ok(verified.claims.sub),
            Err(error) => Err(refusal(match error.kind() {
                ErrorKind::ExpiredSignature => "it has expired",
                ErrorKind::ImmatureSignature => "it is not valid yet",
                ErrorKind::InvalidIssuer => "its iss is not auth.players.issuer",
                ErrorKind::InvalidAudience => "its aud is not auth.players.audience",
                ErrorKind::MissingRequiredClaim(_) | ErrorKind::Json(_) => {
                    "it lacks one of exp, iss, aud and sub"
                }
                _ => "its signature is wrong",
            })),
        }
    }
}

impl KeySet {
    async fn key_for(self: &Arc<Self>, header: &Header) -> Result<Arc<DecodingKey>, Problem> {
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
            if self.held.lock().failed {
                Code::SignInUnavailable
                    .because("auth.players.jwks_url cannot be fetched. Try again shortly.")
            } else {
                refusal("its kid is not at auth.players.jwks_url")
            }
        })
    }

    fn find(&self, header: &Header) -> Option<Arc<DecodingKey>> {
        let held = self.held.lock();
        let is_only = header.kid.is_none() && held.keys.len() == 1;
        held.keys
            .iter()
            .find(|(kid, _)| is_only || *kid == header.kid)
            .map(|(_, key)| Arc::clone(key))
    }

    fn is_older(&self, age: Duration) -> bool {
        self.held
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
        let mut held = self.held.lock();
        held.tried_at = Some(self.clock.now());
        held.failed = fetched.is_err();
        match fetched {
            Ok(keys) => held.keys = keys,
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
