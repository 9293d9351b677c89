//! Signing and verifying Store ID keys.
//!
//! A real key's signature is opaque to everyone but the Store, so an HMAC stretched to the same length serves, and
//! lets one core make 100,000 keys in seconds. Its secret is fixed, so keys outlive a restart.
//! The signature and the payload compress no better than real ones, so a stored key takes as much room.

use aws_lc_rs::digest::{SHA256, digest};
use aws_lc_rs::hmac;
use base64::Engine;
use base64::prelude::{BASE64_STANDARD, BASE64_URL_SAFE_NO_PAD};
use chrono::{DateTime, TimeDelta, Utc};
use serde::{Deserialize, Serialize};
use serde_json::{Value, json};

use super::identity::CLIENT_ID;

const CLAIM: &str = "http://schemas.microsoft.com/marketplace/2015/08/claims/key/";
/// The payload size that brings a key to the 1.9 kB of a real one.
const PAYLOAD_LENGTH: usize = 420;

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Kind {
    Purchase,
    Collections,
}

impl Kind {
    pub fn name(self) -> &'static str {
        match self {
            Self::Purchase => "purchase",
            Self::Collections => "collections",
        }
    }

    fn audience(self) -> String {
        format!("https://{}.mp.microsoft.com/v6.0/keys", self.name())
    }
}

#[derive(Clone, Serialize, Deserialize)]
pub struct Keys {
    pub purchase: String,
    pub collections: String,
}

/// What a genuine key says.
pub struct Claims {
    pub account: String,
    pub generation: u32,
    pub kind: Kind,
    pub client_id: String,
    pub user_id: String,
    pub expires: DateTime<Utc>,
}

/// How to make a key; the body of `POST /control/accounts/{name}/keys`.
#[derive(Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct Mint {
    age_seconds: i32,
    lifetime_seconds: i32,
    client_id: String,
    user_id: String,
}

impl Default for Mint {
    fn default() -> Self {
        Self {
            age_seconds: 0,
            lifetime_seconds: 30 * 86_400,
            client_id: CLIENT_ID.into(),
            user_id: "player".into(),
        }
    }
}

impl Mint {
    pub fn for_user(user_id: &str) -> Self {
        Self {
            user_id: user_id.into(),
            ..Self::default()
        }
    }

    pub fn both(&self, account: &str, generation: u32, now: DateTime<Utc>) -> Keys {
        let key = |kind| self.key(kind, account, generation, now);
        Keys {
            purchase: key(Kind::Purchase),
            collections: key(Kind::Collections),
        }
    }

    pub fn key(&self, kind: Kind, account: &str, generation: u32, now: DateTime<Utc>) -> String {
        let issued = (now - TimeDelta::seconds(self.age_seconds.into())).timestamp();
        let mut payload = json!([account, generation, fastrand::u64(..)])
            .to_string()
            .into_bytes();
        payload.resize_with(PAYLOAD_LENGTH.max(payload.len()), || fastrand::u8(..));
        sign(&json!({
            format!("{CLAIM}clientId"): self.client_id.replace('-', ""),
            format!("{CLAIM}payload"): BASE64_STANDARD.encode(payload),
            format!("{CLAIM}userId"): self.user_id,
            format!("{CLAIM}refreshUri"): format!("https://{}.mp.microsoft.com/v6.0/b2b/keys/renew", kind.name()),
            "iss": kind.audience(),
            "aud": kind.audience(),
            "iat": issued,
            "nbf": issued - 3600,
            "exp": issued + i64::from(self.lifetime_seconds),
        }))
    }
}

fn tag(signed: &str) -> hmac::Tag {
    let key = hmac::Key::new(hmac::HMAC_SHA256, b"entitled simulator");
    hmac::sign(&key, signed.as_bytes())
}

fn signature(signed: &str) -> String {
    let mut bytes = tag(signed).as_ref().to_vec();
    while bytes.len() < 256 {
        bytes.extend(digest(&SHA256, &bytes).as_ref());
    }
    BASE64_URL_SAFE_NO_PAD.encode(bytes)
}

pub fn sign(claims: &Value) -> String {
    let header = json!({ "typ": "JWT", "alg": "RS256", "x5t": "c2ltdWxhdGVkLWNlcnRpZmljYXQ" });
    let signed = [&header, claims]
        .map(|part| BASE64_URL_SAFE_NO_PAD.encode(part.to_string()))
        .join(".");
    format!("{signed}.{}", signature(&signed))
}

/// The claims of a JWT that [`sign`] made.
pub fn open(jwt: &str) -> Option<Value> {
    let (signed, _) = jwt
        .rsplit_once('.')
        .filter(|&(signed, given)| given == signature(signed))?;
    serde_json::from_slice(
        &BASE64_URL_SAFE_NO_PAD
            .decode(signed.split_once('.')?.1)
            .ok()?,
    )
    .ok()
}

pub fn verify(key: &str) -> Option<Claims> {
    let claims = open(key)?;
    let text = |name: &str| claims.get(format!("{CLAIM}{name}"))?.as_str();
    let audience = claims.get("aud")?;
    let payload = BASE64_STANDARD.decode(text("payload")?).ok()?;
    let mut reader = serde_json::Deserializer::from_slice(&payload);
    let (account, generation, _) = <(_, _, u64)>::deserialize(&mut reader).ok()?;
    Some(Claims {
        account,
        generation,
        kind: [Kind::Purchase, Kind::Collections]
            .into_iter()
            .find(|kind| *audience == kind.audience())?,
        client_id: text("clientId")?.into(),
        user_id: text("userId")?.into(),
        expires: DateTime::from_timestamp(claims.get("exp")?.as_i64()?, 0)?,
    })
}
