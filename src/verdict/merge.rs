//! When one answer of the Store may replace another, and when it must.

use std::sync::Arc;

use super::{ProductKind, Record, Rulebook, Snapshot, Source, Terms};
use crate::problem::{Code, Problem};
use crate::time::Time;

impl Rulebook {
    /// What to keep of a key's records, given those `held` and the `next` answer.
    ///
    /// A mistake in Partner Center makes the Store answer everyone with no items, while it otherwise keeps listing
    /// what has ended. So an answer from which a live purchase has vanished is an error.
    pub fn merge_answer(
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
        if next.records.is_empty() && self.should_list_something(source, held, now) {
            return Err(Code::StoreUnavailable.because(
                "The Store suddenly lists nothing for a user who held a purchase, which points to a broken link in \
                 Partner Center. Try again later; `entitled doctor` lists the causes.",
            ));
        }
        let last_readable = held.earlier.as_ref().unwrap_or(held);
        if self.unreadable_records(source, &next) > 0 && self.is_usable(last_readable, now) {
            let earlier = Some(Arc::clone(last_readable));
            return Ok(Arc::new(Snapshot {
                earlier,
                ..Snapshot::clone(&next)
            }));
        }
        Ok(next)
    }

    /// How many records keep some entitlement from a no.
    pub fn unreadable_records(&self, source: Source, snapshot: &Snapshot) -> usize {
        let at = snapshot.checked_at;
        snapshot
            .records
            .iter()
            .filter(|record| record.standing(&self.policy, at, at).is_err())
            .filter(|record| self.is_configured(source, record))
            .count()
    }

    fn is_usable(&self, snapshot: &Snapshot, now: Time) -> bool {
        now.since(snapshot.checked_at) <= self.policy.stale_for
    }

    fn should_list_something(&self, source: Source, held: &Snapshot, now: Time) -> bool {
        held.with_earlier()
            .filter(|snapshot| self.is_usable(snapshot, now))
            .any(|snapshot| {
                let is_lasting =
                    |record| self.is_lasting_purchase(source, record, snapshot.checked_at, now);
                snapshot.records.iter().any(is_lasting)
            })
    }

    /// Whether `record` still grants, and is of a sort that the Store never stops listing.
    fn is_lasting_purchase(
        &self,
        source: Source,
        record: &Record,
        checked_at: Time,
        now: Time,
    ) -> bool {
        let Ok(standing) = record.standing(&self.policy, checked_at, now) else {
            return false;
        };
        let lasts = match record.terms {
            // A product that the settings no longer name is no longer asked for.
            Terms::Product(product) => {
                product.kind == ProductKind::Durable
                    && standing.until == Time::NEVER
                    && self.is_configured(source, record)
            }
            _ => true,
        };
        lasts && standing.status.grants()
    }
}
