//! Reading bodies and queries, with errors that name the field and quote nothing.

use std::fmt::Display;
use std::future::{Ready, ready};

use actix_web::dev::Payload;
use actix_web::web::{Bytes, Data};
use actix_web::{FromRequest, HttpRequest};
use bytestring::ByteString;
use futures_util::StreamExt;
use futures_util::future::LocalBoxFuture;
use percent_encoding::percent_decode_str;
use serde::Deserialize;
use serde::de::DeserializeOwned;

use super::Parts;
use super::connections::Connection;
use crate::domain::problem::{Code, Problem};
use crate::text;

/// The longest field name that an error quotes. Errors are logged, and a longer name may be a key or a token.
const LONGEST_FIELD_NAME: usize = 31;

const LONGEST_BODY: usize = 64 * 1024;

pub fn parts_of(request: &HttpRequest) -> Result<&Data<Parts>, Problem> {
    let missing = || Problem::internal("the server was started without its parts");
    request.app_data().ok_or_else(missing)
}

/// A request's body as UTF-8, whatever its `Content-Type` says.
#[derive(Clone)]
pub struct Body(ByteString);

impl FromRequest for Body {
    type Error = Problem;
    type Future = LocalBoxFuture<'static, Result<Self, Problem>>;

    fn from_request(request: &HttpRequest, payload: &mut Payload) -> Self::Future {
        let timeout = parts_of(request).map(|parts| parts.body_timeout);
        let connection = Connection::of(request);
        let payload = payload.take();
        Box::pin(async move {
            let timeout = timeout?;
            let late = |_| {
                Code::InvalidRequest.because("The body did not arrive in time. Send it in one go.")
            };
            // The server hands over the body just after the head. After one yield the body is usually complete, so the
            // timer is never started.
            tokio::task::yield_now().await;
            let reading = tokio::time::timeout(timeout, read_whole(payload));
            let bytes = connection?.while_idle(reading).await.map_err(late)??;
            // The usual body needs no decoding, and so no copy.
            if let [b'{', 1..=255, .., 1..=255] = *bytes
                && let Ok(text) = ByteString::try_from(bytes.clone())
            {
                return Ok(Self(text));
            }
            let text = text::decode(&bytes)
                .map_err(|error| Code::InvalidRequest.because(format!("In the body, {error}.")))?;
            let trimmed = text::trim(&text);
            // An empty body can mean "go ahead", so a buffer of zeros must not pass for one.
            if trimmed.is_empty() && text.contains('\0') {
                return Err(Code::InvalidRequest.because("The body has only NUL bytes."));
            }
            Ok(Self(
                percent_encoded_object(trimmed).map_or_else(|| trimmed.into(), ByteString::from),
            ))
        })
    }
}

/// Decodes a percent-encoded JSON object. Older versions of Unity percent-encode whatever text they post.
fn percent_encoded_object(body: &str) -> Option<String> {
    if !body.starts_with('%') {
        return None;
    }
    let spaced = body.replace('+', " ");
    let decoded = percent_decode_str(&spaced).decode_utf8().ok()?;
    let json = text::trim(&decoded);
    json.starts_with('{').then(|| json.to_owned())
}

/// Reads the whole body. Most come in one chunk, which is then used without a copy.
async fn read_whole(mut payload: Payload) -> Result<Bytes, Problem> {
    let mut chunks = Vec::new();
    let mut length = 0;
    while let Some(chunk) = payload.next().await {
        let chunk = chunk.map_err(|_| {
            Code::InvalidRequest.because("The body was cut short. Check its Content-Length.")
        })?;
        length += chunk.len();
        if length > LONGEST_BODY {
            return Err(
                Code::TooLarge.because("The body is over 64 KiB. Two keys come to about 4 kB.")
            );
        }
        chunks.push(chunk);
    }
    Ok(if chunks.len() > 1 {
        chunks.concat().into()
    } else {
        chunks.pop().unwrap_or_default()
    })
}

impl Body {
    /// Parses the body as a JSON object. An empty body counts as `{}`.
    pub fn json<'a, T: Deserialize<'a>>(&'a self) -> Result<T, Problem> {
        let json: &str = if self.0.is_empty() { "{}" } else { &self.0 };
        if !json.starts_with('{') {
            return Err(Code::InvalidRequest.because(
                "The body is not a JSON object, which starts with {. /openapi.json has its fields; with curl, use -d @file.",
            ));
        }
        serde_json::from_str(json).map_err(|error| {
            // Tracking the path is slow, so it is done only to describe a failure.
            match serde_path_to_error::deserialize::<_, T>(&mut serde_json::Deserializer::from_str(
                json,
            )) {
                Err(located) if error.is_data() => invalid(&located),
                _ => Code::InvalidRequest.because(format!("The body is not valid JSON: {error}.")),
            }
        })
    }

    pub fn form<T: DeserializeOwned>(&self) -> Result<T, Problem> {
        parse_form(self.0.as_bytes())
    }
}

pub struct Query<T>(pub T);

impl<T: DeserializeOwned> FromRequest for Query<T> {
    type Error = Problem;
    type Future = Ready<Result<Self, Problem>>;

    fn from_request(request: &HttpRequest, _: &mut Payload) -> Self::Future {
        ready(parse_query(request).map(Self))
    }
}

pub fn parse_query<T: DeserializeOwned>(request: &HttpRequest) -> Result<T, Problem> {
    parse_form(request.query_string().as_bytes())
}

fn parse_form<T: DeserializeOwned>(encoded: &[u8]) -> Result<T, Problem> {
    let fields = serde_urlencoded::Deserializer::new(url::form_urlencoded::parse(encoded));
    serde_path_to_error::deserialize(fields).map_err(|error| invalid(&error))
}

/// Turns a parsing error into a problem. serde quotes the bad value, which may be a key, so only the part that says
/// what was expected is kept.
fn invalid<E: Display>(error: &serde_path_to_error::Error<E>) -> Problem {
    let message = error.inner().to_string();
    let message = message
        .rsplit_once(" at line ")
        .map_or(message.as_str(), |(message, _)| message);
    let expected = message
        .rsplit_once(", expected ")
        .map(|(_, expected)| expected);
    let cause = match (message.starts_with("unknown field"), expected) {
        (true, Some(expected)) => format!("unknown field; expected {expected}"),
        (true, None) => "unknown field".to_owned(),
        (false, Some(expected)) => format!("expected {}", in_json_words(expected)),
        (false, None)
            if ["digit", "integer", "number too"]
                .iter()
                .any(|word| message.contains(word)) =>
        {
            "expected a whole number, without a unit".to_owned()
        }
        (false, None) => text::excerpt(message, 200),
    };
    Code::InvalidRequest.because(match error.path().to_string().as_str() {
        "." | "?" => format!("{cause}."),
        path if path.len() > LONGEST_FIELD_NAME => format!("{cause}."),
        path => format!("{}: {cause}.", text::excerpt(path, LONGEST_FIELD_NAME)),
    })
}

/// Rewords the Rust type that serde says it expected in the terms of JSON.
fn in_json_words(expected: &str) -> &str {
    match expected {
        "u8" | "u16" | "u32" | "u64" | "usize" | "i32" | "i64" => "a whole number within its range",
        "a boolean" => "true or false",
        "a sequence" => "a list",
        "a borrowed string" | "variant identifier" | "string or map" => "a string",
        _ if expected.starts_with("enum ") => "a string",
        _ if expected.starts_with("struct ") || expected == "a map" => "an object",
        _ => expected,
    }
}
