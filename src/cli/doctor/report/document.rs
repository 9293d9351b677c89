//! The report's contents. `simulator/replay.rs` reads them back, so a field may be added but not renamed.

use std::collections::{BTreeMap, BTreeSet};

use base64::Engine;
use base64::prelude::BASE64_URL_SAFE_NO_PAD;
use serde::Serialize;
use serde_json::{Map, Value, json};
use smol_str::SmolStr;

use super::cleaner::{Cleaner, outline};
use crate::domain::problem::Code;
use crate::domain::store_key::{KeyKind, StoreKey};
use crate::domain::time::{DAY, Time};
use crate::domain::verdict::{Decision, Listing, Terms};
use crate::microsoft::{Item, Probe, Query, RawPage};
use crate::settings::{self, Settings};
use crate::text;

const FORMAT: u32 = 1;
const CLAIM_PREFIXES: [&str; 2] = [
    "http://schemas.microsoft.com/marketplace/2015/08/claims/key/",
    "https://schemas.microsoft.com/marketplace/2015/08/claims/key/",
];

/// What one run of the doctor has seen, before anything is cleaned.
pub struct Observed<'a> {
    pub at: Time,
    pub settings: &'a Settings,
    pub keys: Vec<GivenKey<'a>>,
    pub asked: Vec<Asked>,
    pub decisions: BTreeMap<SmolStr, Decision>,
}

pub struct GivenKey<'a> {
    pub text: &'a str,
    /// The code with which the local check refused the key, if it did.
    pub refusal: Option<Code>,
}

/// One query that was sent to the Store, with its raw replies.
pub struct Asked {
    pub query: Query,
    pub sent: Sent,
    pub probe: Probe,
}

/// Which key a query was sent with.
#[derive(Clone, Copy, PartialEq, Eq, Serialize)]
#[serde(rename_all = "snake_case")]
pub enum Sent {
    Own,
    OtherKind,
    ChangedSignature,
}

/// The cleaned report, which is safe to post.
#[derive(Serialize)]
pub struct Document {
    format: u32,
    version: &'static str,
    pub recorded_at: Time,
    pub settings: SettingsShape,
    /// The verdicts that the service reached, by the entitlement's stand-in name.
    verdicts: BTreeMap<String, Value>,
    pub keys: Vec<KeyShape>,
    pub probes: Vec<ProbeShape>,
}

#[derive(Serialize)]
pub struct SettingsShape {
    retail: bool,
    pub collections_api: String,
    pub has_client_secret: bool,
    policy: Value,
    entitlements: BTreeMap<String, Value>,
    /// The stand-ins for every Store ID in the settings. Collections v9 was asked for no others.
    #[serde(skip)]
    pub listed_ids: BTreeSet<String>,
}

#[derive(Serialize)]
pub struct KeyShape {
    pub kind: Option<KeyKind>,
    /// `ok`, or the code with which the service refuses the key without asking the Store.
    pub local_check: &'static str,
    characters: usize,
    signature_characters: usize,
    pub lifetime_days: Option<u64>,
    /// The length of each value in the key's JWT header, by name. `claims` has the same for its claims.
    header: BTreeMap<String, usize>,
    pub claims: BTreeMap<String, usize>,
}

#[derive(Serialize)]
pub struct ProbeShape {
    pub api: Query,
    pub key: Sent,
    /// `ok`, or the kind of failure that the service reads the reply as.
    pub read_as: &'static str,
    /// The fields that keep a record from being read.
    pub unreadable: BTreeSet<String>,
    pub pages: Vec<PageShape>,
}

#[derive(Serialize)]
pub struct PageShape {
    pub status: u16,
    milliseconds: u128,
    headers: Vec<String>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub retry_after: Option<String>,
    pub body: Value,
    /// An outline of the body, if it is not JSON.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub text: Option<String>,
}

impl Document {
    pub fn of(observed: Observed) -> Self {
        let cleaner = &mut Cleaner::new(observed.keys.iter().filter_map(|key| user_id(key.text)));
        let mut entitlements = BTreeMap::new();
        let mut verdicts = BTreeMap::new();
        for ((name, table), number) in observed.settings.entitlements.iter().zip(1..) {
            let stand_in = format!("entitlement-{number}");
            if let Some(decision) = observed.decisions.get(&name.0) {
                verdicts.insert(stand_in.clone(), verdict_shape(decision));
            }
            entitlements.insert(stand_in, entitlement_shape(table, cleaner));
        }
        let microsoft = &observed.settings.microsoft;
        let listed = observed.settings.listed();
        let policy = observed.settings.rulebook().policy;
        let written = |span| humantime::format_duration(span).to_string();
        let settings = SettingsShape {
            retail: microsoft.sandbox() == settings::Microsoft::RETAIL,
            collections_api: microsoft.collections_api.to_string(),
            has_client_secret: microsoft.client_secret.is_some(),
            policy: json!({ "renewal_leeway": written(policy.renewal_leeway), "lease": written(policy.lease) }),
            entitlements,
            listed_ids: listed
                .iter()
                .map(|it| cleaner.id(&it.listing.product_id))
                .collect(),
        };
        Self {
            format: FORMAT,
            version: env!("CARGO_PKG_VERSION"),
            recorded_at: observed.at,
            settings,
            verdicts,
            keys: observed
                .keys
                .iter()
                .map(|key| key_shape(key, cleaner))
                .collect(),
            probes: observed
                .asked
                .iter()
                .map(|it| probe_shape(it, cleaner))
                .collect(),
        }
    }
}

