//! Sealing secrets with AES-256-GCM, each bound to the row that it belongs in.

use aws_lc_rs::aead::{AES_256_GCM, Aad, LessSafeKey, NONCE_LEN, Nonce, UnboundKey};
use aws_lc_rs::{hmac, rand};
use base64::Engine;
use base64::prelude::BASE64_STANDARD;
use parking_lot::RwLock;
use secrecy::{ExposeSecret, SecretString};

use super::keys::{pack, unpack};
use crate::domain::customer::SealedKeys;
use crate::domain::problem::Problem;
use crate::settings::EncryptionKey;
use crate::text;

/// The encryption keys. One of them seals, and all can open. Each has an id, which is stored beside what it sealed.
pub struct Vault {
    keys: Vec<(String, LessSafeKey)>,
    /// The id of the key that the database has in use. Until that is known, the first key seals.
    in_use: RwLock<Option<String>>,
    /// Stored ids that look like key ids, but belong to no key that the database has had in use.
    damaged_ids: RwLock<Vec<String>>,
}

const ID_BYTES: usize = 8;

/// Where a secret is stored: its owner and its name.
pub type Place<'a> = (&'a str, &'a str);

/// The name under which a customer's keys are sealed.
const KEYS: &str = "keys";

/// The associated data that binds a secret to its place. Neither part can hold a NUL, so no two places give the same
/// bytes.
fn bound_to((owner, name): Place) -> Aad<String> {
    Aad::from(format!("{owner}\0{name}"))
}

impl Vault {
    pub fn new(keys: &[EncryptionKey]) -> Self {
        let prepare = |key: &EncryptionKey| {
            let bytes = key.0.expose_secret();
            let tag = hmac::sign(&hmac::Key::new(hmac::HMAC_SHA256, bytes), b"key id");
            Some((
                text::hex(tag.as_ref().get(..ID_BYTES)?),
                LessSafeKey::new(UnboundKey::new(&AES_256_GCM, bytes).ok()?),
            ))
        };
        Self {
            keys: keys.iter().filter_map(prepare).collect(),
            in_use: RwLock::default(),
            damaged_ids: RwLock::default(),
        }
    }

    /// The keys' ids, in the order of the settings.
    pub fn ids(&self) -> impl DoubleEndedIterator<Item = &str> {
        self.keys.iter().map(|(id, _)| id.as_str())
    }

    /// Whether `id` belongs to a key that this vault does not have. False for a damaged id, which belongs to no key.
    pub fn lacks(&self, id: &str) -> bool {
        let is_an_id = id.len() == 2 * ID_BYTES && id.bytes().all(|byte| byte.is_ascii_hexdigit());
        is_an_id && self.key(id).is_none() && !self.damaged_ids.read().iter().any(|it| it == id)
    }

    pub fn set_damaged_ids(&self, ids: Vec<String>) {
        *self.damaged_ids.write() = ids;
    }

    fn key(&self, id: &str) -> Option<&LessSafeKey> {
        let found = self.keys.iter().find(|(known, _)| known == id);
        found.map(|(_, key)| key)
    }

    pub fn in_use(&self) -> Option<String> {
        self.in_use.read().clone()
    }

    pub fn set_in_use(&self, id: Option<String>) {
        *self.in_use.write() = id;
    }

    pub fn sealing_id(&self) -> String {
        let first = self.ids().next().unwrap_or_default();
        self.in_use().unwrap_or_else(|| first.into())
    }

    pub fn seals_with_first_key(&self) -> bool {
        self.ids().next() == Some(&self.sealing_id())
    }

    /// Whether a customer's keys will never open again, whatever the settings.
    pub fn are_damaged(&self, customer_id: &str, keys: &SealedKeys) -> bool {
        let opened = self.open((customer_id, KEYS), &keys.sealed_with, keys.bytes.clone());
        matches!(opened, Ok(None))
    }

