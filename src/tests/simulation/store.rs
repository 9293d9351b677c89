//! What each Store account has really bought.

use std::time::Duration;

use crate::tests::{DAY, Value, json};
use crate::time::Time;

pub const MONTHLY: &str = "9NMONTHLY001";
pub const FAMILY_PLAN: &str = "9NFAMILY0001";
pub const DLC: &str = "9NDLC0000001";
pub const EXTRA: &str = "9NEXTRA00001";
pub const ON_SALE: [&str; 4] = [MONTHLY, FAMILY_PLAN, DLC, EXTRA];

const PERIOD: Duration = DAY.saturating_mul(30);
const GRACE: Duration = DAY.saturating_mul(3);
const DUNNING: Duration = DAY.saturating_mul(8);

/// Also a key's place in a request.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Kind {
    Purchase = 0,
    Collections = 1,
}

impl Kind {
    pub const BOTH: [Self; 2] = [Self::Purchase, Self::Collections];

    pub fn of(product: &str) -> Self {
        if [MONTHLY, FAMILY_PLAN].contains(&product) {
            Self::Purchase
        } else {
            Self::Collections
        }
    }

    pub fn api(self) -> &'static str {
        match self {
            Self::Purchase => "recurrences",
            Self::Collections => "collections",
        }
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Phase {
    Paid,
    /// Paid, and set not to renew.
    Leaving,
    Dunning,
    Ended,
    Refunded,
}

#[derive(Clone, Debug)]
pub struct Purchase {
    /// As a verdict gives it.
    pub id: String,
    pub account: usize,
    pub product: &'static str,
    pub phase: Phase,
    pub bought_at: Time,
    pub period_end: Time,
}

impl Purchase {
    pub fn new(number: usize, account: usize, product: &'static str, now: Time) -> Self {
        let (id, period_end) = match Kind::of(product) {
            Kind::Purchase => (format!("sub{number}"), now + PERIOD),
            Kind::Collections => (format!("order{number}:{product}"), Time::NEVER),
        };
        Self {
            id,
            account,
            product,
            phase: Phase::Paid,
            bought_at: now,
            period_end,
        }
    }

    pub fn kind(&self) -> Kind {
        Kind::of(self.product)
    }

    pub fn is_live(&self) -> bool {
        !matches!(self.phase, Phase::Ended | Phase::Refunded)
    }

    pub fn gives_access(&self, at: Time) -> bool {
        match self.phase {
            Phase::Paid => true,
            Phase::Leaving => at < self.period_end,
            Phase::Dunning => at < self.period_end + GRACE,
            Phase::Ended | Phase::Refunded => false,
        }
    }

    /// Bills a subscription whose time has come, and says what happened.
    pub fn bill(&mut self, now: Time, dice: &mut fastrand::Rng) -> Option<&'static str> {
        if now < self.period_end || !self.is_live() {
            return None;
        }
        let (phase, what) = match self.phase {
            Phase::Leaving => (Phase::Ended, "ends"),
            Phase::Paid if dice.u8(..4) == 0 => (Phase::Dunning, "fails to renew"),
            Phase::Dunning if now > self.period_end + DUNNING => (Phase::Ended, "is given up"),
            Phase::Dunning if dice.u8(..6) > 0 => return None,
            _ => (Phase::Paid, "renews"),
        };
        self.phase = phase;
        if phase == Phase::Paid {
            self.period_end = self.period_end + PERIOD;
        }
        Some(what)
    }

    /// The simulator's record.
    pub fn record(&self) -> Value {
        if self.kind() == Kind::Collections {
            let status = if self.phase == Phase::Refunded {
                "Revoked"
            } else {
                "Active"
            };
            let order = self.id.split(':').next();
            return json!({ "productId": self.product, "transactionId": order, "status": status, "startDate": self.bought_at });
        }
        let state = match self.phase {
            Phase::Paid | Phase::Leaving => "Active",
            Phase::Dunning => "InDunning",
            Phase::Ended => "Inactive",
            Phase::Refunded => "Canceled",
        };
        json!({
            "id": self.id,
            "productId": self.product,
            "recurrenceState": state,
            "autoRenew": self.phase != Phase::Leaving,
            "startTime": self.bought_at,
            "expirationTime": self.period_end,
            "expirationTimeWithGrace": self.period_end + GRACE,
        })
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Outage {
    /// The API answers with this status.
    Failing(Kind, u16),
    /// The API lists nothing for anyone.
    Empty(Kind),
    Entra,
}

impl Outage {
    pub fn fault(self) -> Value {
        match self {
            Self::Failing(kind, status) => json!({ "api": kind.api(), "status": status }),
            // Carried out first, so that it counts against the account's limit.
            Self::Empty(kind) => {
                let nothing = [json!({}), json!({ "items": [] })];
                json!({ "api": kind.api(), "body": nothing[kind as usize], "after_effect": true })
            }
            Self::Entra => json!({ "api": "entra", "status": 401 }),
        }
    }
}
