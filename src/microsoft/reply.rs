//! What a reply from Microsoft means.

use std::time::Duration;

use reqwest::StatusCode;
use reqwest::header::HeaderMap;
use serde::de::DeserializeOwned;
use serde_json::Value;

use super::fields::Item;
use super::{Failure, Fault};
use crate::domain::time::{HOUR, SECOND, Time};
use crate::net::outbound;
use crate::text;

const DEFAULT_RETRY_AFTER: Duration = Duration::from_secs(30);

pub(super) struct Reply {
    pub status: StatusCode,
    pub body: Vec<u8>,
    pub correlation: Option<String>,
    retry_after: Option<Duration>,
}

impl Reply {
    /// A reply from its status and headers. The body is empty until the caller has read it.
    pub fn head(status: StatusCode, headers: &HeaderMap, now: Time) -> Self {
        let correlation = headers.get("ms-cv").and_then(|value| value.to_str().ok());

        Self {
            status,
            body: Vec::new(),
            correlation: correlation.map(|cv| text::excerpt(cv, 128)),
            retry_after: outbound::retry_after(headers, now),
        }
    }

    pub fn json<T: DeserializeOwned>(&self) -> Result<T, Failure> {
        let text = text::decode(&self.body).map_err(|_| self.invalid("it is not text"))?;
        serde_json::from_str(&text).map_err(|error| {
            self.invalid(if error.is_data() {
                "its JSON has an unexpected shape"
            } else {
                "it is not JSON"
            })
        })
    }

    /// The body as JSON. It is null for a 204 No Content.
    pub fn value(&self) -> Result<Value, Failure> {
        if self.status == StatusCode::NO_CONTENT {
            return Ok(Value::Null);
        }
        self.json()
    }

    pub fn invalid(&self, cause: &str) -> Failure {
        self.failure(Fault::InvalidReply, cause)
    }

    pub fn failure(&self, fault: Fault, cause: impl Into<String>) -> Failure {
        Failure {
            correlation: self.correlation.clone(),
            ..fault.because(cause)
        }
    }

    pub fn into_success(self) -> Result<Self, Failure> {
        if self.status.is_success() {
            return Ok(self);
        }
        let envelope: Value = self.json().unwrap_or_default();
        let fault = match self.status {
            StatusCode::UNAUTHORIZED if blames_key(&self.body) => Fault::KeyRejected,
            StatusCode::UNAUTHORIZED => Fault::Unauthorized,
            StatusCode::TOO_MANY_REQUESTS => Fault::Throttled(
                self.retry_after
                    .or_else(|| wait_in_message(&envelope))
                    .unwrap_or(DEFAULT_RETRY_AFTER),
            ),
            status if status.is_server_error() => Fault::ServerError,
            status => Fault::Refused(status.as_u16()),
        };
        let code = error_code(&envelope).unwrap_or_default();
        let cause = format!("HTTP {} {code}", self.status.as_u16());
        Err(self.failure(fault, cause.trim_end()))
    }
}

/// Microsoft's error code, but only if it is a plain word, since it goes into logs and replies.
fn error_code(envelope: &Value) -> Option<&str> {
    let inner = Item(envelope).get("innererror").map(Item);
    let code = inner.and_then(|inner| inner.text("code"));
    let code = code.or(Item(envelope).text("code"))?;
    let is_plain = code.len() <= 64 && code.bytes().all(|byte| byte.is_ascii_alphanumeric());
    is_plain.then_some(code)
}

fn blames_key(body: &[u8]) -> bool {
    let body = String::from_utf8_lossy(body).to_ascii_lowercase();
    body.contains("b2b key") || body.contains("inconsistentclientid")
}

/// Partner Center's APIs put the wait in prose: "Try again in 52 seconds."
fn wait_in_message(envelope: &Value) -> Option<Duration> {
    let (_, rest) = Item(envelope).text("message")?.split_once("again in ")?;
    let (seconds, _) = rest.split_once(" second")?;
    Some(Duration::from_secs(seconds.parse().ok()?).clamp(SECOND, HOUR))
}
