//! When a job next looks at a customer. Microsoft advises against polling, so that is only when something is
//! expected to happen.
//!
//! The schedule follows from the stored state alone. A task that a job could not finish stays in the past, and how
//! far in the past gives the back-off.

use std::time::Duration;

use super::answers::REJECTED_FOR;
use super::{Customer, LinkedKey, State, StoredVerdicts};
use crate::domain::store_key::{KeyDigest, KeyKind};
use crate::domain::time::{DAY, HOUR, MINUTE, Moment, SECOND, Time};
use crate::domain::verdict::{Entitlement, Policy, Record, Rulebook, Status, UntilBasis};

const RENEW_AT_AGE: Duration = DAY.saturating_mul(14);
const SHORTEST_BACK_OFF: Duration = Duration::from_secs(10);
/// The Store's queries can trail its own refund notices and changes, so those are followed up once.
const FOLLOW_UP: Duration = Duration::from_mins(10);

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Task {
    Renew(KeyDigest),
    Query(KeyKind),
    /// The settings ask for something that this key's records do not answer.
    QueryUnasked(KeyDigest),
    /// No call to the Store: time alone may make an event due.
    Announce,
}

/// Every task of one customer, with its time. All are kept, since the first may be backing off.
pub struct Schedule<'a> {
    state: &'a State,
    rules: &'a Rulebook,
    now: Time,
    tasks: Vec<(Time, Task)>,
}

impl<'a> Schedule<'a> {
    pub fn new(customer: &'a Customer, verdicts: &StoredVerdicts, rules: &'a Rulebook) -> Self {
        let state = &customer.state;
        let mut schedule = Self {
            state,
            rules,
            now: verdicts.now,
            tasks: Vec::new(),
        };
        let is_lapsing = customer.is_lapsing(rules, verdicts.now);
        for key in state.keys() {
            schedule.add_expiry(key);
            if key.is_dead(verdicts.now) {
                continue;
            }
            // A key that no entitlement needs yet is kept alive for the day when one does.
            if !is_lapsing {
                schedule.add_renewal(key);
            }
            schedule.add_queries(key);
        }
        for end in state
            .grants
            .iter()
            .filter_map(|grant| grant.details()?.until)
        {
            schedule.announce_after(end);
        }
        if let Some(until) = state.quiet_until(verdicts.now) {
            schedule.announce_after(until);
            return schedule;
        }
        for entitlement in &rules.entitlements {
            schedule.add_announcements(entitlement, verdicts);
        }
        schedule
    }

    /// When the first task is due, if there is any.
    pub fn due_at(&self) -> Option<Time> {
        let times = self.tasks.iter().map(|&(at, _)| self.after_back_off(at));
        times.min()?.finite()
    }

    pub fn due_tasks(&self) -> Vec<Task> {
        let due = self.tasks.iter().filter(|&&(at, _)| at <= self.now);
        due.map(|&(_, task)| task).collect()
    }

    /// When a job last looked at the customer. A time from a wrong clock is ignored, so that it holds nothing up.
    fn attempted_at(&self) -> Option<Time> {
        let Moment(at) = self.state.attempted_at?;
        (!at.is_far_ahead_of(self.now)).then_some(at)
    }

    /// When to run a task that was due `at`. If a job has tried since, the wait grows with how overdue the task was.
    fn after_back_off(&self, at: Time) -> Time {
        match self.attempted_at() {
            Some(attempted_at) if at <= attempted_at => {
                let overdue = attempted_at.since(at);
                attempted_at + (overdue / 2).clamp(SHORTEST_BACK_OFF, HOUR)
            }
            _ => at,
        }
    }

    fn announce_after(&mut self, at: Time) {
        if at >= self.now {
            self.tasks.push((at + SECOND, Task::Announce));
        }
    }

    fn query_at(&mut self, key: &LinkedKey, at: Time) {
        if self.rules.uses(key.kind.source()) {
            self.tasks.push((at, Task::Query(key.kind)));
        }
    }

    /// Schedules a query at `at`, unless there has been one since.
    fn query_once_after(&mut self, key: &LinkedKey, at: Time) {
        if key.snapshot.as_ref().is_some_and(|it| it.asked_at < at) {
            self.query_at(key, at);
        }
    }

    /// Schedules announcements for the key's death and for the end of its stale yes, since `entitlement.unconfirmed`
    /// must not wait for the next retry.
    fn add_expiry(&mut self, key: &LinkedKey) {
        self.announce_after(key.dies_at);
        if let Some(since) = key.in_doubt_since(self.rules, self.now) {
            self.announce_after(since + self.rules.policy.stale_for);
        }
    }

    fn add_renewal(&mut self, key: &LinkedKey) {
        // Renew half-way through the key's life at the latest, in case Microsoft shortens that life again.
        let half_life = key.dies_at.since(key.issued_at) / 2;
        let renew_at = key.issued_at + RENEW_AT_AGE.min(half_life);
        self.tasks.push((renew_at, Task::Renew(key.digest)));
        // Each renewal queries once, whether or not it succeeds.
        self.query_once_after(key, renew_at);
    }

