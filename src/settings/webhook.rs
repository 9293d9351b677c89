//! One receiver of events.

use std::collections::BTreeMap;
use std::str::FromStr;

use reqwest::header::{HeaderMap, HeaderName, HeaderValue};
use serde::de::Error;
use serde::{Deserialize, Deserializer};
use strum::VariantNames;

use super::values::{WebhookSecret, list, parsed};
use crate::domain::events::EventDetail;
use crate::text;

/// The headers that the settings may not set, since they say how a delivery is framed and signed.
const OWN_HEADERS: [&str; 8] = [
    "connection",
    "content-length",
    "content-type",
    "host",
    "transfer-encoding",
    "webhook-id",
    "webhook-signature",
    "webhook-timestamp",
];

#[derive(Clone, Debug, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Webhook {
    #[serde(deserialize_with = "parsed")]
    pub url: url::Url,
    #[serde(deserialize_with = "list")]
    pub secrets: Vec<WebhookSecret>,
    #[serde(default, deserialize_with = "headers")]
    pub headers: HeaderMap,
    /// The event types to send. An empty list means all types.
    #[serde(default, deserialize_with = "list")]
    pub types: Vec<EventType>,
}

#[derive(Clone, Copy, Debug)]
pub struct EventType(pub &'static str);

impl FromStr for EventType {
    type Err = String;

    fn from_str(written: &str) -> Result<Self, String> {
        let known = EventDetail::VARIANTS;
        let found = known.iter().find(|kind| kind.eq_ignore_ascii_case(written));
        let expected = || format!("expected some of {}", known.join(", "));
        found.copied().map(Self).ok_or_else(expected)
    }
}

#[derive(Deserialize)]
#[serde(
    untagged,
    expecting = "expected a list such as [\"Authorization: Bearer TOKEN\"]"
)]
enum WrittenHeaders {
    /// One header per line, from a file or a variable. Commas do not separate headers, since a value may contain one.
    Lines(String),
    List(Vec<String>),
    Table(BTreeMap<String, String>),
}

fn headers<'de, D: Deserializer<'de>>(deserializer: D) -> Result<HeaderMap, D::Error> {
    let lines: Vec<String> = match WrittenHeaders::deserialize(deserializer)? {
        WrittenHeaders::Lines(lines) => lines.split(['\r', '\n']).map(String::from).collect(),
        WrittenHeaders::List(lines) => lines,
        WrittenHeaders::Table(table) => table
            .iter()
            .map(|(name, value)| format!("{name}: {value}"))
            .collect(),
    };
    let mut headers = HeaderMap::new();
    for line in lines.iter().filter(|line| !text::trim(line).is_empty()) {
        let (name, value) = header(line).map_err(D::Error::custom)?;
        headers.try_append(name, value).map_err(D::Error::custom)?;
    }
    Ok(headers)
}

/// Parses a `Name: value` line. An error never quotes the value, which may be a secret.
fn header(line: &str) -> Result<(HeaderName, HeaderValue), String> {
    let expected =
        || "expected each header as \"Name: value\", on one line and in ASCII".to_owned();
    let (name, value) = line.split_once(':').ok_or_else(expected)?;
    let name: HeaderName = text::trim(name).parse().map_err(|_| expected())?;
    if OWN_HEADERS.contains(&name.as_str()) {
        return Err(format!("the service sets the header {name} itself"));
    }
    if name.as_str().ends_with("_file") {
        return Err("to read headers from a file, set headers_file".into());
    }
    let value = Some(text::trim(value)).filter(|value| value.is_ascii() && !value.is_empty());
    let mut value: HeaderValue = value.and_then(|it| it.parse().ok()).ok_or_else(expected)?;
    value.set_sensitive(true);
    Ok((name, value))
}
