//! Whether records are young enough to answer from.

use std::sync::Arc;
use std::time::Duration;

use super::{Age, Reading, Record, Rulebook, Snapshot, Source, UntilBasis};
use crate::domain::time::Time;

/// A caller's own limits on the age of records.
#[derive(Clone, Copy, Default)]
pub struct MaxAge {
    /// How old records may be to give a yes. It overrides `cache.ttl`.
    pub for_yes: Option<Duration>,
    /// How old records may be to give a no. It overrides `cache.empty_ttl`.
    pub for_no: Option<Duration>,
}

impl MaxAge {
    pub fn both(age: Option<Duration>) -> Self {
        Self {
            for_yes: age,
            for_no: age,
        }
    }
}

impl Rulebook {
    /// Makes a reading of a key's records, judging their age at `now`.
    pub fn reading(
        &self,
        source: Source,
        snapshot: Option<&Arc<Snapshot>>,
        max_age: MaxAge,
        now: Time,
    ) -> Reading {
        // Records of another app or sandbox say nothing about this one.
        let snapshot = snapshot.filter(|snapshot| snapshot.scope.realm == self.scope.realm);
        let age = match snapshot {
            Some(snapshot) => self.age(source, snapshot, max_age, now),
            None => Age::Stale,
        };
        Reading {
            source,
            snapshot: snapshot.cloned(),
            age,
            stale_from: None,
            partial: None,
            failure: None,
        }
    }

    fn age(&self, source: Source, snapshot: &Snapshot, max_age: MaxAge, now: Time) -> Age {
        // Records are stale if their query asked for something else, or if a wrong clock dated them.
        if snapshot.scope != self.scope_of(source) || snapshot.checked_at.is_far_ahead_of(now) {
            return Age::Stale;
        }
        let age = now.since(snapshot.checked_at);
        let oldest_for_yes = max_age.for_yes.unwrap_or(self.ttl);
        let empty_ttl = self.empty_ttl_of(source);
        let oldest_for_no = max_age.for_no.unwrap_or(empty_ttl);
        if age > oldest_for_yes {
            return Age::Stale;
        }
        if age > oldest_for_no {
            return Age::FreshForYes;
        }
        // A long `max_age` must not turn the end of a lease, or of a period that was to renew, into a no.
        let has_run_out =
            |record| self.may_have_been_extended(source, record, snapshot.checked_at, now);
        if age > empty_ttl && snapshot.records.iter().any(has_run_out) {
            return Age::FreshForYes;
        }
        Age::Fresh
    }

    /// Whether `record` has run out since `checked_at`, though the Store has probably extended it.
    fn may_have_been_extended(
        &self,
        source: Source,
        record: &Record,
        checked_at: Time,
        now: Time,
    ) -> bool {
        if !self.is_configured(source, record) {
            return false;
        }
        let Ok(then) = record.standing(&self.policy, checked_at, checked_at) else {
            return false;
        };
        let is_open_ended = then.will_renew || then.basis != UntilBasis::Date;
        then.status.grants() && then.until <= now && is_open_ended
    }
}
