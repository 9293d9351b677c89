//! Queries for the doctor's report: each is sent once, with any key, and its reply is kept whole.

use std::time::{Duration, Instant};

use reqwest::header::RETRY_AFTER;
use serde::Serialize;
use serde_json::{Value, json};
use url::Url;

use super::collections::{V6_PATH, V9_PATH, beneficiary, v6_bodies, v9_bodies};
use super::fields::Item;
use super::paging::Page;
use super::reply::Reply;
use super::transport::LONGEST_REPLY;
use super::{Fault, Store, Token, collections, recurrences};
use crate::domain::store_key::KeyKind;
use crate::domain::verdict::{Listing, Record};
use crate::net::outbound;

const MOST_PAGES: usize = 10;

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, strum::Display, strum::VariantArray)]
#[serde(into = "String")]
pub enum Query {
    #[strum(serialize = "recurrences")]
    Recurrences,
    #[strum(serialize = "collections v6")]
    V6,
    #[strum(serialize = "collections v8")]
    V8,
    #[strum(serialize = "collections v9")]
    V9,
}

impl From<Query> for String {
    fn from(query: Query) -> Self {
        query.to_string()
    }
}

impl Query {
    pub fn key_kind(self) -> KeyKind {
        match self {
            Self::Recurrences => KeyKind::Purchase,
            Self::V6 | Self::V8 | Self::V9 => KeyKind::Collections,
        }
    }
}

/// One reply, as it came.
pub struct RawPage {
    pub status: u16,
    pub time: Duration,
    pub header_names: Vec<String>,
    pub retry_after: Option<String>,
    pub body: Vec<u8>,
}

/// The replies to one query, and what the service makes of them.
#[derive(Default)]
pub struct Probe {
    pub pages: Vec<RawPage>,
    pub records: Vec<Record>,
    pub fault: Option<Fault>,
}

impl Store {
    /// Sends one query, and keeps its raw replies. `products` is for v9, which answers only for named products, and for
    /// no more than 100.
    pub async fn probe(
        &self,
        query: Query,
        token: &Token,
        key: &str,
        products: &[Listing],
    ) -> Probe {
        let (url, body) = self.request_for(query, key, products);
        let mut body = self.in_sandbox(body.unwrap_or_default());
        let mut probe = Probe::default();
        while probe.pages.len() < MOST_PAGES {
            let next = match self.send_once(&url, token, &body).await {
                Ok((raw, reply)) => {
                    probe.pages.push(raw);
                    probe.read(query, reply)
                }
                Err(fault) => Err(fault),
            };
            probe.fault = next.as_ref().err().copied();
            let (Ok(Some(token)), Some(members)) = (next, body.as_object_mut()) else {
                break;
            };
            members.insert("continuationToken".into(), token);
        }
        probe
    }

    fn request_for(&self, query: Query, key: &str, products: &[Listing]) -> (Url, Option<Value>) {
        let purchase = &self.settings.purchase_url;
        let collections = &self.settings.collections_url;
        match query {
            Query::Recurrences => (
                purchase.join(recurrences::PATH),
                Some(json!({ "b2bKey": key })),
            ),
            Query::V6 => (collections.join(V6_PATH), v6_bodies(key, &[]).pop()),
            Query::V8 => (
                collections.join(["v8.0", "collections", "b2bLicensePreview"]),
                Some(v8_body(key)),
            ),
            Query::V9 => (
                collections.join(V9_PATH),
                v9_bodies(key, products).into_iter().next(),
            ),
        }
    }

    async fn send_once(
        &self,
        url: &Url,
        token: &Token,
        body: &Value,
    ) -> Result<(RawPage, Reply), Fault> {
        let broken = |error: reqwest::Error| match error {
            _ if error.is_timeout() => Fault::Timeout,
            _ if error.is_connect() => Fault::NoConnection,
            _ => Fault::Interrupted,
        };
        let request = self
            .transport
            .http()
            .post(url.clone())
            .bearer_auth(token.expose());
        let request = request.json(body).timeout(self.settings.deadline);
        let started = Instant::now();
        let response = request.send().await.map_err(broken)?;
        let headers = response.headers().clone();
        let mut reply = Reply::head(response.status(), &headers, self.clock.now());
        let body = outbound::read_body(response, LONGEST_REPLY)
            .await
            .map_err(broken)?;
        reply.body = body.ok_or(Fault::InvalidReply)?;
        let retry_after = headers.get(RETRY_AFTER).and_then(|wait| wait.to_str().ok());
        let raw = RawPage {
            status: reply.status.as_u16(),
            time: started.elapsed(),
            header_names: headers.keys().map(ToString::to_string).collect(),
            retry_after: retry_after.map(str::to_owned),
            body: reply.body.clone(),
        };
        Ok((raw, reply))
    }
}

impl Probe {
    /// Adds a reply's records to the probe, and returns the token of the next page.
    fn read(&mut self, query: Query, reply: Reply) -> Result<Option<Value>, Fault> {
        let body = reply.into_success().and_then(|reply| reply.value());
        let body = body.map_err(|failure| failure.fault)?;
        let page = Page::parse(&body).map_err(|_| Fault::InvalidReply)?;
        let read = match query.key_kind() {
            KeyKind::Purchase => recurrences::read,
            KeyKind::Collections => collections::read,
        };
        self.records.extend(page.items.iter().map(Item).map(read));
        Ok(page.next.map_err(|_| Fault::InvalidReply)?.cloned())
    }
}

fn v8_body(key: &str) -> Value {
    let kinds = [
        "Application",
        "Consumable",
        "Durable",
        "Game",
        "Pass",
        "UnmanagedConsumable",
    ];
    json!({
        "beneficiaries": [beneficiary(key)],
        "entitlementFilters": kinds.map(|kind| format!("*:{kind}")),
        "market": "neutral",
        "validityType": "All",
        "expandSatisfyingItems": true,
        "excludeDuplicates": false,
        "maxPageSize": 100,
    })
}
