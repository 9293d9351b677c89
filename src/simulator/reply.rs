//! Replies, and the Store's error bodies.

use actix_web::http::StatusCode;
use serde_json::{Value, json};

pub struct Reply {
    pub status: u16,
    pub headers: Vec<(String, String)>,
    pub body: String,
}

/// A handler's result. An `Err` is a refusal, and is sent like any other reply.
pub type Outcome = Result<Reply, Reply>;

impl Reply {
    pub fn json(status: u16, body: &Value) -> Self {
        Self::text(status, "application/json; charset=utf-8", body.to_string())
    }

    pub fn text(status: u16, content_type: &str, body: String) -> Self {
        Self {
            status,
            headers: vec![("content-type".into(), content_type.into())],
            body,
        }
    }

    /// The Store's error envelope.
    pub fn error(status: u16, inner_code: &str, detail: &str) -> Self {
        let code = StatusCode::from_u16(status)
            .ok()
            .and_then(|status| status.canonical_reason())
            .unwrap_or("Error");
        let inner =
            json!({ "code": inner_code, "data": [detail], "details": [], "message": detail });
        let code = code.replace(' ', "");
        Self::json(
            status,
            &json!({ "code": code, "data": [], "details": [], "innererror": inner, "message": detail, "source": "Simulator" }),
        )
    }

    pub fn bad_field(detail: &str) -> Self {
        Self::error(400, "InvalidRequestBody", detail)
    }
}
