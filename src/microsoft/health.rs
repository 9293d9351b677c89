//! The outcomes of the latest calls to Microsoft that callers depend on, counted after all retries.

use std::collections::VecDeque;

use parking_lot::Mutex;

use super::Failure;
use crate::domain::store_key::{KeyDigest, KeyKind, StoreKey};
use crate::domain::time::{MINUTE, Time};

const MOST_KEPT: usize = 50;

/// What callers need of Microsoft.
#[derive(Clone, Copy, PartialEq, Eq, strum::VariantArray)]
pub enum Need {
    Subscriptions,
    Products,
    /// Consumes, and changes of subscriptions.
    Changes,
    Tickets,
    Analytics,
}

impl Need {
    pub fn querying(kind: KeyKind) -> Self {
        match kind {
            KeyKind::Purchase => Self::Subscriptions,
            KeyKind::Collections => Self::Products,
        }
    }
}

#[derive(Clone, Default)]
pub struct History {
    /// When each recent call ended, and whether it worked. The newest is last.
    latest: VecDeque<(Time, bool)>,
    /// The failures since the last success.
    pub streak: Option<Streak>,
}

/// An unbroken run of failed calls.
#[derive(Clone)]
pub struct Streak {
    pub since: Time,
    pub count: u64,
    pub last: Failure,
    /// The first few distinct keys that the failed calls were for.
    pub keys: Vec<KeyDigest>,
    /// The key of the latest failed call. The console's "Check now" retries with it if no paying customer is stored.
    pub key: Option<StoreKey>,
}

impl History {
    pub fn last_at(&self) -> Option<Time> {
        self.latest.back().map(|&(at, _)| at)
    }

    /// The numbers of failed calls and of all calls in the last 5 minutes, if failures keep coming between successes.
    pub fn flakiness(&self, now: Time) -> Option<(usize, usize)> {
        let recent = self
            .latest
            .iter()
            .filter(|(at, _)| now.since(*at) < 5 * MINUTE);
        let worked: Vec<_> = recent.map(|&(_, worked)| worked).collect();
        let failed = worked.iter().filter(|&&worked| !worked).count();
        let recoveries = worked
            .windows(2)
            .filter(|pair| *pair == [false, true])
            .count();
        (recoveries >= 3 && failed * 4 >= worked.len()).then_some((failed, worked.len()))
    }
}

#[derive(Default)]
pub struct Health([Mutex<History>; 5]);

impl Health {
    pub fn of(&self, need: Need) -> &Mutex<History> {
        let [subscriptions, products, changes, tickets, analytics] = &self.0;
        match need {
            Need::Subscriptions => subscriptions,
            Need::Products => products,
            Need::Changes => changes,
            Need::Tickets => tickets,
            Need::Analytics => analytics,
        }
    }

    pub(super) fn note(
        &self,
        need: Need,
        failure: Option<&Failure>,
        key: Option<&StoreKey>,
        now: Time,
    ) {
        let mut history = self.of(need).lock();
        if history.latest.len() == MOST_KEPT {
            history.latest.pop_front();
        }
        history.latest.push_back((now, failure.is_none()));
        let earlier = history.streak.take();
        let Some(failure) = failure else {
            return;
        };
        let (since, count, mut keys) =
            earlier.map_or((now, 0, Vec::new()), |it| (it.since, it.count, it.keys));
        let new = key.map(|key| key.digest);
        keys.extend(new.filter(|new| keys.len() < MOST_KEPT && !keys.contains(new)));
        history.streak = Some(Streak {
            since,
            count: count + 1,
            last: failure.clone(),
            keys,
            key: key.cloned(),
        });
    }

    pub(super) fn forget(&self, key: &StoreKey) {
        if let Some(streak) = &mut self.of(Need::querying(key.kind)).lock().streak {
            streak.key.take_if(|kept| kept.digest == key.digest);
        }
    }
}
