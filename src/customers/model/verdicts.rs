//! The verdicts that a customer's stored records give, without a query.

use std::sync::Arc;
use std::time::Duration;

use smol_str::SmolStr;

use super::{Customer, LinkedKey, State};
use crate::time::{DAY, HOUR, SECOND, Time};
use crate::verdict::{
    Age, Decision, Entitlement, Evidence, Policy, Reading, Record, Rulebook, Snapshot, Source,
    Verdict,
};

const ENDLESS_LEASE: Duration = DAY.saturating_mul(3650);

/// A customer's records, seen in two ways.
pub struct StoredVerdicts<'a> {
    pub rules: &'a Rulebook,
    pub now: Time,
    /// As a read sees them: old records are stale.
    current: Vec<Reading>,
    /// As the receivers of events do. Idle customers are not polled, so age alone puts nothing in doubt.
    assumed: Vec<Reading>,
    claimed: Vec<SmolStr>,
}

/// How long queries must fail before a key's records are no longer assumed to be right. An idle customer's records
/// are always old, and one failed query must not put their purchase in doubt.
pub fn failure_tolerance(policy: &Policy) -> Duration {
    policy.stale_for.clamp(SECOND, HOUR)
}

impl<'a> StoredVerdicts<'a> {
    /// The records' age is taken at `as_of`, when the operation began, so that those it has queried are fresh.
    pub fn new(customer: &Customer, rules: &'a Rulebook, as_of: Time, now: Time) -> Self {
        let mut current = Vec::new();
        let mut assumed = Vec::new();
        for key in &customer.state.keys {
            let reading = key.reading(rules, as_of, now);
            assumed.push(Reading {
                age: assumed_age(key, rules, now),
                ..reading.clone()
            });
            current.push(reading);
        }
        current.extend(customer.state.grants_reading(now));
        assumed.extend(customer.state.grants_reading(now));
        Self {
            rules,
            now,
            current,
            assumed,
            claimed: customer.held_by_others(),
        }
    }

    /// What a read would give, were no query possible.
    pub fn decide(&self, entitlement: &Entitlement) -> Decision {
        self.evidence(&self.current, &self.rules.policy)
            .decide(entitlement)
    }

    /// What a query would give, if the Store has nothing new to say. It would renew a lease.
    pub fn expected(&self, entitlement: &Entitlement) -> Option<Verdict> {
        let policy = Policy {
            lease: ENDLESS_LEASE,
            ..self.rules.policy
        };
        self.evidence(&self.assumed, &policy)
            .decide(entitlement)
            .ok()
    }

    pub fn expected_yes(&self, entitlement: &Entitlement) -> Option<Verdict> {
        self.expected(entitlement)
            .filter(|verdict| verdict.entitled)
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
    let tolerance = failure_tolerance(&rules.policy);
    let has_failed_for_long = key
        .failing_since
        .is_some_and(|since| since + tolerance <= now);
    if key.is_dead(now) || key.has_unreadable_records(rules) || has_failed_for_long {
        Age::Stale
    } else {
        Age::Fresh
    }
}

impl State {
    /// The grants as records, if there are any.
    pub fn grants_reading(&self, now: Time) -> Option<Reading> {
        if self.grants.is_empty() {
            return None;
        }
        let records = self
            .grants
            .iter()
            .map(|(name, grant)| Record::grant(name, grant.until));
        Some(Reading::fresh(
            Source::Grant,
            Arc::new(Snapshot::at(now, records)),
        ))
    }
}
