//! A place in a list, as text that needs no escaping in a URL.

use base64::Engine;
use base64::prelude::BASE64_URL_SAFE_NO_PAD;

use crate::problem::{Code, Problem};

/// A number and a text that the list is sorted by, and then an id.
pub type Cursor = (i64, String, String);

pub fn encode(place: &Cursor) -> String {
    BASE64_URL_SAFE_NO_PAD.encode(serde_json::to_vec(place).unwrap_or_default())
}

/// `None` for the empty text, which is the start.
pub fn decode(cursor: &str) -> Result<Option<Cursor>, Problem> {
    if cursor.is_empty() {
        return Ok(None);
    }
    let unknown = || {
        Code::InvalidRequest.because(
            "after: expected the \"next\" of an earlier reply. Leave it out to start over.",
        )
    };
    let bytes = BASE64_URL_SAFE_NO_PAD
        .decode(cursor)
        .map_err(|_| unknown())?;
    let cursor: Cursor = serde_json::from_slice(&bytes).map_err(|_| unknown())?;
    // PostgreSQL's text cannot hold every character.
    if cursor.2.contains('\0') {
        return Err(unknown());
    }
    Ok(Some(cursor))
}
