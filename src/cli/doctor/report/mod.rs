//! `entitled doctor --report`: what the Store really answers, in a file that is safe to post.
//!
//! Raw replies go no further than `document`, which passes every value through the `cleaner`. `findings` reads only the
//! cleaned document, so it cannot leak anything that the cleaner removed.

mod cleaner;
mod document;
mod findings;
mod known;
mod questions;
mod stand_ins;
#[cfg(test)]
mod tests;

use std::collections::BTreeSet;
use std::path::Path;

use anyhow::ensure;
use document::{Asked, Document, GivenKey, Observed, Sent};
use strum::VariantArray;

use super::queries::decide;
use super::steps::Steps;
use crate::app::CheckParts;
use crate::cli::new_file::{NewFile, keep_all};
use crate::domain::store_key::{KeyKind, StoreKey};
use crate::domain::verdict::{Listing, Reading, Snapshot};
use crate::microsoft::{Query, Token};
use crate::settings::{CollectionsApi, MOST_PRODUCTS_PER_REQUEST, Settings};

/// What a report needs in order to query the Store.
pub struct Asking<'a> {
    pub settings: &'a Settings,
    pub parts: &'a CheckParts,
    pub token: &'a Token,
}

pub async fn write(
    steps: &Steps,
    file: &Path,
    asking: Asking<'_>,
    keys: &[String],
) -> anyhow::Result<()> {
    // Include keys that have expired or belong to another app: the Store's answer to them is worth knowing.
    let parsed = Vec::from_iter(keys.iter().filter_map(|key| StoreKey::parse(key).ok()));
    let is_one_account = match parsed.as_slice() {
        [one, other] => one.kind != other.kind,
        all => all.len() < 2,
    };
    ensure!(
        is_one_account,
        "a report is about one account, so give at most one key of each kind"
    );

    let given = keys.iter().map(|key| GivenKey {
        text: key,
        refusal: asking
            .parts
            .checker
            .parse(key)
            .err()
            .map(|problem| problem.code),
    });
    let asked = asking.ask_all(&parsed).await;
    let document = Document::of(Observed {
        at: asking.parts.clock.now(),
        settings: asking.settings,
        keys: given.collect(),
        decisions: decide(asking.parts, asking.readings(&parsed, &asked)),
        asked,
    });
    let findings = findings::of(&document);
    keep_all([NewFile::public(file, &findings.in_front_of(&document)?)?])?;

    for finding in &findings.settles {
        steps.pass("settled", finding);
    }
    for finding in &findings.differs {
        steps.warn("differs", finding);
    }
    let file = file.display();
    steps.pass("report", format!("{file} holds no key, token or real id, and was sent nowhere. Please post it in an issue"));
    Ok(())
}

impl Asking<'_> {
    /// Sends each query with the right key, with that key's signature changed, and with the other kind of key.
    async fn ask_all(&self, keys: &[StoreKey]) -> Vec<Asked> {
        let mut asked = Vec::new();
        for &query in Query::VARIANTS {
            let products = self.products(&asked);
            if query == Query::V9 && products.is_empty() {
                continue;
            }
            let mut tries = Vec::new();
            for key in keys {
                if key.kind == query.key_kind() {
                    tries.push((Sent::Own, key.expose().to_owned()));
                    tries.push((Sent::ChangedSignature, with_changed_signature(key.expose())));
                } else {
                    tries.push((Sent::OtherKind, key.expose().to_owned()));
                }
            }
            for (sent, key) in tries {
                let probe = self
                    .parts
                    .store
                    .probe(query, self.token, &key, &products)
                    .await;
                asked.push(Asked { query, sent, probe });
            }
        }
        asked
    }

    /// The listed products to ask for, as many as fit in one request. Those that earlier queries have shown come first.
    fn products(&self, asked: &[Asked]) -> Vec<Listing> {
        let listed = self.settings.listed();
        let ids = BTreeSet::from_iter(listed.iter().map(|it| &it.listing.product_id));
        let mut products = Vec::from_iter(ids.iter().filter_map(|id| id.parse::<Listing>().ok()));
        let records = || asked.iter().flat_map(|it| &it.probe.records);
        products.sort_by_key(|product| !records().any(|record| product.matches(record)));
        products.truncate(MOST_PRODUCTS_PER_REQUEST);
        products
    }

    /// Builds the readings from the same replies that the report holds, so that a replay gives the same verdicts.
    fn readings(&self, keys: &[StoreKey], asked: &[Asked]) -> Vec<Reading> {
        let mut readings = Vec::new();
        for key in keys
            .iter()
            .filter(|key| self.parts.checker.parse(key.expose()).is_ok())
        {
            let query = match (key.kind, self.settings.microsoft.collections_api) {
                (KeyKind::Purchase, _) => Query::Recurrences,
                (KeyKind::Collections, CollectionsApi::V6) => Query::V6,
                (KeyKind::Collections, CollectionsApi::V9) => Query::V9,
            };
            let Some(Asked { probe, .. }) = asked
                .iter()
                .find(|it| it.query == query && it.sent == Sent::Own)
            else {
                continue;
            };
            let snapshot = Snapshot::at(self.parts.clock.now(), probe.records.clone());
            readings.push(match probe.fault {
                Some(fault) => Reading::failed(key.kind.source(), fault.because("").problem()),
                None => Reading::fresh(key.kind.source(), snapshot.into()),
            });
        }
        readings
    }
}

/// Changes the first character of the key's signature. The last would not do, since some of its bits are unused.
fn with_changed_signature(key: &str) -> String {
    let (claims, signature) = key.rsplit_once('.').unwrap_or((key, ""));
    let other = if signature.starts_with('A') { 'B' } else { 'A' };
    format!("{claims}.{other}{}", signature.get(1..).unwrap_or_default())
}
