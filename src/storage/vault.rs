//! Sealing secrets with AES-256-GCM, each bound to the row that it belongs in.

use aws_lc_rs::aead::{AES_256_GCM, Aad, LessSafeKey, NONCE_LEN, Nonce, UnboundKey};
use aws_lc_rs::{hmac, rand};
use base64::Engine;
use base64::prelude::BASE64_STANDARD;
use secrecy::{ExposeSecret, SecretString};

use crate::settings::EncryptionKey;
use crate::text;

/// The first key seals, and all open. Each has an id, which is stored beside what it sealed.
pub struct Vault(Vec<(String, LessSafeKey)>);

/// Where a secret is stored: its owner, and its name there.
pub type Place<'a> = (&'a str, &'a str);

/// Neither part can hold a NUL, so no two places give the same bytes.
fn bound_to((owner, name): Place) -> Aad<String> {
    Aad::from(format!("{owner}\0{name}"))
}

impl Vault {
    pub fn new(keys: &[EncryptionKey]) -> Self {
        let prepare = |key: &EncryptionKey| {
            let bytes = key.0.expose_secret();
            let tag = hmac::sign(&hmac::Key::new(hmac::HMAC_SHA256, bytes), b"key id");
            Some((
                text::hex(tag.as_ref().get(..8)?),
                LessSafeKey::new(UnboundKey::new(&AES_256_GCM, bytes).ok()?),
            ))
        };
        Self(keys.iter().filter_map(prepare).collect())
    }

    pub fn has(&self, id: &str) -> bool {
        self.0.iter().any(|(known, _)| known == id)
    }

    /// The ids of the keys that only open.
    pub fn retired(&self) -> impl Iterator<Item = &str> {
        self.0
            .iter()
            .map(|(id, _)| id.as_str())
            .filter(|id| self.0.first().is_some_and(|(first, _)| first != id))
    }

    /// The key's id, and base64 of the nonce and the ciphertext.
    pub fn seal(&self, place: Place, secret: &str) -> Option<(&str, String)> {
        let (id, key) = self.0.first()?;
        let mut nonce = [0; NONCE_LEN];
        rand::fill(&mut nonce).ok()?;
        let mut sealed = secret.as_bytes().to_vec();
        key.seal_in_place_append_tag(
            Nonce::assume_unique_for_key(nonce),
            bound_to(place),
            &mut sealed,
        )
        .ok()?;
        Some((
            id,
            BASE64_STANDARD.encode([&nonce, sealed.as_slice()].concat()),
        ))
    }

    pub fn open(&self, place: Place, id: &str, sealed: &str) -> Option<SecretString> {
        let (_, key) = self.0.iter().find(|(known, _)| known == id)?;
        let mut bytes = BASE64_STANDARD.decode(sealed).ok()?;
        let (nonce, sealed) = bytes.split_first_chunk_mut()?;
        let secret = key
            .open_in_place(
                Nonce::assume_unique_for_key(*nonce),
                bound_to(place),
                sealed,
            )
            .ok()?;
        Some(std::str::from_utf8(secret).ok()?.into())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_secret_opens_only_in_its_own_place() {
        let vault = Vault::new(&[EncryptionKey(vec![7; 32].into())]);
        let (id, sealed) = vault.seal(("alice", "key"), "secret").unwrap();
        assert_eq!(
            vault
                .open(("alice", "key"), id, &sealed)
                .unwrap()
                .expose_secret(),
            "secret"
        );
        for place in [("bob", "key"), ("alice", "other"), ("alicek", "ey")] {
            assert!(vault.open(place, id, &sealed).is_none(), "{place:?}");
        }
    }
}
