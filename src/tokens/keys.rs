//! The keys that sign verdicts, which replicas share through the database.

use std::sync::Arc;
use std::time::Duration;

use aws_lc_rs::signature::{ECDSA_P256_SHA256_FIXED_SIGNING, EcdsaKeyPair};
use base64::Engine;
use base64::prelude::BASE64_STANDARD;
use jsonwebtoken::jwk::{Jwk, JwkSet, PublicKeyUse, ThumbprintHash};
use jsonwebtoken::{Algorithm, EncodingKey};
use parking_lot::RwLock;
use secrecy::{ExposeSecret, SecretString};
use serde::{Deserialize, Serialize};
use smol_str::SmolStr;

use crate::clock::Clock;
use crate::domain::problem::Problem;
use crate::domain::time::{DAY, MINUTE, Moment, Time};
use crate::settings::{self, Settings};
use crate::storage::{Connection, Database};

/// The owner under which signing keys are stored among the secrets. No customer has an empty id.
const OWNER: &str = "";
const UNREADABLE: &str = "a stored signing key cannot be read";

pub struct SigningKeys {
    pub(super) settings: settings::Tokens,
    pub(super) environment: SmolStr,
    database: Arc<Database>,
    pub(super) clock: Clock,
    /// The signing keys, oldest first. They are kept in memory, so that signing goes on while the database is down.
    keys: RwLock<Arc<[SigningKey]>>,
}

/// A signing key as it is stored, encrypted, in the database.
#[derive(Serialize, Deserialize)]
struct Stored {
    /// The key's sequence number. Replicas that rotate at once pick the same one, and the first to write it wins.
    number: u64,
    signs_from: Moment,
    pkcs8: String,
    /// The longest `tokens.lifetime` that any replica has had while this key was in use.
    #[serde(default)]
    lifetime_seconds: u64,
}

#[derive(Clone)]
pub(super) struct SigningKey {
    number: u64,
    pub signs_from: Moment,
    lifetime: Duration,
    pub private: EncodingKey,
    pub public: Jwk,
}

impl SigningKeys {
    pub fn new(settings: &Settings, database: Arc<Database>, clock: Clock) -> Self {
        Self {
            settings: settings.tokens.clone(),
            environment: settings.server.environment.0.clone(),
            database,
            clock,
            keys: RwLock::default(),
        }
    }

    pub async fn public_keys(&self) -> Result<JwkSet, Problem> {
        Ok(JwkSet {
            keys: self
                .keys()
                .await?
                .iter()
                .map(|key| key.public.clone())
                .collect(),
        })
    }

    /// Whether a key in memory has this `kid`.
    pub(super) fn has_key(&self, kid: &str) -> bool {
        self.keys.read().iter().any(|key| key.has_id(kid))
    }

    pub(super) async fn keys(&self) -> Result<Arc<[SigningKey]>, Problem> {
        if self.keys.read().is_empty() {
            self.refresh().await?;
        }
        Ok(Arc::clone(&self.keys.read()))
    }

    /// A new key is published this long before it signs, so that every replica and verifier has it by then.
    fn publish_ahead(&self) -> Duration {
        (self.settings.rotate_after / 2).min(DAY)
    }

    pub fn refresh_every(&self) -> Duration {
        (self.publish_ahead() / 2).min(MINUTE)
    }

