//! The doctor's steps that use a user's keys: the local check, the Store queries, and the resulting verdicts.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;
use std::time::Instant;

use smol_str::SmolStr;

use super::lists::{Owned, check_consumables};
use super::steps::Steps;
use crate::app::CheckParts;
use crate::checker::Checker;
use crate::cli::check::headline;
use crate::domain::store_key::{KeyKind, StoreKey};
use crate::domain::verdict::{Decision, Evidence, Reading, Record, Snapshot};
use crate::microsoft::Api;
use crate::settings::Settings;

/// The likely reasons why the Store lists nothing for a key.
const EMPTY_BECAUSE: [&str; 4] = [
    "the Entra app is not linked in Partner Center (Product collections and purchases), or the app and its add-ons were \
     not republished afterwards; that can take 16 hours to show",
    "the purchase was made in another sandbox; microsoft.sandbox chooses it",
    "another account is signed in to the Store app than the one that paid",
    "the user has not bought it, or has it only by sharing from another account, which the Store never lists",
];

pub async fn check(steps: &mut Steps, settings: &Settings, parts: &CheckParts, keys: &[String]) {
    // Even a key that no entitlement needs is queried, since it may show an add-on that is in the wrong list.
    let mut readings = Vec::new();
    let mut owned = Owned::default();
    for written in keys {
        if let Some(key) = local_check(steps, &parts.checker, written) {
            readings.push(query(steps, parts, &key, &mut owned).await);
            if key.kind == KeyKind::Collections {
                check_consumables(steps, parts, &key, &settings.consumables.products).await;
            }
        }
    }
    owned.check_lists(steps, &parts.rules);
    if readings.is_empty() {
        return;
    }
    for (name, decision) in decide(parts, readings) {
        let step = format!("verdict {name}");
        match decision {
            Ok(_) => steps.pass(&step, headline(&decision)),
            Err(_) => steps.warn(&step, headline(&decision)),
        }
    }
}

fn local_check(steps: &mut Steps, checker: &Checker, written: &str) -> Option<StoreKey> {
    let about = match StoreKey::parse(written) {
        Ok(key) => format!(
            "{} key of app {}, expiry {}",
            key.kind, key.client_id, key.expires_at
        ),
        Err(problem) => {
            steps.fail("key", problem);
            return None;
        }
    };
    let checked = checker.parse(written);
    match &checked {
        Ok(_) => steps.pass("key", about),
        Err(problem) => steps.fail("key", format!("{about}. {problem}")),
    }
    checked.ok()
}

async fn query(
    steps: &mut Steps,
    parts: &CheckParts,
    key: &StoreKey,
    owned: &mut Owned,
) -> Reading {
    let step = Api::querying(key.kind).name();
    let source = key.kind.source();
    let started = Instant::now();
    let answer = parts.store.query(key, &parts.rules).await;

    let correlation = match &answer.failure {
        Some(failure) => failure.correlation.as_deref(),
        None => answer.correlation.as_deref(),
    };
    let milliseconds = started.elapsed().as_millis();
    let trace = format!("{milliseconds} ms, MS-CV {}", correlation.unwrap_or("none"));
    if let Some(failure) = &answer.failure {
        let finding = format!("{trace}. {}", failure.problem());
        if parts.rules.uses(source) {
            steps.fail(step, finding);
        } else {
            steps.warn(
                step,
                format!("{finding} (no entitlement needs this kind of key)"),
            );
        }
        return Reading::failed(source, failure.problem());
    }
    steps.pass(step, format!("{} records, {trace}", answer.records.len()));

    let mut records = answer.records.clone();
    // The usual query may ask for the listed products only, and so cannot show a mistyped or misplaced one.
    if key.kind == KeyKind::Collections {
        records.extend(parts.store.all_products(key).await.records);
        let subscriptions = parts.rules.subscriptions();
        if !subscriptions.is_empty() {
            records.extend(parts.store.products(key, &subscriptions).await.records);
        }
    }
    warn_of_unlisted(steps, parts, key, &records);
    owned.add(key.kind, records);

    let snapshot = Snapshot::at(parts.clock.now(), answer.records);
    Reading::fresh(source, Arc::new(snapshot))
}

fn warn_of_unlisted(steps: &Steps, parts: &CheckParts, key: &StoreKey, records: &[Record]) {
    let step = Api::querying(key.kind).name();
    let mut unlisted = BTreeSet::new();
    for record in records {
        let mut entitlements = parts.rules.entitlements.iter();
        if !entitlements.any(|entitlement| entitlement.lists(key.kind.source(), record)) {
            unlisted.insert(format!("{}/{}", record.product_id, record.sku_id));
        }
    }
    if !unlisted.is_empty() {
        let list = Vec::from_iter(unlisted).join(", ");
        steps.warn(
            step,
            format!("no entitlement lists {list}, which this account has"),
        );
    }
    if records.is_empty() && parts.rules.uses(key.kind.source()) {
        for cause in EMPTY_BECAUSE {
            steps.warn(step, format!("empty, perhaps because {cause}"));
        }
    }
}

/// Decides every entitlement from `readings`. Returns the decisions by entitlement name.
pub fn decide(parts: &CheckParts, mut readings: Vec<Reading>) -> BTreeMap<SmolStr, Decision> {
    for kind in KeyKind::ALL {
        if readings
            .iter()
            .all(|reading| reading.source != kind.source())
        {
            readings.push(Reading::failed(kind.source(), kind.missing()));
        }
    }
    let evidence = Evidence {
        readings: &readings,
        claimed: &Default::default(),
        policy: &parts.rules.policy,
        now: parts.clock.now(),
    };
    let entitlements = parts.rules.current_entitlements();
    entitlements
        .map(|it| (it.name.clone(), evidence.decide(it)))
        .collect()
}
