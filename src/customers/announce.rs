//! What the receivers of events must be told, given what they were told last.

use std::sync::Arc;
use std::time::Duration;

use smol_str::SmolStr;

use super::Customer;
use super::events::Happening;
use super::state::{Announcement, LinkedKey, State};
use crate::checker::Checker;
use crate::time::{DAY, HOUR, SECOND, Time};
use crate::verdict::{
    Age, Case, Decision, Entitlement, Policy, Reading, Record, Snapshot, Source, Status, Verdict,
};

/// A customer's records, seen in two ways.
pub struct Outlook<'a> {
    checker: &'a Checker,
    /// As a read would see them.
    known: Vec<Reading>,
    /// As receivers do. Idle customers are not polled, so age alone puts nothing in doubt, and no lease runs out.
    believed: Vec<Reading>,
    claimed: Vec<SmolStr>,
    pub now: Time,
}

/// How long queries must fail before the age of a key's records counts against them. An idle customer's records are
/// always old, and one failed query must not put their purchase in doubt.
pub fn patience(policy: &Policy) -> Duration {
    policy.stale_for.clamp(SECOND, HOUR)
}

impl LinkedKey {
    pub fn reading(&self, checker: &Checker, as_of: Time, now: Time) -> Reading {
        let reading = checker.reading(self.kind, self.snapshot.as_ref(), None, as_of);
        Reading {
            age: if self.is_dead(now) || self.failing_since.is_some() {
                Age::Stale
            } else {
                reading.age
            },
            failure: self
                .is_dead(now)
                .then(|| self.kind.expired(self.expires_at)),
            ..reading
        }
    }
}

impl State {
    pub fn grants_reading(&self, now: Time) -> Option<Reading> {
        let records = self
            .grants
            .iter()
            .map(|(name, grant)| Record::grant(name, grant.until));
        (!self.grants.is_empty())
            .then(|| Reading::fresh(Source::Grant, Arc::new(Snapshot::at(now, records))))
    }

    /// Whether `verdict` calls for `entitlement.changed`.
    pub fn is_news(&self, verdict: &Verdict) -> bool {
        fn essence(it: &Verdict) -> impl PartialEq {
            (
                it.entitled,
                it.status,
                it.period_end,
                it.will_renew,
                &it.purchase_id,
            )
        }
        match self.announced.get(&verdict.entitlement) {
            _ if verdict.stale => false,
            None => verdict.status != Status::None,
            Some(last) if last.unconfirmed => true,
            // The missing source may hold the better record, and the rest would flap when it comes back.
            Some(last) if verdict.incomplete => last.verdict.entitled != verdict.entitled,
            Some(last) => essence(&last.verdict) != essence(verdict),
        }
    }

    /// The yes that receivers go by, if they do.
    pub fn standing_yes(&self, entitlement: &Entitlement) -> Option<&Verdict> {
        let last = self.announced.get(&entitlement.name)?;
        (last.verdict.entitled && !last.unconfirmed).then_some(&last.verdict)
    }

    pub fn announce(&mut self, outlook: &Outlook) -> Vec<Happening> {
        let mut happenings = Vec::new();
        for entitlement in &outlook.checker.rules.entitlements {
            let name = entitlement.name.clone();
            match (
                outlook.decide(entitlement),
                self.standing_yes(entitlement).cloned(),
            ) {
                (Ok(verdict), _) if self.is_news(&verdict) => {
                    let announcement = Announcement {
                        verdict: verdict.clone(),
                        unconfirmed: false,
                    };
                    let previous = self
                        .announced
                        .insert(name.clone(), announcement)
                        .map(|last| last.verdict);
                    happenings.push(Happening::Changed {
                        entitlement: name,
                        verdict: Box::new(verdict),
                        previous,
                    });
                }
                (Err(_), Some(previous))
                    if outlook.belief(entitlement).is_none()
                        && self.is_troubled(entitlement, outlook) =>
                {
                    self.announced.insert(
                        name.clone(),
                        Announcement {
                            verdict: previous.clone(),
                            unconfirmed: true,
                        },
                    );
                    happenings.push(Happening::Unconfirmed {
                        entitlement: name,
                        previous,
                    });
                }
                _ => {}
            }
        }
        happenings
    }

    pub fn is_troubled(&self, entitlement: &Entitlement, outlook: &Outlook) -> bool {
        let mut keys = self
            .keys
            .iter()
            .filter(|key| entitlement.uses(key.kind.source()));
        keys.any(|key| key.is_troubled(&outlook.checker.rules, outlook.now))
    }
}

impl<'a> Outlook<'a> {
    /// The records' age is taken at `as_of`, when the operation began, so that those it loaded are fresh.
    pub(super) fn new(customer: &Customer, checker: &'a Checker, as_of: Time, now: Time) -> Self {
        let mut known = Vec::new();
        let mut believed = Vec::new();
        for key in &customer.state.keys {
            let reading = key.reading(checker, as_of, now);
            let is_doubted = key.is_dead(now)
                || key.has_unreadable_records(&checker.rules)
                || key
                    .failing_since
                    .is_some_and(|since| since + patience(&checker.rules.policy) <= now);
            let age = if is_doubted { Age::Stale } else { Age::Fresh };
            believed.push(Reading {
                age,
                ..reading.clone()
            });
            known.push(reading);
        }
        known.extend(customer.state.grants_reading(now));
        believed.extend(customer.state.grants_reading(now));
        Self {
            checker,
            known,
            believed,
            claimed: customer.claimed(),
            now,
        }
    }

    pub fn decide(&self, entitlement: &Entitlement) -> Decision {
        let claimed = &self.claimed;
        let policy = &self.checker.rules.policy;
        Case {
            readings: &self.known,
            claimed,
            policy,
            now: self.now,
        }
        .decide(entitlement)
    }

    /// The yes that the records still support, if any.
    pub fn belief(&self, entitlement: &Entitlement) -> Option<Verdict> {
        self.expect(entitlement).filter(|verdict| verdict.entitled)
    }

    /// What a query would give, if the Store has nothing new to say.
    pub fn expect(&self, entitlement: &Entitlement) -> Option<Verdict> {
        let policy = &Policy {
            lease: 3650 * DAY,
            ..self.checker.rules.policy
        };
        let case = Case {
            readings: &self.believed,
            claimed: &self.claimed,
            policy,
            now: self.now,
        };
        case.decide(entitlement).ok()
    }
}