fn verdict_shape(decision: &Decision) -> Value {
    match decision {
        Ok(verdict) => json!({ "entitled": verdict.entitled, "status": verdict.status }),
        Err(problem) => json!({ "undecided": problem.code.name() }),
    }
}

fn entitlement_shape(table: &settings::Entitlement, cleaner: &mut Cleaner) -> Value {
    let mut entry = |listing: &Listing| match &listing.sku_id {
        Some(sku) => format!(
            "{}/{}",
            cleaner.id(&listing.product_id),
            cleaner.text("skuId", sku)
        ),
        None => cleaner.id(&listing.product_id),
    };
    json!({
        "subscriptions": Vec::from_iter(table.subscriptions.iter().map(&mut entry)),
        "products": Vec::from_iter(table.products.iter().map(&mut entry)),
        "product_trials": table.product_trials,
    })
}

/// The JSON members of a JWT's header (`index` 0) or claims (1), even if the key is invalid in other ways.
fn members_of_part(key: &str, index: usize) -> Map<String, Value> {
    let part = text::trim(key).split('.').nth(index).unwrap_or_default();
    let json = BASE64_URL_SAFE_NO_PAD
        .decode(part.trim_end_matches('='))
        .unwrap_or_default();
    serde_json::from_slice(&json).unwrap_or_default()
}

fn user_id(key: &str) -> Option<String> {
    let (_, id) = members_of_part(key, 1)
        .into_iter()
        .find(|(name, _)| name.ends_with("userId"))?;
    Some(id.as_str()?.to_owned())
}

fn key_shape(key: &GivenKey, cleaner: &mut Cleaner) -> KeyShape {
    let mut sizes = |index| {
        let size = |(name, value): (String, Value)| {
            let prefix = CLAIM_PREFIXES
                .into_iter()
                .find(|prefix| name.starts_with(prefix));
            let prefix = prefix.unwrap_or_default();
            let length = value.as_str().map_or(value.to_string().len(), str::len);
            (
                format!("{prefix}{}", cleaner.name(name.trim_start_matches(prefix))),
                length,
            )
        };
        members_of_part(key.text, index)
            .into_iter()
            .map(size)
            .collect()
    };
    let parsed = StoreKey::parse(key.text).ok();
    let lifetime = parsed
        .as_ref()
        .and_then(|key| Some(key.expires_at.since(key.issued_at?)));
    KeyShape {
        kind: parsed.map(|key| key.kind),
        local_check: key.refusal.map_or("ok", |code| code.name()),
        characters: key.text.len(),
        signature_characters: key.text.split('.').nth(2).map_or(0, str::len),
        lifetime_days: lifetime.map(|span| (span + DAY / 2).as_secs() / DAY.as_secs()),
        header: sizes(0),
        claims: sizes(1),
    }
}

fn probe_shape(Asked { query, sent, probe }: &Asked, cleaner: &mut Cleaner) -> ProbeShape {
    let unreadable = probe
        .records
        .iter()
        .filter_map(|record| match &record.terms {
            Terms::Unreadable { field, .. } => Some(field.to_string()),
            _ => None,
        });
    ProbeShape {
        api: *query,
        key: *sent,
        read_as: probe.fault.map_or("ok", Into::into),
        unreadable: unreadable.collect(),
        pages: probe
            .pages
            .iter()
            .map(|page| page_shape(page, cleaner))
            .collect(),
    }
}

fn page_shape(page: &RawPage, cleaner: &mut Cleaner) -> PageShape {
    let text = text::decode(&page.body).unwrap_or_else(|_| String::from_utf8_lossy(&page.body));
    let (body, text) = match serde_json::from_str(&text) {
        Ok(json) => (cleaner.clean("", &json), None),
        Err(_) if text.is_empty() => (Value::Null, Some(String::new())),
        Err(_) => (Value::Null, Some(outline(&text))),
    };
    let mut headers = Vec::from_iter(page.header_names.iter().map(|name| cleaner.name(name)));
    headers.sort();
    PageShape {
        status: page.status,
        milliseconds: page.time.as_millis(),
        headers,
        retry_after: page
            .retry_after
            .as_ref()
            .map(|wait| cleaner.text("retry-after", wait)),
        body,
        text,
    }
}

impl ProbeShape {
    pub fn is_answered(&self) -> bool {
        self.read_as == "ok"
    }

    pub fn items(&self) -> impl Iterator<Item = &Value> {
        let lists = self
            .pages
            .iter()
            .map(|page| Item(&page.body).get("items").unwrap_or(&page.body));
        lists.filter_map(Value::as_array).flatten()
    }

    /// The last page's status and error code, such as `HTTP 401 AuthenticationFailure`.
    pub fn outcome(&self) -> String {
        let Some(page) = self.pages.last() else {
            return format!("no reply ({})", self.read_as);
        };
        let code = page
            .body
            .pointer("/innererror/code")
            .or(page.body.get("code"));
        let code = code.and_then(Value::as_str).unwrap_or_default();
        format!("HTTP {} {code}", page.status).trim_end().to_owned()
    }
}
