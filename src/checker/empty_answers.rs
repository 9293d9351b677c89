//! Whether an API's empty answers are to be believed.
//!
//! With a broken link in Partner Center the Store lists nothing for anyone. A payer whose records are at hand shows
//! that, but one with new keys looks like any user who has bought nothing. So once several payers' purchases have
//! vanished, and the API has listed nothing since, no empty answer is believed: until an answer has items, or for
//! `cache.stale_for`.

use std::time::Duration;

use parking_lot::Mutex;
use prometheus_client::metrics::gauge::Gauge;

use crate::domain::time::Time;
use crate::domain::verdict::fingerprint;
use crate::microsoft::Api;

/// How many payers' purchases must vanish before empty answers are distrusted.
const SEVERAL: usize = 3;

/// A payer whose purchases have vanished.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub struct VanishedPayer {
    pub at: Time,
    /// A hash of one of their purchase ids.
    pub payer: u32,
}

pub struct EmptyAnswers {
    api: Api,
    stale_for: Duration,
    state: Mutex<EmptyAnswersState>,
    is_distrusted: Gauge,
}

struct EmptyAnswersState {
    /// The first few payers whose purchases have vanished since the last answer with items, oldest first.
    vanished: Vec<VanishedPayer>,
    last_items_at: Time,
}

impl EmptyAnswers {
    pub fn new(api: Api, stale_for: Duration, is_distrusted: Gauge) -> Self {
        let state = EmptyAnswersState {
            vanished: Vec::new(),
            last_items_at: Time::EARLIEST,
        };
        Self {
            api,
            stale_for,
            state: Mutex::new(state),
            is_distrusted,
        }
    }

    pub fn api(&self) -> Api {
        self.api
    }

    pub fn are_distrusted(&self, now: Time) -> bool {
        self.report(&self.state.lock(), now)
    }

    pub(super) fn note_items(&self, now: Time) {
        let mut state = self.state.lock();
        // Never earlier than the vanished payers that it clears, whom another replica's clock may have dated.
        let latest = state.vanished.last().map_or(now, |last| last.at.max(now));
        state.last_items_at = latest;
        state.vanished.clear();
        self.report(&state, now);
    }

    pub(super) fn note_vanished(&self, purchase_id: &str, now: Time) {
        let after_items = self.last_items_at() + Duration::from_millis(1);
        let payer = VanishedPayer {
            at: now.max(after_items),
            payer: fingerprint(purchase_id),
        };
        self.add(&[payer], now);
    }

    /// Adds vanished payers that this replica or another has seen.
    pub fn add(&self, seen: &[VanishedPayer], now: Time) {
        let mut state = self.state.lock();
        for &new in seen {
            let is_known = state.vanished.iter().any(|known| known.payer == new.payer);
            if !is_known && new.at > state.last_items_at {
                state.vanished.push(new);
            }
        }
        state.vanished.sort();
        state.vanished.truncate(SEVERAL);
        self.report(&state, now);
    }

    /// Notes that another replica had an answer with items at the time `at`.
    pub fn note_items_elsewhere(&self, at: Time, now: Time) {
        let mut state = self.state.lock();
        state.last_items_at = state.last_items_at.max(at);
        state.vanished.retain(|known| known.at > at);
        self.report(&state, now);
    }

    pub fn vanished(&self) -> Vec<VanishedPayer> {
        self.state.lock().vanished.clone()
    }

    pub fn last_items_at(&self) -> Time {
        self.state.lock().last_items_at
    }

    /// Returns whether empty answers are distrusted now. If that has changed, it logs the change and sets the gauge.
    fn report(&self, state: &EmptyAnswersState, now: Time) -> bool {
        let deciding = state.vanished.get(SEVERAL - 1);
        let is_distrusted = deciding.is_some_and(|payer| now.since(payer.at) <= self.stale_for);
        let was_distrusted = self.is_distrusted.set(is_distrusted.into()) == 1;
        let api = self.api.name();
        if is_distrusted && !was_distrusted {
            tracing::error!(
                api,
                "several payers' purchases have vanished, so empty answers are not believed; check the link in Partner Center"
            );
        } else if was_distrusted && !is_distrusted {
            tracing::info!(api, "empty answers are believed again");
        }
        is_distrusted
    }
}
