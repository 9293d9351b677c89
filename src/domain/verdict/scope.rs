//! What a query asked for. Its records say nothing about any other app, sandbox or product.

use aws_lc_rs::digest::{SHA256, digest};
use serde::{Deserialize, Serialize};

/// Fingerprints of what a query asked. They are stored with its records.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct QueryScope {
    /// A fingerprint of the app and the sandbox.
    pub realm: u32,
    /// A fingerprint of the collections API and the products. 0 for subscriptions, which the Store
    /// always lists in full.
    pub products: u32,
}

/// A short hash of `text` that ignores ASCII case. Fingerprints are stored, so every release must give the same value.
pub fn fingerprint(text: &str) -> u32 {
    let hash = digest(&SHA256, text.to_ascii_lowercase().as_bytes());
    let first_bytes = hash.as_ref().first_chunk().copied().unwrap_or_default();
    u32::from_be_bytes(first_bytes)
}