    fn add_queries(&mut self, key: &LinkedKey) {
        let Some(snapshot) = &key.snapshot else {
            return;
        };
        // Replace dates from a wrong clock at once, since every other query is timed from them.
        if snapshot.asked_at.is_far_ahead_of(self.now) {
            self.query_at(key, self.soonest());
        }
        for record in &snapshot.records {
            if self.rules.is_configured(key.kind.source(), record)
                && let Some(at) = next_change(record, &self.rules.policy, snapshot.checked_at)
            {
                self.query_at(key, at);
            }
        }
        if let Some(Moment(at)) = self.state.requery_at {
            self.query_once_after(key, at);
            self.query_once_after(key, at + FOLLOW_UP);
        }
        if let Some(Moment(at)) = key.renewed_at {
            self.query_once_after(key, at);
        }
        if self.rules.uses(key.kind.source()) && !key.answers_for(self.rules) {
            let at = key.failing_since.unwrap_or(self.soonest());
            self.tasks.push((at, Task::QueryUnasked(key.digest)));
        }
        self.add_retries(key);
    }

    fn add_retries(&mut self, key: &LinkedKey) {
        // Retry even if others hold the purchase, or the next outage would find the key's `stale_for` used up.
        let shows_a_purchase = key.shows_a_purchase(self.rules, self.now);
        if let Some(since) = key.in_doubt_since(self.rules, self.now)
            && (shows_a_purchase || self.backs_an_announced_yes(key))
        {
            // Early enough for a success to come before the stale yes ends.
            let wait = self.rules.policy.stale_for.clamp(SECOND, HOUR);
            self.query_at(key, since + wait);
        }
        // The query that decides whether the key dies.
        if let Some(since) = key.rejected_since {
            self.query_at(key, since + REJECTED_FOR);
        }
    }

    fn backs_an_announced_yes(&self, key: &LinkedKey) -> bool {
        self.rules
            .entitlements
            .iter()
            .filter(|entitlement| entitlement.uses(key.kind.source()))
            .filter_map(|entitlement| self.state.announced.get(&entitlement.name))
            .any(|last| last.verdict.entitled)
    }

    fn add_announcements(&mut self, entitlement: &Entitlement, verdicts: &StoredVerdicts) {
        if self.state.is_in_doubt(entitlement, self.rules, self.now) {
            self.add_end_of_stale_yes(entitlement, verdicts);
        } else if self.has_unconfirmed_change(entitlement, verdicts) {
            self.add_confirmation(entitlement);
        }
    }

    /// Schedules an announcement for the end of a yes that is in doubt, which may come before
    /// `cache.stale_for` runs out.
    fn add_end_of_stale_yes(&mut self, entitlement: &Entitlement, verdicts: &StoredVerdicts) {
        if self.state.announced_yes(entitlement).is_some()
            && let Some(yes) = verdicts.expected_yes(entitlement)
            && let Some(until) = yes.entitled_until
        {
            self.announce_after(until);
        }
    }

    /// Whether the records point to a change, but are too old to announce it.
    fn has_unconfirmed_change(&self, entitlement: &Entitlement, verdicts: &StoredVerdicts) -> bool {
        let Some(expected) = verdicts.expected(entitlement) else {
            return false;
        };
        if !self.state.needs_announcing(&expected) {
            return false;
        }
        match verdicts.decide(entitlement) {
            Ok(verdict) => verdict.stale || verdict.incomplete,
            Err(_) => true,
        }
    }

    /// The earliest time for a new task: now, unless a job has only just tried.
    fn soonest(&self) -> Time {
        match self.attempted_at() {
            Some(attempted_at) => self.now.max(attempted_at + SHORTEST_BACK_OFF),
            None => self.now,
        }
    }

    fn add_confirmation(&mut self, entitlement: &Entitlement) {
        let at = self.soonest();
        for kind in KeyKind::ALL {
            if entitlement.uses(kind.source()) {
                self.tasks.push((at, Task::Query(kind)));
            }
        }
    }
}

/// When the Store may next have something new to say of `record`.
fn next_change(record: &Record, policy: &Policy, checked_at: Time) -> Option<Time> {
    let standing = record.standing(policy, checked_at, checked_at).ok()?;
    let boundary = standing.changes_at + SECOND;
    match (standing.status, standing.basis) {
        // A payment may go through at any moment, and most likely near the period's end.
        (Status::Renewing | Status::InGrace | Status::OnHold, _) => {
            let end = record.end.unwrap_or(checked_at);
            let from_end = checked_at.since(end).max(end.since(checked_at));
            let next_poll = checked_at + (from_end / 2).clamp(5 * MINUTE, DAY / 2);
            Some(boundary.min(next_poll))
        }
        (Status::Active, UntilBasis::Lease) => None,
        // The countdown may stand still while nobody plays.
        (Status::Active, UntilBasis::Countdown) => Some(boundary.max(checked_at + HOUR)),
        _ => Some(boundary),
    }
}
