//! Answering as the live Store did in a report of `entitled doctor`.

use std::collections::BTreeMap;

use chrono::{DateTime, Datelike, NaiveDateTime, TimeDelta, Utc};
use serde::Deserialize;
use serde_json::{Value, json};

use super::call::Call;
use super::keys::Kind;
use super::reply::Reply;

/// The account whose keys get the recorded replies.
pub const REPLAYED: &str = "replayed";
const FORMAT: u32 = 1;

#[derive(Deserialize)]
pub struct Replay {
    format: u32,
    recorded_at: DateTime<Utc>,
    settings: RecordedSettings,
    probes: Vec<Probe>,
}

#[derive(Deserialize)]
struct RecordedSettings {
    collections_api: String,
    policy: BTreeMap<String, Value>,
    entitlements: BTreeMap<String, BTreeMap<String, Value>>,
}

#[derive(Deserialize)]
struct Probe {
    api: String,
    key: String,
    pages: Vec<Page>,
}

#[derive(Deserialize)]
struct Page {
    status: u16,
    retry_after: Option<String>,
    #[serde(default)]
    body: Value,
    /// The text to send if the recorded body was not JSON.
    text: Option<String>,
}

impl Replay {
    /// Parses a report, and shifts its dates as if it had been recorded at `now`.
    pub fn parse(report: &str, now: DateTime<Utc>) -> Result<Self, String> {
        let mut json = serde_json::Deserializer::from_str(report);
        let mut replay: Self = serde_path_to_error::deserialize(&mut json).map_err(|error| {
            format!("it is not what `entitled doctor --report` writes: {error}")
        })?;
        if replay.format != FORMAT {
            return Err(format!(
                "its format is {}; use the release that wrote it",
                replay.format
            ));
        }
        let since = now - replay.recorded_at;
        for page in replay.probes.iter_mut().flat_map(|probe| &mut probe.pages) {
            move_dates(&mut page.body, since);
        }
        Ok(replay)
    }

    /// The end of the `[microsoft]` table, and the entitlements and policy that the report was made with.
    pub fn settings(&self) -> String {
        // A report is someone else's file. As JSON, its texts cannot end a line or start another table.
        let mut toml = format!(
            "collections_api = {}\n",
            json!(self.settings.collections_api)
        );
        let entitlements = self.settings.entitlements.iter();
        let tables =
            entitlements.map(|(name, table)| (format!("entitlements.{}", json!(name)), table));
        for (name, table) in tables.chain([("policy".to_owned(), &self.settings.policy)]) {
            toml += &format!("\n[{name}]\n");
            for (setting, value) in table {
                toml += &format!("{} = {value}\n", json!(setting));
            }
        }
        toml
    }
}

/// The recorded reply to `call`, or `None` if the report has no such call.
pub fn answer(replay: &Replay, call: &Call) -> Option<Reply> {
    let (api, kind) = query_of(call)?;
    let key = match &call.key {
        Some(key) if key.account != REPLAYED => return None,
        Some(key) if key.kind == kind => "own",
        Some(_) => "other_kind",
        None => "changed_signature",
    };
    let mut probes = replay.probes.iter();
    let pages = &probes
        .find(|probe| probe.api == api && probe.key == key)?
        .pages;
    let page = match call.field("continuationToken") {
        None => pages.first(),
        Some(token) => {
            let gave_it = |page: &&Page| {
                page.body
                    .as_object()
                    .is_some_and(|body| body.values().any(|it| it == token))
            };
            pages.iter().skip_while(|page| !gave_it(page)).nth(1)
        }
    };
    let unanswered = || Reply::error(504, "NotAnswered", "The Store did not answer this");
    Some(page.map_or_else(unanswered, Page::reply))
}

fn query_of(call: &Call) -> Option<(&'static str, Kind)> {
    match call.request.path().to_ascii_lowercase().as_str() {
        "/purchase/v8.0/b2b/recurrences/query" => Some(("recurrences", Kind::Purchase)),
        "/collections/v6.0/collections/query" => Some(("collections v6", Kind::Collections)),
        "/collections/v8.0/collections/b2blicensepreview" => {
            Some(("collections v8", Kind::Collections))
        }
        "/collections/v9.0/collections/publisherquery" => {
            Some(("collections v9", Kind::Collections))
        }
        _ => None,
    }
}

impl Page {
    fn reply(&self) -> Reply {
        let mut reply = match &self.text {
            Some(text) => Reply::text(self.status, "text/plain", text.clone()),
            None => Reply::json(self.status, &self.body),
        };
        let retry_after = self.retry_after.clone();
        reply
            .headers
            .extend(retry_after.map(|wait| ("retry-after".into(), wait)));
        reply
    }
}

fn move_dates(value: &mut Value, by: TimeDelta) {
    match value {
        Value::Object(members) => members.values_mut().for_each(|it| move_dates(it, by)),
        Value::Array(items) => items.iter_mut().for_each(|it| move_dates(it, by)),
        Value::String(text) => {
            if let Some(moved) = moved_date(text, by) {
                *text = moved;
            }
        }
        _ => {}
    }
}

/// Shifts the date in `text`, keeping its format. `None` if `text` is not a date that should move.
fn moved_date(text: &str, by: TimeDelta) -> Option<String> {
    // The years 1 and 9999 stand for "no date" and "no end".
    let moved = |date: NaiveDateTime| {
        date.checked_add_signed(by)
            .filter(|_| (2..9999).contains(&date.year()))
    };
    if let Some(inner) = text.strip_prefix("/Date(") {
        let (millis, rest) = inner.split_at(inner.find(|c: char| !c.is_ascii_digit())?);
        let date = DateTime::from_timestamp_millis(millis.parse().ok()?)?.naive_utc();
        return Some(format!(
            "/Date({}{rest}",
            moved(date)?.and_utc().timestamp_millis()
        ));
    }
    ["%FT%T", "%F %T", "%FT%R", "%F %R"]
        .iter()
        .find_map(|format| {
            let (date, rest) = NaiveDateTime::parse_and_remainder(text, format).ok()?;
            Some(format!("{}{rest}", moved(date)?.format(format)))
        })
}
