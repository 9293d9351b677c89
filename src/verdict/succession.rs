//! When one answer of the Store may replace another, and when it must.

use std::sync::Arc;

use super::{Horizon, ProductKind, Record, Rulebook, Snapshot, Source, Terms};
use crate::problem::{Code, Problem};
use crate::time::Time;

impl Rulebook {
    /// What to keep of a key's records, given those `held` and the `next` answer.
    ///
    /// A mistake in Partner Center makes the Store answer everyone with no items, while it otherwise keeps listing
    /// what has ended. So an answer from which a live purchase has vanished is an error.
    pub fn succeed(
        &self,
        source: Source,
        held: Option<&Arc<Snapshot>>,
        next: Arc<Snapshot>,
    ) -> Result<Arc<Snapshot>, Problem> {
        let Some(held) = held.filter(|held| held.scope.realm == next.scope.realm) else {
            return Ok(next);
        };
        if next.asked_at < held.asked_at || next == *held {
            return Ok(Arc::clone(held));
        }
        let now = next.checked_at;
        let in_date =
            |snapshot: &&Arc<Snapshot>| now.since(snapshot.checked_at) <= self.policy.stale_for;
        let mut history = [held].into_iter().chain(&held.earlier).filter(in_date);
        if next.records.is_empty()
            && history.any(|snapshot| self.holds_lasting_purchase(source, snapshot, now))
        {
            return Err(Code::StoreUnavailable.because(
                "The Store suddenly lists nothing for a user who held a purchase, which points to a broken link in \
                 Partner Center. Try again later; `entitled doctor` lists the causes.",
            ));
        }
        let last_readable = Some(held.earlier.as_ref().unwrap_or(held)).filter(in_date);
        Ok(match last_readable {
            Some(earlier) if self.unreadable_records(source, &next) > 0 => Arc::new(Snapshot {
                earlier: Some(Arc::clone(earlier)),
                ..Snapshot::clone(&next)
            }),
            _ => next,
        })
    }

    /// Whether a record has run out since `snapshot` was taken that the Store may well have carried on.
    pub fn is_outrun(&self, source: Source, snapshot: &Snapshot, now: Time) -> bool {
        let at = snapshot.checked_at;
        let records = snapshot
            .records
            .iter()
            .filter(|record| self.heeds(source, record));
        records
            .filter_map(|record| record.standing(&self.policy, at, at).ok())
            .any(|then| {
                then.status.grants()
                    && then.until <= now
                    && (then.will_renew || then.horizon != Horizon::Date)
            })
    }

    /// How many records keep some entitlement from a no.
    pub fn unreadable_records(&self, source: Source, snapshot: &Snapshot) -> usize {
        let at = snapshot.checked_at;
        let blocks = |record: &&Record| {
            record.standing(&self.policy, at, at).is_err() && self.heeds(source, record)
        };
        snapshot.records.iter().filter(blocks).count()
    }

    fn holds_lasting_purchase(&self, source: Source, snapshot: &Snapshot, now: Time) -> bool {
        snapshot.records.iter().any(|record| {
            let Ok(standing) = record.standing(&self.policy, snapshot.checked_at, now) else {
                return false;
            };
            let lasts = match record.terms {
                // A product that is no longer listed is no longer asked for.
                Terms::Product(product) => {
                    product.kind == ProductKind::Durable
                        && standing.until == Time::NEVER
                        && self.heeds(source, record)
                }
                _ => true,
            };
            lasts && standing.status.grants()
        })
    }
}
