//! Store ID keys, and the local check that keeps obvious mistakes from the Store.
//!
//! Microsoft publishes no way to verify a key's signature. So this check is only a filter: until the Store has
//! accepted this exact key, every claim in it is text that the caller chose.

use std::sync::Arc;

use aws_lc_rs::digest::{SHA256, digest};
use base64::Engine;
use base64::prelude::BASE64_URL_SAFE_NO_PAD;
use secrecy::{ExposeSecret, SecretString};
use serde::{Deserialize, Deserializer, Serialize, Serializer, de};
use serde_json::Value;

use crate::domain::problem::{Code, Problem};
use crate::domain::time::{MINUTE, Time};
use crate::domain::verdict::Source;
use crate::text;

const LONGEST_KEY: usize = 16 * 1024;
const SHORTEST_RSA_SIGNATURE: usize = 256;

#[derive(
    Clone,
    Copy,
    Debug,
    PartialEq,
    Eq,
    PartialOrd,
    Ord,
    Serialize,
    Deserialize,
    strum::Display,
    utoipa::ToSchema,
)]
#[serde(rename_all = "snake_case")]
#[strum(serialize_all = "snake_case")]
pub enum KeyKind {
    Purchase,
    Collections,
}

impl KeyKind {
    pub const ALL: [Self; 2] = [Self::Purchase, Self::Collections];

    pub fn source(self) -> Source {
        match self {
            Self::Purchase => Source::Subscription,
            Self::Collections => Source::Product,
        }
    }

    /// Whether an `aud` or `iss` claim names this kind's host. The path is ignored, since its version may change.
    fn is_named_by(self, claim: &Value) -> bool {
        let host = match self {
            Self::Purchase => "https://purchase.mp.microsoft.com/",
            Self::Collections => "https://collections.mp.microsoft.com/",
        };
        match claim {
            Value::String(url) => url.starts_with(host),
            Value::Array(list) => matches!(list.as_slice(), [only] if self.is_named_by(only)),
            _ => false,
        }
    }

    pub fn missing(self) -> Problem {
        Code::KeyMissing.because(match self {
            Self::Purchase => {
                "Subscriptions need the purchase key. Make it with StoreContext.GetCustomerPurchaseIdAsync (GDK: \
                 XStoreGetUserPurchaseIdAsync) from the purchase ticket, and add it to \"keys\"."
            }
            Self::Collections => {
                "Products need the collections key. Make it with StoreContext.GetCustomerCollectionsIdAsync (GDK: \
                 XStoreGetUserCollectionsIdAsync) from the collections ticket, and add it to \"keys\"."
            }
        })
    }

    pub fn expired(self, at: Time) -> Problem {
        Code::KeyExpired.because(format!(
            "The {self} key expired at {at}. Have the client make a new one."
        ))
    }
}

/// The SHA-256 of a whole key, which identifies it. A claim cannot do that, since anyone can forge one.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct KeyDigest([u8; 32]);

impl KeyDigest {
    pub fn of(key: &str) -> Self {
        Self(
            digest(&SHA256, text::trim(key).as_bytes())
                .as_ref()
                .first_chunk()
                .copied()
                .unwrap_or_default(),
        )
    }

    pub fn encode(&self) -> String {
        BASE64_URL_SAFE_NO_PAD.encode(self.0)
    }
}

impl Serialize for KeyDigest {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        serializer.serialize_str(&self.encode())
    }
}

impl<'de> Deserialize<'de> for KeyDigest {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        let bytes = BASE64_URL_SAFE_NO_PAD
            .decode(String::deserialize(deserializer)?)
            .map_err(de::Error::custom)?;
        bytes
            .try_into()
            .map(Self)
            .map_err(|_| de::Error::custom("expected 32 bytes"))
    }
}

/// A well-formed Store ID key. Only the Store can say whether it is genuine.
#[derive(Clone, Debug)]
pub struct StoreKey {
    text: Arc<SecretString>,
    pub digest: KeyDigest,
    pub kind: KeyKind,
    /// The id of the Entra app that the key was made for, without hyphens.
    pub client_id: String,
    pub issued_at: Option<Time>,
    not_before: Option<Time>,
    pub expires_at: Time,
}

#[derive(Deserialize)]
struct Claims {
    #[serde(default)]
    aud: Value,
    #[serde(default)]
    iss: Value,
    iat: Option<f64>,
    nbf: Option<f64>,
    exp: Option<f64>,
    #[serde(
        rename = "http://schemas.microsoft.com/marketplace/2015/08/claims/key/clientId",
        alias = "https://schemas.microsoft.com/marketplace/2015/08/claims/key/clientId"
    )]
    client_id: Option<String>,
}

/// Whether the key is blank, which is what Windows returns when it fails to make one.
pub fn is_empty_key(written: &str) -> bool {
    text::trim(written).is_empty()
}

pub fn empty_key() -> Problem {
    Code::KeyEmpty.because(
        "A key is empty or null, which the Windows API returns when it fails. Check that the user is signed \
         in to the Store, the app is associated with it, and the ticket is fresh and of the right kind.",
    )
}

fn malformed(detail: &'static str) -> Problem {
    Code::KeyMalformed.because(detail)
}

/// A client id as keys write it: without hyphens, in lower case.
pub fn bare_id(client_id: &str) -> String {
    client_id.replace(['-', '{', '}'], "").to_ascii_lowercase()
}

