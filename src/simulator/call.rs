//! One request to a simulated API: its fields, and paging.

use std::collections::HashMap;

use actix_web::HttpRequest;
use actix_web::web::Bytes;
use chrono::{DateTime, Utc};
use serde::Deserialize;
use serde_json::{Value, json};

use super::api::Api;
use super::keys;
use super::reply::{Outcome, Reply};

/// The form of a reply with no items. Microsoft has not documented which form the Store uses.
#[derive(Clone, Copy, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum EmptyReply {
    List,
    Object,
    NoContent,
}

/// One request to a simulated API.
pub struct Call {
    pub api: Api,
    pub request: HttpRequest,
    pub raw_body: Bytes,
    /// The body parsed as JSON, or null if it is not JSON.
    pub body: Value,
    pub now: DateTime<Utc>,
    /// The user's key, if the body has one that this simulator signed.
    pub key: Option<keys::Claims>,
}

impl Call {
    pub fn header(&self, name: &str) -> Option<&str> {
        self.request.headers().get(name)?.to_str().ok()
    }

    pub fn segment(&self, name: &str) -> &str {
        self.request.match_info().get(name).unwrap_or_default()
    }

    pub fn query(&self) -> HashMap<String, String> {
        serde_urlencoded::from_str(self.request.query_string()).unwrap_or_default()
    }

    pub fn field(&self, name: &str) -> Option<&Value> {
        self.body.get(name).filter(|value| !value.is_null())
    }

    pub fn text(&self, name: &str) -> Result<&str, Reply> {
        self.field(name)
            .and_then(Value::as_str)
            .ok_or_else(|| Reply::bad_field(&format!("{name} must be a string")))
    }

    pub fn list(&self, name: &str) -> &[Value] {
        self.field(name)
            .and_then(Value::as_array)
            .map_or(&[], Vec::as_slice)
    }

    /// Reads a number, or a string that holds one. Microsoft's documentation writes some numbers as strings, while its
    /// library sends them as numbers.
    pub fn number(&self, name: &str) -> Result<Option<i16>, Reply> {
        let read = |value: &Value| match value {
            Value::String(text) => text.parse().ok(),
            _ => value.as_i64()?.try_into().ok(),
        };
        let wrong = || Reply::bad_field(&format!("{name} must be a whole number"));
        self.field(name)
            .map(|value| read(value).ok_or_else(wrong))
            .transpose()
    }

    /// The page of `items` that the body's `continuationToken` asks for.
    pub fn page(&self, items: Vec<Value>, size: usize, empty: EmptyReply) -> Outcome {
        match (items.is_empty(), empty) {
            (true, EmptyReply::Object) => return Ok(Reply::json(200, &json!({}))),
            (true, EmptyReply::NoContent) => {
                return Ok(Reply::text(204, "text/plain", String::new()));
            }
            _ => {}
        }
        let offset = |token: &Value| {
            serde_json::from_str::<Value>(token.as_str()?)
                .ok()?
                .get("offset")?
                .as_u64()
        };
        let offset = self
            .field("continuationToken")
            .map_or(Some(0), offset)
            .and_then(|at| usize::try_from(at).ok());
        let offset = offset
            .ok_or_else(|| Reply::bad_field("continuationToken is not one that was given"))?;
        let next = offset.saturating_add(size.max(1));
        let token = (next < items.len()).then(|| json!({ "offset": next }).to_string());
        let items: Vec<_> = items.into_iter().take(next).skip(offset).collect();
        Ok(Reply::json(
            200,
            &token.map_or_else(
                || json!({ "items": items }),
                |token| json!({ "items": items, "continuationToken": token }),
            ),
        ))
    }
}
