//! When a customer is next worth a look. Microsoft advises against polling, so that is only when something is
//! expected to happen.
//!
//! The schedule follows from the stored state alone. A want that a job could not meet stays in the past, and how far
//! in the past gives the back-off.

use std::time::Duration;

use super::announce::{Outlook, patience};
use super::keys::REJECTED_FOR;
use super::state::LinkedKey;
use super::{Customer, Customers};
use crate::microsoft::{KeyDigest, KeyKind};
use crate::time::{DAY, HOUR, MINUTE, Moment, SECOND, Time};
use crate::verdict::{Entitlement, Horizon, Policy, Record, Status};

const RENEW_AT_AGE: Duration = Duration::from_hours(14 * 24);
const SHORTEST_BACK_OFF: Duration = Duration::from_secs(10);
/// The Store's queries can trail its own refund notices and changes, so a cue is followed up once.
const FOLLOW_UP: Duration = Duration::from_mins(10);

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Task {
    Renew(KeyDigest),
    Query(KeyKind),
    /// Time alone may raise an event.
    Settle,
}

impl Customers {
    pub(super) fn due_at(&self, customer: &Customer, outlook: &Outlook) -> Option<Time> {
        let after_back_off = |(at, _): (Time, Task)| match customer.state.attempted_at {
            Some(Moment(tried)) if at <= tried => {
                tried + (tried.since(at) / 2).clamp(SHORTEST_BACK_OFF, HOUR)
            }
            _ => at,
        };
        self.wants(customer, outlook)
            .into_iter()
            .map(after_back_off)
            .min()?
            .finite()
    }

    pub(super) fn wants(&self, customer: &Customer, outlook: &Outlook) -> Vec<(Time, Task)> {
        let rules = &self.checker.rules;
        let state = &customer.state;
        let now = outlook.now;
        let mut wants = Vec::new();
        let mut settle_at = Vec::new();
        let is_lapsing = self.is_lapsing(customer, now);
        for key in &state.keys {
            if key.is_dead(now) {
                settle_at.extend(
                    key.snapshot
                        .as_ref()
                        .map(|snapshot| snapshot.checked_at + rules.policy.stale_for),
                );
                continue;
            }
            settle_at.push(key.expires_at);
            if rules.uses(key.kind.source()) {
                let renew_at = (!is_lapsing).then(|| key.renew_at());
                wants.extend(renew_at.map(|at| (at, Task::Renew(key.digest))));
                wants.extend(
                    self.query_times(customer, key, renew_at)
                        .into_iter()
                        .map(|at| (at, Task::Query(key.kind))),
                );
            }
        }
        settle_at.extend(state.grants.values().filter_map(|grant| grant.until));

        for entitlement in &rules.entitlements {
            if state.is_troubled(entitlement, outlook) {
                // For `entitlement.unconfirmed`, which must not wait for the next retry.
                let belief = state
                    .standing_yes(entitlement)
                    .and_then(|_| outlook.belief(entitlement));
                settle_at.extend(belief.as_ref().and_then(|belief| belief.entitled_until));
                settle_at.extend(
                    belief.map(|belief| belief.checked_at + SECOND + rules.policy.stale_for),
                );
            } else if is_outdated(customer, entitlement, outlook) {
                let at = state
                    .attempted_at
                    .map_or(now, |Moment(tried)| now.max(tried + SHORTEST_BACK_OFF));
                let kinds = KeyKind::ALL
                    .into_iter()
                    .filter(|kind| entitlement.uses(kind.source()));
                wants.extend(kinds.map(|kind| (at, Task::Query(kind))));
            }
        }
        wants.extend(
            settle_at
                .into_iter()
                .filter(|&at| at >= now)
                .map(|at| (at + SECOND, Task::Settle)),
        );
        wants
    }

    /// Long unused, and holding nothing.
    pub(super) fn is_lapsing(&self, customer: &Customer, now: Time) -> bool {
        let state = &customer.state;
        now.since(customer.used_at) >= self.lapse_after
            && state
                .keys
                .iter()
                .all(|key| key.live_records(&self.checker.rules, now).next().is_none())
            && state.grants.values().all(|grant| !grant.is_in_force(now))
    }

    /// All of them, and not the first: that one may be backing off, and must not hold up the rest.
    fn query_times(
        &self,
        customer: &Customer,
        key: &LinkedKey,
        renew_at: Option<Time>,
    ) -> Vec<Time> {
        let rules = &self.checker.rules;
        let source = key.kind.source();
        let Some(snapshot) = &key.snapshot else {
            return Vec::new();
        };
        let heeded = snapshot
            .records
            .iter()
            .filter(|record| rules.heeds(source, record));
        let boundaries =
            heeded.filter_map(|record| next_boundary(record, &rules.policy, snapshot.checked_at));

        let cues = customer
            .state
            .cued_at
            .into_iter()
            .flat_map(|Moment(at)| [at, at + FOLLOW_UP]);
        // Each renewal queries once, whether or not it succeeds.
        let occasions = cues
            .chain(renew_at)
            .chain(key.renewed_at.map(|Moment(at)| at));

        let is_relied_on = rules
            .entitlements
            .iter()
            .filter(|entitlement| entitlement.uses(source))
            .any(|entitlement| {
                customer
                    .state
                    .announced
                    .get(&entitlement.name)
                    .is_some_and(|last| last.verdict.entitled)
            });
        let trouble = key.failing_since.or(key
            .has_unreadable_records(rules)
            .then_some(snapshot.checked_at));
        let retry = trouble
            .filter(|_| is_relied_on)
            .map(|since| since + patience(&rules.policy));
        let last_chance = key.rejected_since.map(|since| since + REJECTED_FOR);

        boundaries
            .chain(occasions.filter(|&at| snapshot.asked_at < at))
            .chain(retry)
            .chain(last_chance)
            .collect()
    }
}

impl LinkedKey {
    /// Half-way through its life at the latest, should Microsoft shorten that again.
    fn renew_at(&self) -> Time {
        self.issued_at + RENEW_AT_AGE.min(self.expires_at.since(self.issued_at) / 2)
    }
}

/// Whether the records point to a change, but are too old to announce it.
fn is_outdated(customer: &Customer, entitlement: &Entitlement, outlook: &Outlook) -> bool {
    outlook
        .expect(entitlement)
        .is_some_and(|expected| customer.state.is_news(&expected))
        && outlook
            .decide(entitlement)
            .map_or(true, |verdict| verdict.stale || verdict.incomplete)
}

/// When the Store may next have something new to say of `record`.
fn next_boundary(record: &Record, policy: &Policy, checked_at: Time) -> Option<Time> {
    let standing = record.standing(policy, checked_at, checked_at).ok()?;
    let boundary = standing.changes_at + SECOND;
    Some(match (standing.status, standing.horizon) {
        (Status::Renewing | Status::InGrace | Status::OnHold, _) => {
            let end = record.end.unwrap_or(checked_at);
            let from_end = checked_at.since(end).max(end.since(checked_at));
            boundary.min(checked_at + (from_end / 2).clamp(5 * MINUTE, DAY / 2))
        }
        (Status::Active, Horizon::Lease) => return None,
        // The countdown may stand still while nobody plays.
        (Status::Active, Horizon::Countdown) => boundary.max(checked_at + HOUR),
        _ => boundary,
    })
}