    pub fn seal_keys(&self, customer_id: &str, keys: &[&str]) -> Result<SealedKeys, Problem> {
        self.seal((customer_id, KEYS), pack(keys).map_err(Problem::internal)?)
    }

    pub fn open_keys(
        &self,
        customer_id: &str,
        keys: &SealedKeys,
    ) -> Result<Vec<SecretString>, Problem> {
        let packed = self.open((customer_id, KEYS), &keys.sealed_with, keys.bytes.clone())?;
        let packed = packed.ok_or_else(|| Problem::internal("a customer's keys are damaged"))?;
        unpack(&packed).map_err(Problem::internal)
    }

    /// Seals a customer's keys again with the encryption key in use. Returns `None` if they are damaged.
    pub fn reseal_keys(
        &self,
        owner: &str,
        id: &str,
        sealed: &[u8],
    ) -> Result<Option<SealedKeys>, Problem> {
        let place = (owner, KEYS);
        let packed = self.open(place, id, sealed.into())?;
        packed.map(|packed| self.seal(place, packed)).transpose()
    }

    /// Seals `secret`. Returns the encryption key's id, and the sealed bytes in base64.
    pub fn seal_text(&self, place: Place, secret: &str) -> Result<(String, String), Problem> {
        let sealed = self.seal(place, secret.into())?;
        Ok((sealed.sealed_with, BASE64_STANDARD.encode(sealed.bytes)))
    }

    /// Opens what `seal_text` sealed. Returns `None` if it is damaged.
    pub fn open_text(
        &self,
        place: Place,
        id: &str,
        sealed: &[u8],
    ) -> Result<Option<SecretString>, Problem> {
        let sealed = BASE64_STANDARD.decode(sealed).unwrap_or_default();
        let secret = self.open(place, id, sealed)?;
        Ok(secret
            .and_then(|it| String::from_utf8(it).ok())
            .map(SecretString::from))
    }

    /// Seals `secret`. The sealed bytes are the nonce followed by the ciphertext.
    fn seal(&self, place: Place, mut secret: Vec<u8>) -> Result<SealedKeys, Problem> {
        let id = self.sealing_id();
        let key = self.key(&id).ok_or_else(missing_key)?;
        let mut nonce = [0; NONCE_LEN];
        rand::fill(&mut nonce).map_err(Problem::internal)?;
        let unique = Nonce::assume_unique_for_key(nonce);
        key.seal_in_place_append_tag(unique, bound_to(place), &mut secret)
            .map_err(Problem::internal)?;
        Ok(SealedKeys {
            sealed_with: id,
            bytes: [&nonce, secret.as_slice()].concat(),
        })
    }

    /// Opens a secret. Returns `None` if it is damaged. A missing encryption key is an error instead, since other
    /// replicas may have it.
    fn open(
        &self,
        place: Place,
        id: &str,
        mut sealed: Vec<u8>,
    ) -> Result<Option<Vec<u8>>, Problem> {
        if self.lacks(id) {
            return Err(missing_key());
        }
        let mut open = || {
            let (nonce, sealed) = sealed.split_first_chunk_mut()?;
            let nonce = Nonce::assume_unique_for_key(*nonce);
            let secret = self
                .key(id)?
                .open_in_place(nonce, bound_to(place), sealed)
                .ok()?;
            Some(secret.to_vec())
        };
        Ok(open())
    }
}

fn missing_key() -> Problem {
    Problem::internal(
        "this replica lacks an encryption key; give every replica the same database.encryption_keys",
    )
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_secret_opens_only_in_its_own_place() {
        let vault = Vault::new(&[EncryptionKey(vec![7; 32].into())]);
        let (id, sealed) = vault.seal_text(("alice", "key"), "secret").unwrap();
        let open = |place| vault.open_text(place, &id, sealed.as_bytes()).unwrap();
        assert_eq!(open(("alice", "key")).unwrap().expose_secret(), "secret");
        for place in [("bob", "key"), ("alice", "other"), ("alicek", "ey")] {
            assert!(open(place).is_none(), "{place:?}");
        }
    }
}
