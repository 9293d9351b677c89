//! What a query asked. Records speak only for that.

use aws_lc_rs::digest::{SHA256, digest};
use serde::{Deserialize, Serialize};

/// Fingerprints of what a query asked. They are stored with its records.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct QueryScope {
    /// The app and the sandbox.
    pub realm: u32,
    /// The collections API and the products that it was asked for. 0 for subscriptions, which are always all listed.
    pub products: u32,
}

impl QueryScope {
    pub fn new(app: &str, sandbox: &str, collections_api: &str, products: &[String]) -> Self {
        Self {
            realm: fingerprint(&format!("{app} {sandbox}")),
            products: fingerprint(&format!("{collections_api} {}", products.join(" "))),
        }
    }
}

/// Stored, so it must give the same value in every release.
fn fingerprint(text: &str) -> u32 {
    let hash = digest(&SHA256, text.to_ascii_lowercase().as_bytes());
    let first_bytes = hash.as_ref().first_chunk().copied().unwrap_or_default();
    u32::from_be_bytes(first_bytes)
}
