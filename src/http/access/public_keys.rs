//! Fetching and reading a JSON Web Key Set, as sign-in providers really write it.

use std::time::Duration;

use base64::Engine;
use base64::prelude::BASE64_URL_SAFE_NO_PAD;
use jsonwebtoken::{Algorithm, DecodingKey};
use serde_json::Value;
use url::Url;

use crate::net::outbound;
use crate::text;

const TIMEOUT: Duration = Duration::from_secs(5);

#[derive(Clone)]
pub struct PublicKey {
    pub kid: Option<String>,
    pub key: DecodingKey,
    pub digest: PublicKeyDigest,
}

/// A hash that identifies a public key. A `kid` cannot, since it may be missing or shared.
pub type PublicKeyDigest = [u8; 8];

/// Fetches the keys at `url` that one of `algorithms` can use. Finding none is an error, since nobody could sign in.
pub async fn fetch_public_keys(
    http: &reqwest::Client,
    url: &Url,
    algorithms: &[Algorithm],
) -> Result<Vec<PublicKey>, String> {
    let response = http
        .get(url.clone())
        .timeout(TIMEOUT)
        .send()
        .await
        .map_err(outbound::cause)?;
    let status = response.status();
    if status.is_redirection() {
        return Err("it redirects; give the address that it leads to".into());
    }
    if !status.is_success() {
        return Err(format!("HTTP {}", status.as_u16()));
    }
    let body = outbound::read_body(response, 1 << 20)
        .await
        .map_err(outbound::cause)?;
    let body = body.ok_or("it is over 1 MiB")?;
    let body = text::decode(&body).map_err(|_| "it is not text")?;
    let set: Value = serde_json::from_str(&body).map_err(|_| "it is not JSON")?;
    let Some(listed) = set.get("keys").and_then(Value::as_array) else {
        return Err(name_other_document(&set).into());
    };

    // One key of an unknown type must not spoil the rest.
    let mut keys: Vec<_> = listed.iter().filter_map(read_key).collect();
    keys.retain(|it| {
        algorithms
            .iter()
            .any(|algorithm| algorithm.family() == it.key.family())
    });
    if keys.is_empty() {
        return Err(format!(
            "none of its {} keys is a signing key for this sign-in's algorithms",
            listed.len()
        ));
    }
    Ok(keys)
}

/// Says what was fetched in place of a key set, and which address to use instead.
fn name_other_document(document: &Value) -> &'static str {
    if document.get("jwks_uri").is_some() {
        "it is a discovery document; give the address in its jwks_uri"
    } else if document.to_string().contains("BEGIN CERTIFICATE") {
        "it is a map of certificates; give the address of the key set, which for Firebase has /jwk/ in its path"
    } else {
        "it is not a JSON Web Key Set, which has a list called keys"
    }
}

fn read_key(jwk: &Value) -> Option<PublicKey> {
    let text = |name: &str| jwk.get(name).and_then(Value::as_str);
    if text("use").is_some_and(|usage| usage != "sig") {
        return None;
    }
    let key = match (text("kty")?, text("crv")) {
        ("RSA", _) => {
            DecodingKey::from_rsa_raw_components(&number(text("n")?)?, &number(text("e")?)?)
        }
        ("EC", Some("P-256")) => point(text("x")?, text("y")?, 32)?,
        ("EC", Some("P-384")) => point(text("x")?, text("y")?, 48)?,
        ("OKP", Some("Ed25519")) => DecodingKey::from_ed_components(text("x")?).ok()?,
        _ => return None,
    };
    Some(PublicKey {
        kid: text("kid").map(str::to_owned),
        key,
        digest: *text::short_hash(&jwk.to_string()).first_chunk()?,
    })
}

/// Decodes a key's big integer, without leading zeros: Java's libraries add one as a sign. It also accepts padded and
/// standard base64, which some providers write.
fn number(encoded: &str) -> Option<Vec<u8>> {
    let url_safe = encoded
        .trim_end_matches('=')
        .replace('+', "-")
        .replace('/', "_");
    let bytes = BASE64_URL_SAFE_NO_PAD.decode(url_safe).ok()?;
    Some(bytes.into_iter().skip_while(|&byte| byte == 0).collect())
}

/// Builds an elliptic-curve key, with each coordinate padded to `width` bytes.
fn point(x: &str, y: &str, width: usize) -> Option<DecodingKey> {
    let at_full_width = |coordinate| {
        let digits = number(coordinate)?;
        let zeros = vec![0; width.checked_sub(digits.len())?];
        Some(BASE64_URL_SAFE_NO_PAD.encode([zeros, digits].concat()))
    };
    DecodingKey::from_ec_components(&at_full_width(x)?, &at_full_width(y)?).ok()
}
