//! The ids by which a request's log lines can be joined to its caller's.

use actix_web::http::header::{HeaderMap, HeaderName, HeaderValue};

pub const REQUEST_ID: HeaderName = HeaderName::from_static("x-request-id");
const TRACEPARENT: HeaderName = HeaderName::from_static("traceparent");

/// The caller's `X-Request-Id`, or a new id if that is missing, too long or has characters that are unsafe in a log.
pub fn request_id(headers: &HeaderMap) -> HeaderValue {
    let is_plain = |byte: &u8| byte.is_ascii_alphanumeric() || b"-_.:;=+/|@#{}".contains(byte);
    let is_usable =
        |id: &&HeaderValue| (1..=128).contains(&id.len()) && id.as_bytes().iter().all(is_plain);
    if let Some(id) = headers.get(REQUEST_ID).filter(is_usable) {
        return id.clone();
    }
    let random = uuid::Uuid::from_u128(fastrand::u128(..)).simple();
    HeaderValue::from_str(random.encode_lower(&mut [0; 32]))
        .unwrap_or(HeaderValue::from_static("-"))
}

/// The second field of a W3C `traceparent`, as in `00-TRACE-PARENT-01`.
pub fn trace_id(headers: &HeaderMap) -> Option<&str> {
    let id = headers.get(TRACEPARENT)?.to_str().ok()?.split('-').nth(1)?;
    let is_hex = id.len() == 32 && id.bytes().all(|byte| byte.is_ascii_hexdigit());
    is_hex.then_some(id)
}
