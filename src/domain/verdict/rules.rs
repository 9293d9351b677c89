//! The rules that decide whether one record gives access at a given moment, and until when.

use std::time::Duration;

use serde::{Deserialize, Serialize};

use super::{Policy, Product, ProductState, Record, Subscription, SubscriptionState, Terms};
use crate::domain::time::Time;

/// A record that starts this soon counts as started, since clocks differ.
const START_SKEW: Duration = Duration::from_mins(5);

/// Why access is given or refused. Only `active`, `renewing` and `in_grace` give access.
///
/// - `renewing`: the period has ended, and its renewal has not shown up yet.
/// - `in_grace`: a renewal has failed, and the grace period is still running.
/// - `on_hold`: a renewal has failed, and the grace period is over.
/// - `pending`: the purchase has not started yet.
/// - `claimed`: another customer holds the purchase.
/// - `none`: there is no purchase or grant.
#[derive(
    Clone,
    Copy,
    Debug,
    PartialEq,
    Eq,
    Serialize,
    Deserialize,
    strum::IntoStaticStr,
    strum::VariantArray,
    utoipa::ToSchema,
)]
#[serde(rename_all = "snake_case")]
#[strum(serialize_all = "snake_case")]
pub enum Status {
    Active,
    Renewing,
    InGrace,
    OnHold,
    Pending,
    Expired,
    Revoked,
    Claimed,
    None,
}

impl Status {
    pub fn name(self) -> &'static str {
        self.into()
    }

    pub fn grants(self) -> bool {
        matches!(self, Self::Active | Self::Renewing | Self::InGrace)
    }

    /// Whether this status grants access now, or may do so later without a new purchase.
    pub fn is_live(self) -> bool {
        self.grants() || matches!(self, Self::OnHold | Self::Pending)
    }
}

/// What a record's `until` rests on.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum UntilBasis {
    /// A date that the Store gave.
    Date,
    /// The time left in a trial, which may only run during play.
    Countdown,
    /// The time of the check plus `policy.lease`, since the Store gave no end date that can be trusted.
    Lease,
}

/// A record's status at one moment, and how long it gives access.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Standing {
    pub status: Status,
    /// When access ends. The record gives access from its start up to this moment.
    pub until: Time,
    pub basis: UntilBasis,
    /// When time alone next changes `status`.
    pub changes_at: Time,
    pub will_renew: bool,
}

/// A record's status before and after its `until`. Each is one row of the tables in `docs/verdict.md`.
struct Row {
    until: Time,
    basis: UntilBasis,
    /// The status from the record's start up to `until`.
    before: Status,
    /// The status from `until` on.
    after: Status,
}

impl Row {
    fn active_until(until: Time) -> Self {
        Self {
            until,
            basis: UntilBasis::Date,
            before: Status::Active,
            after: Status::Expired,
        }
    }

    fn leased(checked_at: Time, policy: &Policy) -> Self {
        Self {
            basis: UntilBasis::Lease,
            ..Self::active_until(checked_at + policy.lease)
        }
    }

    /// A row that has `status` at every moment.
    fn always(status: Status) -> Self {
        Self {
            after: status,
            ..Self::active_until(Time::EARLIEST)
        }
    }
}

impl Record {
    /// Judges the record at `now`. `Err` names the field that makes it unreadable.
    pub fn standing(&self, policy: &Policy, checked_at: Time, now: Time) -> Result<Standing, &str> {
        let row = match &self.terms {
            Terms::Subscription(terms) => self.subscription_row(terms, policy, checked_at, now),
            Terms::Product(terms) => self.product_row(terms, policy, checked_at),
            Terms::Grant(terms) => Row::active_until(terms.until.unwrap_or(Time::NEVER)),
            Terms::Unreadable {
                ends: Some(end), ..
            } if *end <= now => Row::always(Status::Expired),
            Terms::Unreadable { field, .. } => return Err(field),
        };
        let until = row.until.whole_seconds();
        let starts = self
            .start
            .map_or(Time::EARLIEST, |start| start - START_SKEW);
        let (status, changes_at) = if until <= now {
            (row.after, Time::NEVER)
        } else if now < starts {
            (Status::Pending, starts.min(until))
        } else if row.before == Status::Active && self.renews() {
            (
                Status::Active,
                self.end
                    .filter(|&end| now < end)
                    .map_or(until, |end| end.min(until)),
            )
        } else {
            (row.before, until)
        };
        let will_renew = status != Status::Expired && self.renews();
        Ok(Standing {
            status,
            until,
            basis: row.basis,
            changes_at,
            will_renew,
        })
    }

    fn subscription_row(
        &self,
        terms: &Subscription,
        policy: &Policy,
        checked_at: Time,
        now: Time,
    ) -> Row {
        let end_with_grace = self.end.max(terms.grace_end).unwrap_or(Time::EARLIEST);
        match (terms.state, self.end) {
            // The Store updates its state late: during a renewal it still says `Active`, with an end in the past.
            (SubscriptionState::Active, Some(end)) if terms.auto_renew => Row {
                before: if now < end {
                    Status::Active
                } else {
                    Status::Renewing
                },
                ..Row::active_until(end_with_grace.max(end + policy.renewal_leeway))
            },
            // Auto-renewal is off, so no renewal can fail and no grace applies.
            (SubscriptionState::Active, Some(end)) => Row::active_until(end),
            (SubscriptionState::Active, None) => Row::leased(checked_at, policy),
            (SubscriptionState::InDunning, _) => Row {
                before: Status::InGrace,
                after: Status::OnHold,
                ..Row::active_until(end_with_grace)
            },
            (SubscriptionState::Perpetual, _) => Row::active_until(Time::NEVER),
            (SubscriptionState::Ended, _) => Row::always(Status::Expired),
            (SubscriptionState::Canceled, _) => Row::always(Status::Revoked),
        }
    }

    fn product_row(&self, terms: &Product, policy: &Policy, checked_at: Time) -> Row {
        let end = self.end.unwrap_or(Time::NEVER);
        let trial_end = terms
            .trial_seconds_left
            .map(|left| checked_at + Duration::from_secs(left));
        match (terms.state, trial_end) {
            (ProductState::Active, Some(trial_end)) if trial_end < end => Row {
                basis: UntilBasis::Countdown,
                ..Row::active_until(trial_end)
            },
            // The Store shows no end even for Game Pass and trials, which do end. So those get only a lease.
            (ProductState::Active, _) if end == Time::NEVER && (terms.borrowed || self.trial) => {
                Row::leased(checked_at, policy)
            }
            (ProductState::Active, _) => Row::active_until(end),
            (ProductState::Expired, _) => Row::always(Status::Expired),
            (ProductState::Revoked, _) => Row::always(Status::Revoked),
        }
    }

    fn renews(&self) -> bool {
        use SubscriptionState::{Active, InDunning};
        match &self.terms {
            // Cancelled records can keep `autoRenew: true`.
            Terms::Subscription(terms) => {
                terms.auto_renew && matches!(terms.state, Active | InDunning)
            }
            Terms::Grant(terms) => terms.will_renew,
            Terms::Product(_) | Terms::Unreadable { .. } => false,
        }
    }
}
