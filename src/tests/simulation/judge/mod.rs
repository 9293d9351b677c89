//! What must hold, whatever happens:
//!
//! 1. someone who has paid gets no definite no, and is left without an answer only for a cause;
//! 2. a yes, and its `entitled_until`, is what the Store has lately promised;
//! 3. a purchase never has more holders than `sharing.max_customers`;
//! 4. the events say what reads say, with no false word on the way, and reach the webhook;
//! 5. nothing acknowledged is lost, nothing erased comes back, no limit is passed, and nothing gives a 500;
//! 6. a wallet ends with exactly what the Store deducted, less what was revoked, whichever ids were merged;
//! 7. one Store account has one lasting guest, and a check by key shows nothing of a signed-in player;
//! 8. the gate says what a read says, but for a yes that the Store gave within the hour.
//!
//! The judge learns nothing from the service but whether a write was acknowledged. Where the manual allows an
//! exception, that is an [`Excuse`], which is counted and has a bound.

mod coins;
mod events;
mod expectations;
mod guests;
mod service;
mod verdicts;

use std::collections::{BTreeMap, BTreeSet};
use std::time::Duration;

use super::requests::Launch;
use super::troubles::CLOCK_STEP;
use super::world::Simulation;
use crate::tests::{DAY, MINUTE};

/// The defaults of `sharing.transfer_after` and `cache.stale_for`.
const TRANSFER_AFTER: Duration = DAY.saturating_mul(7);
const STALE_FOR: Duration = DAY.saturating_mul(3);
const HISTORY_SHOWN: usize = 25;

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, strum::VariantArray)]
pub enum Excuse {
    NoAsOthersMayHoldTheClaim,
    NoAsOwnAccountWasReplacedWhileEmpty,
    NoAsOwnAccountWasCrowdedOut,
    NoAsTheStoreHidesWhatWasNeverSeen,
    NoAsBoughtWithinMaxAge,
    NoAsBoughtInTheFutureOfASlowClock,
    UndecidedInAnOutageOfThatApi,
    UndecidedUntilTheStoreListsSomethingAgain,
    UnconfirmedUntilTheRetryAfterAnOutage,
    UndecidedAsThatKeyWasNotMade,
    UndecidedWhileOfferedKeysAreUnchecked,
    UndecidedWithTheBudgetSpent,
    UndecidedWithoutTheDatabase,
    StaleYesInAnOutageOfThatApi,
    StaleYesWithTheBudgetSpent,
    StaleYesWithoutTheDatabase,
    LinkFailedInAnOutageOfThatApi,
    KeyIsFromTheFutureForASlowClock,
    ConsumeAbandoned,
    RefundUntracedAsTheFirstReceiptWasLost,
}

impl Excuse {
    /// How often it may be used, for each 10,000 answers: about twice its share in a long run. An excuse without a bound
    /// would also hide a fault that looks like it.
    pub fn bound(self) -> u64 {
        match self {
            Self::StaleYesInAnOutageOfThatApi => 200,
            Self::UndecidedInAnOutageOfThatApi => 250,
            Self::NoAsOthersMayHoldTheClaim => 150,
            Self::UndecidedAsThatKeyWasNotMade => 120,
            Self::NoAsOwnAccountWasCrowdedOut | Self::LinkFailedInAnOutageOfThatApi => 60,
            Self::NoAsOwnAccountWasReplacedWhileEmpty
            | Self::NoAsTheStoreHidesWhatWasNeverSeen
            | Self::UndecidedWhileOfferedKeysAreUnchecked
            | Self::UndecidedWithTheBudgetSpent
            | Self::StaleYesWithTheBudgetSpent
            | Self::KeyIsFromTheFutureForASlowClock => 20,
            Self::NoAsBoughtWithinMaxAge
            | Self::NoAsBoughtInTheFutureOfASlowClock
            | Self::UndecidedUntilTheStoreListsSomethingAgain
            | Self::UnconfirmedUntilTheRetryAfterAnOutage
            | Self::UndecidedWithoutTheDatabase
            | Self::StaleYesWithoutTheDatabase
            | Self::ConsumeAbandoned
            | Self::RefundUntracedAsTheFirstReceiptWasLost => 8,
        }
    }
}

/// The circumstances of one request.
pub struct Asked<'a> {
    pub replica: usize,
    pub link: Option<&'a Launch>,
    /// How old the caller allows the records to be, beyond the cache's times.
    pub max_age: Duration,
    pub is_over_budget: bool,
    pub lost_database: bool,
}

impl Asked<'_> {
    pub fn on(replica: usize) -> Self {
        Self {
            replica,
            link: None,
            max_age: Duration::ZERO,
            is_over_budget: false,
            lost_database: false,
        }
    }

    /// Whether nothing but the Store can have kept the records from being brought up to date.
    fn is_plain(&self) -> bool {
        self.max_age.is_zero() && !self.is_over_budget && !self.lost_database
    }
}

#[derive(Default)]
pub struct Findings {
    pub history: Vec<String>,
    pub judged: u64,
    /// The places in the history where each was used. One reply counts once, however many entitlements it has.
    pub excuses: BTreeMap<Excuse, BTreeSet<usize>>,
    /// Each rule that was broken, with the place in the history where that first happened.
    pub broken: BTreeMap<&'static str, usize>,
}

impl Findings {
    pub fn of_a_panic() -> Self {
        Self {
            history: vec!["it panicked".into()],
            broken: [("it panicked", 0)].into(),
            ..Self::default()
        }
    }

    /// The first violation, with the steps before it.
    pub fn report(&self) -> Option<String> {
        let first = *self.broken.values().min()?;
        let shown = match std::env::var("WHOLE_HISTORY") {
            Ok(_) => &self.history[..],
            Err(_) => &self.history[first.saturating_sub(HISTORY_SHOWN)..=first],
        };
        Some(shown.join("\n    "))
    }
}

impl Simulation {
    pub fn violation(&mut self, rule: &'static str, what: String) {
        let place = self.findings.history.len();
        self.findings.broken.entry(rule).or_insert(place);
        self.log(format!("VIOLATION {rule}: {what}"));
    }

    fn excuse(&mut self, excuse: Excuse) {
        let place = self.findings.history.len();
        self.findings
            .excuses
            .entry(excuse)
            .or_default()
            .insert(place);
    }

    /// This close to a date, clocks and caches may put a reply on either side of it.
    fn margin(&self) -> Duration {
        let is_wrong = self.clock_steps != [0; 2];
        5 * MINUTE + CLOCK_STEP * u32::from(is_wrong)
    }

    /// How far off a stored date may be, since a wrong clock may have written it.
    fn stored_margin(&self) -> Duration {
        let was_wrong = self.now().since(self.clock_corrected_at) < TRANSFER_AFTER + DAY;
        self.margin() + CLOCK_STEP * u32::from(was_wrong)
    }
}
