//! A position in a list, as text that needs no escaping in a URL.

use base64::Engine;
use base64::prelude::BASE64_URL_SAFE_NO_PAD;
use serde_json::json;

use crate::domain::problem::{Code, Problem};

/// The sort key of a page's last item. Lists are sorted by these fields in this order, and need not use them all.
#[derive(Default)]
pub struct Cursor {
    pub number: i64,
    pub text: String,
    pub id: String,
}

impl Cursor {
    pub fn encode(&self) -> String {
        let json = json!([self.number, self.text, self.id]);
        BASE64_URL_SAFE_NO_PAD.encode(json.to_string())
    }

    /// Parses a cursor. Returns `None` for the empty string, which means the start of the list.
    pub fn decode(written: &str) -> Result<Option<Self>, Problem> {
        if written.is_empty() {
            return Ok(None);
        }
        let json = BASE64_URL_SAFE_NO_PAD
            .decode(written)
            .map_err(|_| unknown())?;
        let (number, text, id) = serde_json::from_slice(&json).map_err(|_| unknown())?;
        let cursor = Self { number, text, id };
        // PostgreSQL's text type cannot hold a NUL.
        if cursor.id.contains('\0') {
            return Err(unknown());
        }
        Ok(Some(cursor))
    }
}

fn unknown() -> Problem {
    Code::InvalidRequest
        .because("after: expected the \"next\" of an earlier reply. Leave it out to start over.")
}
