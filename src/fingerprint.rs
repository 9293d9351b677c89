//! Short hashes of long secrets, such as Store ID keys and tokens, for use as cache keys.

use aws_lc_rs::aead::{AES_128_GCM, Aad, LessSafeKey, Nonce, UnboundKey};
use aws_lc_rs::error::Unspecified;

pub type Fingerprint = [u8; 16];

/// Makes fingerprints. Each is the GMAC of the whole text, which costs a fraction of its SHA-256. The GMAC key is this
/// process's own and no fingerprint ever leaves the process, so the fixed nonce gives nothing away. Two texts collide
/// with a chance below 2^-115.
pub struct Fingerprints(LessSafeKey);

impl Fingerprints {
    pub fn new() -> Result<Self, Unspecified> {
        let mut secret = [0; 16];
        aws_lc_rs::rand::fill(&mut secret)?;
        let key = UnboundKey::new(&AES_128_GCM, &secret)?;
        Ok(Self(LessSafeKey::new(key)))
    }

    pub fn of(&self, text: &str) -> Option<Fingerprint> {
        let nonce = Nonce::assume_unique_for_key([0; 12]);
        let tag = self
            .0
            .seal_in_place_separate_tag(nonce, Aad::from(text), &mut []);
        tag.ok()?.as_ref().try_into().ok()
    }
}
