//! What to keep of a key's records when a new answer comes.

use std::sync::Arc;

use smol_str::SmolStr;

use super::{ProductKind, Record, Rulebook, Snapshot, Source, Terms};
use crate::domain::problem::{Code, Problem};
use crate::domain::time::Time;

/// An empty answer for a key that showed a purchase.
///
/// A mistake in Partner Center makes the Store answer everyone with no items, while it otherwise keeps listing even
/// what has ended. So such an answer is a failure.
pub struct Vanished {
    /// The id of one vanished purchase, chosen so that it is the same for every key of one Store account.
    pub purchase_id: Option<SmolStr>,
}

impl Vanished {
    pub fn problem(&self) -> Problem {
        Code::StoreUnavailable.because(
            "The Store suddenly lists nothing for a user who held a purchase, which points to a broken link in \
             Partner Center. Try again later; `entitled doctor` lists the causes.",
        )
    }
}

impl Rulebook {
    /// The records to keep after `answer`, which is newer than those `held`.
    /// `stale_from` is as in a [`Reading`](super::Reading).
    pub fn merge_answer(
        &self,
        source: Source,
        held: Option<&Arc<Snapshot>>,
        stale_from: Option<Time>,
        answer: Arc<Snapshot>,
    ) -> Result<Arc<Snapshot>, Vanished> {
        let Some(held) = held.filter(|held| held.scope.realm == answer.scope.realm) else {
            return Ok(answer);
        };
        let now = answer.checked_at;
        let is_usable = |snapshot: &Snapshot| {
            now.since(stale_from.unwrap_or(snapshot.checked_at)) <= self.policy.stale_for
        };
        if answer.records.is_empty() {
            for snapshot in held.with_earlier().filter(|snapshot| is_usable(snapshot)) {
                self.require_nothing_lasting(source, snapshot, now)?;
            }
        }

        let mut merged = answer;
        let last_readable = held.earlier.as_ref().unwrap_or(held);
        if self.unreadable_records(source, &merged) > 0 && is_usable(last_readable) {
            Arc::make_mut(&mut merged).earlier = Some(Arc::clone(last_readable));
        }
        Ok(merged)
    }

    /// How many records are unreadable and bear on some entitlement. Each prevents a no for that entitlement.
    pub fn unreadable_records(&self, source: Source, snapshot: &Snapshot) -> usize {
        if !snapshot.records.has_unreadable() {
            return 0;
        }
        let at = snapshot.checked_at;
        snapshot
            .records
            .iter()
            .filter(|record| record.standing(&self.policy, at, at).is_err())
            .filter(|record| self.is_configured(source, record))
            .count()
    }

    /// Fails if `snapshot` has a purchase that the Store should still be listing.
    fn require_nothing_lasting(
        &self,
        source: Source,
        snapshot: &Snapshot,
        now: Time,
    ) -> Result<(), Vanished> {
        let lasting = snapshot
            .records
            .iter()
            .filter(|record| self.is_lasting_purchase(source, record, snapshot.checked_at, now));
        match lasting.map(|record| &record.purchase_id).max() {
            Some(purchase_id) => Err(Vanished {
                purchase_id: purchase_id.clone(),
            }),
            None => Ok(()),
        }
    }

    /// Whether `record` is still worth something, and of a sort that the Store never stops listing.
    pub fn is_lasting_purchase(
        &self,
        source: Source,
        record: &Record,
        checked_at: Time,
        now: Time,
    ) -> bool {
        let Ok(standing) = record.standing(&self.policy, checked_at, now) else {
            return false;
        };
        if let Terms::Product(product) = record.terms {
            let is_for_ever = product.kind == ProductKind::Durable && standing.until == Time::NEVER;
            // A product that the settings do not name was not asked for.
            return is_for_ever && standing.status.is_live() && self.is_configured(source, record);
        }
        // A subscription that was to renew may have done so since.
        let when_checked = record.standing(&self.policy, checked_at, checked_at);
        standing.status.is_live() || when_checked.is_ok_and(|then| then.will_renew)
    }
}
