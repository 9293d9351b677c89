//! When a key is queried.
//!
//! A key is looked at only if a wanted entitlement lists something of its kind, or if it may lead to a guest who
//! matters: see [`Purpose`](super::Purpose). It is then due if:
//!
//! 1. its records are stale, or it has none;
//! 2. they are fresh enough for a yes only, and some wanted entitlement of its kind has no yes;
//! 3. the caller asked for a reload; or
//! 4. they are fresh enough for a yes only, and that yes may rest on another key that is due.
//!
//! The runner may still refuse the query: see [`QueryRunner::start`].

use super::runner::QueryRunner;
use super::{CheckOptions, Reload};
use crate::domain::store_key::KeyDigest;
use crate::domain::verdict::{Age, Evidence, Source};

/// A key that some wanted entitlement needs.
#[derive(Clone, Copy)]
pub struct NeededKey {
    pub digest: KeyDigest,
    pub source: Source,
    pub age: Age,
}

pub fn due_keys(
    needed: impl Iterator<Item = NeededKey> + Clone,
    evidence: &Evidence,
    options: &CheckOptions,
    runner: &QueryRunner,
) -> Vec<KeyDigest> {
    let mut due = Vec::new();
    for key in needed.clone() {
        if is_too_old(key, evidence, options) || is_reloaded(key, options, runner) {
            due.push(key);
        }
    }
    // If the other key's query ends its yes, a no needs this key fresh too.
    for key in needed {
        let is_due = due.iter().any(|other| other.digest == key.digest);
        if key.age == Age::FreshForYes && !is_due && shares_an_entitlement(key, &due, options) {
            due.push(key);
        }
    }
    due.iter().map(|key| key.digest).collect()
}

fn is_too_old(key: NeededKey, evidence: &Evidence, options: &CheckOptions) -> bool {
    match key.age {
        Age::Fresh => false,
        Age::FreshForYes => options
            .entitlements_using(key.source)
            .any(|entitlement| !evidence.grants(entitlement)),
        Age::Stale => true,
    }
}

fn is_reloaded(key: NeededKey, options: &CheckOptions, runner: &QueryRunner) -> bool {
    if runner.needs_new_query(&key.digest, options.reload) {
        return true;
    }
    // A refresh that comes too soon to start a query still waits for one that is under way.
    options.reload == Reload::Refresh && runner.is_running(&key.digest)
}

fn shares_an_entitlement(key: NeededKey, others: &[NeededKey], options: &CheckOptions) -> bool {
    options
        .entitlements_using(key.source)
        .any(|entitlement| others.iter().any(|other| entitlement.uses(other.source)))
}