    /// Reads the keys, makes the next one when it is due, and drops those whose tokens have all expired.
    pub async fn refresh(&self) -> Result<(), Problem> {
        let now = self.clock.now();
        let mut keys = read_keys(&mut self.database.read_secrets().await?).await?;
        // Use the keys at once, since the writes below fail if the database is read-only.
        *self.keys.write() = keys.clone().into();
        let next = match keys.last() {
            None => Some((1, now)),
            Some(last) => (last.signs_from.0 + self.settings.rotate_after
                <= now + self.publish_ahead())
            .then(|| (last.number + 1, now + self.publish_ahead())),
        };
        if let Some((number, signs_from)) = next {
            keys = self.add_key(number, signs_from).await?;
        }
        // The last two keys are the ones that sign now, or soon will.
        for key in keys.iter_mut().rev().take(2) {
            if key.lifetime.as_secs() < self.settings.lifetime.as_secs() {
                self.record_lifetime(key.number).await?;
                key.lifetime = self.settings.lifetime;
            }
        }
        while let [oldest, successor, ..] = keys.as_slice()
            && successor.signs_from.0
                + oldest.lifetime.max(self.settings.lifetime)
                + self.publish_ahead()
                < now
        {
            let mut connection = self.database.write_secrets().await?;
            connection
                .delete_secret(OWNER, &name(oldest.number))
                .await?;
            keys.remove(0);
        }
        *self.keys.write() = keys.into();
        Ok(())
    }

    /// Generates and stores key `number`, unless another replica stored one first. Returns all stored keys.
    async fn add_key(&self, number: u64, signs_from: Time) -> Result<Vec<SigningKey>, Problem> {
        let pair =
            EcdsaKeyPair::generate(&ECDSA_P256_SHA256_FIXED_SIGNING).map_err(Problem::internal)?;
        let stored = Stored {
            number,
            signs_from: Moment(signs_from),
            pkcs8: BASE64_STANDARD.encode(pair.to_pkcs8v1().map_err(Problem::internal)?),
            lifetime_seconds: self.settings.lifetime.as_secs(),
        };
        let mut connection = self.database.write_secrets().await?;
        stored.add(&mut connection).await?;
        read_keys(&mut connection).await
    }

    /// Stores `tokens.lifetime` with a key, so that the key outlives its tokens even if the setting is lowered later.
    async fn record_lifetime(&self, number: u64) -> Result<(), Problem> {
        let mut connection = self.database.write_secrets().await?.begin().await?;
        let Some(secret) = connection.secrets(OWNER).await?.remove(&name(number)) else {
            return Ok(());
        };
        let mut stored: Stored = serde_json::from_str(secret.expose_secret())
            .map_err(|_| Problem::internal(UNREADABLE))?;
        stored.lifetime_seconds = stored
            .lifetime_seconds
            .max(self.settings.lifetime.as_secs());
        connection.delete_secret(OWNER, &name(number)).await?;
        stored.add(&mut connection).await?;
        Ok(connection.commit().await?)
    }
}

impl SigningKey {
    pub fn has_id(&self, kid: &str) -> bool {
        self.public.common.key_id.as_deref() == Some(kid)
    }
}

impl Stored {
    async fn add(&self, connection: &mut Connection) -> Result<(), Problem> {
        let secret = serde_json::to_string(self).map_err(Problem::internal)?;
        Ok(connection
            .add_secret(OWNER, &name(self.number), &secret)
            .await?)
    }
}

fn name(number: u64) -> String {
    format!("signing key {number}")
}

async fn read_keys(connection: &mut Connection) -> Result<Vec<SigningKey>, Problem> {
    let read = |secret: &SecretString| {
        let Stored {
            number,
            signs_from,
            pkcs8,
            lifetime_seconds,
        } = serde_json::from_str(secret.expose_secret()).ok()?;
        let private = EncodingKey::from_ec_der(&BASE64_STANDARD.decode(pkcs8).ok()?);
        let mut public = Jwk::from_encoding_key(&private, Algorithm::ES256).ok()?;
        public.common.key_id = Some(public.thumbprint(ThumbprintHash::SHA256).ok()?);
        public.common.public_key_use = Some(PublicKeyUse::Signature);
        Some(SigningKey {
            number,
            signs_from,
            lifetime: Duration::from_secs(lifetime_seconds),
            private,
            public,
        })
    };
    let keys: Option<Vec<_>> = connection
        .secrets(OWNER)
        .await?
        .values()
        .map(read)
        .collect();
    let mut keys = keys.ok_or_else(|| Problem::internal(UNREADABLE))?;
    keys.sort_by_key(|key| key.number);
    Ok(keys)
}
