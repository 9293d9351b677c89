//! The verdicts that a customer's stored records give, without a query.

use std::collections::BTreeSet;
use std::sync::Arc;
use std::time::Duration;

use smol_str::SmolStr;

use super::{Customer, LinkedKey, State};
use crate::domain::store_key::KeyKind;
use crate::domain::time::{DAY, Time};
use crate::domain::verdict::{
    Age, Decision, Entitlement, Evidence, Policy, Reading, Rulebook, Snapshot, Source, Verdict,
};

const ENDLESS_LEASE: Duration = DAY.saturating_mul(3650);

/// A customer's records, seen in two ways.
pub struct StoredVerdicts<'a> {
    pub rules: &'a Rulebook,
    pub now: Time,
    /// The readings as a read sees them: old records are stale.
    current: Vec<Reading>,
    /// The readings as receivers of events see them. Idle customers are not polled, so age alone puts nothing in doubt.
    assumed: Vec<Reading>,
    claimed: BTreeSet<SmolStr>,
    /// Records from before this may be out of date.
    requery_at: Option<Time>,
}

impl<'a> StoredVerdicts<'a> {
    /// The records' age is judged at `as_of`, when the operation began, so that those it has queried are fresh.
    pub fn new(customer: &Customer, rules: &'a Rulebook, as_of: Time, now: Time) -> Self {
        let mut current = Vec::new();
        let mut assumed = Vec::new();
        for key in customer.state.keys() {
            let reading = key.reading(rules, as_of, now);
            assumed.push(Reading {
                age: assumed_age(key, rules, now),
                ..reading.clone()
            });
            current.push(reading);
        }
        current.extend(customer.state.other_readings(rules, now));
        assumed.extend(customer.state.other_readings(rules, now));
        Self {
            rules,
            now,
            current,
            assumed,
            claimed: customer.held_by_others(),
            requery_at: customer.state.requery_at.map(|at| at.0.whole_seconds()),
        }
    }

    /// The decision that a read would give if no query were possible.
    pub fn decide(&self, entitlement: &Entitlement) -> Decision {
        self.evidence(&self.current, &self.rules.policy)
            .decide(entitlement)
    }

    /// The verdict that a query would give if the Store had nothing new to say.
    /// A query renews leases, so none ends here.
    pub fn expected(&self, entitlement: &Entitlement) -> Option<Verdict> {
        let policy = Policy {
            lease: ENDLESS_LEASE,
            ..self.rules.policy
        };
        self.evidence(&self.assumed, &policy)
            .decide(entitlement)
            .ok()
    }

    /// The verdict that the Store's records alone give.
    pub fn without_grants(&self, entitlement: &Entitlement) -> Option<Verdict> {
        let mut readings = self.assumed.clone();
        readings.retain(|reading| reading.source != Source::Grant);
        self.evidence(&readings, &self.rules.policy)
            .decide(entitlement)
            .ok()
    }

    pub fn expected_yes(&self, entitlement: &Entitlement) -> Option<Verdict> {
        self.expected(entitlement)
            .filter(|verdict| verdict.entitled)
    }

    /// A yes that old records can give without a query: nothing is in doubt, and time has changed nothing since.
    ///
    /// Old records can never give a no in this way, since a purchase may have come at any moment.
    pub fn undisturbed_yes(&self, entitlement: &Entitlement) -> Option<Verdict> {
        let evidence = self.evidence(&self.assumed, &self.rules.policy);
        let verdict = evidence.decide(entitlement).ok()?;
        if !verdict.entitled || verdict.stale || self.requery_at > Some(verdict.checked_at) {
            return None;
        }
        let when_checked = Evidence {
            now: verdict.checked_at,
            ..evidence
        };
        let then = when_checked.decide(entitlement).ok()?;
        (then.status == verdict.status && then.purchase_id == verdict.purchase_id)
            .then_some(verdict)
    }

    fn evidence<'e>(&'e self, readings: &'e [Reading], policy: &'e Policy) -> Evidence<'e> {
        Evidence {
            readings,
            claimed: &self.claimed,
            policy,
            now: self.now,
        }
    }
}

fn assumed_age(key: &LinkedKey, rules: &Rulebook, now: Time) -> Age {
    if key.in_doubt_since(rules, now).is_none() && key.answers_for(rules) {
        Age::Fresh
    } else {
        Age::Stale
    }
}

impl State {
    /// The readings that need no query: the grants, and a failure for each key that a link should have brought.
    pub fn other_readings(&self, rules: &Rulebook, now: Time) -> impl Iterator<Item = Reading> {
        // Older keys may be of other Store accounts, so they can give a yes in a missing key's place, but not a no.
        let reading = |kind: KeyKind| Some(Reading::failed(kind.source(), self.why_missing(kind)?));
        let missing = KeyKind::ALL.into_iter().filter_map(reading);
        missing.chain(self.grants_reading(rules, now))
    }

    pub fn grants_reading(&self, rules: &Rulebook, now: Time) -> Option<Reading> {
        if self.grants.is_empty() {
            return None;
        }
        let snapshot = Snapshot::at(
            now,
            self.grants.iter().flat_map(|grant| grant.records(rules)),
        );
        Some(Reading::fresh(Source::Grant, Arc::new(snapshot)))
    }
}