impl StoreKey {
    /// The whole local check: the key must be well-formed, valid at `now`, and made for the app `client_id`.
    pub fn check(written: &str, client_id: &str, now: Time) -> Result<Self, Problem> {
        let key = Self::parse(written)?;
        if key.expires_at <= now {
            return Err(key.kind.expired(key.expires_at));
        }
        if key
            .not_before
            .is_some_and(|not_before| not_before > now + 5 * MINUTE)
        {
            return Err(malformed(
                "The key is not valid yet: its nbf is in the future. Check this server's clock.",
            ));
        }
        if key.client_id != bare_id(client_id) {
            return Err(Code::KeyWrongApp.because(format!(
                "The {} key was made for another Entra app. Make it from a ticket of this service's GET /v1/tickets.",
                key.kind
            )));
        }
        Ok(key)
    }

    /// Checks only that the key is well-formed, and not whether it is valid now or made for this app.
    pub fn parse(written: &str) -> Result<Self, Problem> {
        let key = text::trim(written);
        let signature_bytes = check_outline(key)?;
        let claims: Claims = jsonwebtoken::dangerous::insecure_decode_claims(key).map_err(|_| {
            malformed(
                "The key's claims cannot be decoded. Send the string exactly as the Store API returned it.",
            )
        })?;
        let Some(kind) = KeyKind::ALL
            .into_iter()
            .find(|kind| kind.is_named_by(&claims.aud))
        else {
            return Err(foreign_token(&claims));
        };
        if !kind.is_named_by(&claims.iss) {
            return Err(malformed(
                "The key's iss is not the Store's. Send the key that the Store API returned.",
            ));
        }
        if signature_bytes < SHORTEST_RSA_SIGNATURE && is_signed_with_rsa(key) {
            return Err(malformed(
                "The key is cut short: its signature is incomplete. Keys are about 2,000 characters; check the \
                 size of the buffer or column that held it.",
            ));
        }
        let (Some(expires), Some(client_id)) = (claims.exp, claims.client_id) else {
            return Err(malformed(
                "The key lacks its exp or clientId claim. Send the key that the Store API returned.",
            ));
        };
        let time = |seconds: f64| Time::from_seconds(seconds as i64);
        Ok(Self {
            text: Arc::new(key.into()),
            digest: KeyDigest::of(key),
            kind,
            client_id: bare_id(&client_id),
            issued_at: claims.iat.map(time),
            not_before: claims.nbf.map(time),
            expires_at: time(expires),
        })
    }

    pub fn expose(&self) -> &str {
        self.text.expose_secret()
    }
}

/// Catches the common ways of mangling a key, each with its own message. Returns the signature's length in bytes.
fn check_outline(key: &str) -> Result<usize, Problem> {
    if key.is_empty() {
        return Err(empty_key());
    }
    if key.len() > LONGEST_KEY {
        return Err(Code::TooLarge
            .because("A key is over 16 KiB. Store ID keys are about 2 kB; send one per entry."));
    }
    if key.starts_with(['{', '[']) {
        return Err(malformed(
            "This is the JSON object that wraps the key. Send only the value of its \"key\" member.",
        ));
    }
    if key.starts_with(['"', '\'']) {
        return Err(malformed(
            "The key is wrapped in quotes, so it was encoded twice. Send the bare string.",
        ));
    }
    if key.contains(char::is_whitespace) {
        return Err(malformed(
            "The key has white space inside it. Send it on one line, with no prefix such as Bearer.",
        ));
    }
    let is_base64url = key
        .bytes()
        .all(|byte| byte.is_ascii_alphanumeric() || b"-_.=".contains(&byte));
    match *key.split('.').collect::<Vec<_>>() {
        [_, _, signature] if is_base64url => Ok(signature.trim_end_matches('=').len() * 3 / 4),
        [_] | [_, _] if is_base64url && key.starts_with("ey") => Err(malformed(
            "The key is cut short: it lacks some of its three parts. Keys are about 2,000 characters; check the \
             size of the buffer or column that held it.",
        )),
        _ => Err(malformed(
            "This is not a Store ID key, which is a JWT of three base64url parts. Send the string that \
             GetCustomerPurchaseIdAsync or GetCustomerCollectionsIdAsync returned.",
        )),
    }
}

/// Whether to expect an RSA signature, as every key so far has had. Another algorithm's may well be shorter.
fn is_signed_with_rsa(key: &str) -> bool {
    use jsonwebtoken::Algorithm::{ES256, ES384, EdDSA};

    let header = jsonwebtoken::decode_header(key);
    !header.is_ok_and(|header| matches!(header.alg, ES256 | ES384 | EdDSA))
}

/// The problem to report for a JWT that is not a Store ID key.
fn foreign_token(claims: &Claims) -> Problem {
    let starts =
        |claim: &Value, prefix| claim.as_str().is_some_and(|text| text.starts_with(prefix));
    if starts(&claims.aud, "https://onestore.microsoft.com")
        || starts(&claims.iss, "https://sts.windows.net/")
        || starts(&claims.iss, "https://login.microsoftonline.com/")
    {
        malformed(
            "This is an Entra ticket, not a Store ID key. Pass the ticket to GetCustomerPurchaseIdAsync or \
             GetCustomerCollectionsIdAsync on the client, and send what that returns.",
        )
    } else {
        malformed(
            "This JWT is not a Store ID key: its aud is not the Store's. Send the key that the Store API returned.",
        )
    }
}
