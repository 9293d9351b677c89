//! Signed verdicts: ES256 tokens that say what someone was entitled to.

mod keys;
mod sign;
mod verify;

pub use keys::SigningKeys;
pub use sign::TokenSigner;
pub use verify::SignedVerdict;
