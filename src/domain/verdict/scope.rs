//! What a query asked. Records speak only for that.

use aws_lc_rs::digest::{SHA256, digest};
use serde::{Deserialize, Serialize};

/// Fingerprints of what a query asked. They are stored with its records.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct QueryScope {
    /// The app and the sandbox.
    pub realm: u32,
    /// Of the collections API and the products. 0 for subscriptions, which the Store always lists in full.
    pub products: u32,
}

/// Stored, so it must give the same value in every release.
pub fn fingerprint(text: &str) -> u32 {
    let hash = digest(&SHA256, text.to_ascii_lowercase().as_bytes());
    let first_bytes = hash.as_ref().first_chunk().copied().unwrap_or_default();
    u32::from_be_bytes(first_bytes)
}
