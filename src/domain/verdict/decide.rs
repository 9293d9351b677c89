//! Combines records into a verdict.
//! Any record that grants is a yes, and a no needs every source read fully and freshly.

use std::cmp::Reverse;
use std::collections::BTreeSet;

use serde::{Deserialize, Serialize};
use smol_str::SmolStr;
use strum::VariantArray;

use super::{
    Age, Entitlement, Policy, Reading, Record, Snapshot, Source, Standing, Status, UntilBasis,
};
use crate::domain::problem::{Code, Problem};
use crate::domain::time::{MINUTE, Time};

/// A definite yes or no, or why there is none.
pub type Decision = Result<Verdict, Problem>;

pub type Decisions<'a> = Vec<(&'a Entitlement, Decision)>;

/// A definite yes or no. Decide on `entitled`, and ask again at `recheck_at`.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize, utoipa::ToSchema)]
pub struct Verdict {
    #[schema(value_type = String, example = "pro")]
    pub entitlement: SmolStr,
    pub entitled: bool,
    /// When access ends if nothing more is heard. Null for a no, and for a yes with no known end.
    #[schema(required)]
    pub entitled_until: Option<Time>,
    pub status: Status,
    /// The end of the paid period: the date to show as "renews on".
    #[schema(required)]
    pub period_end: Option<Time>,
    pub will_renew: bool,
    pub trial: bool,
    #[schema(required)]
    pub source: Option<Source>,
    #[schema(required, value_type = Option<String>, example = "9NBLGGH52Q8X")]
    pub product_id: Option<SmolStr>,
    #[schema(required, value_type = Option<String>, example = "0024")]
    pub sku_id: Option<SmolStr>,
    #[schema(required, value_type = Option<String>)]
    pub purchase_id: Option<SmolStr>,
    /// The name of the grant that decides, if a named one does.
    #[serde(default)]
    #[schema(required, value_type = Option<String>, example = "stripe")]
    pub grant_name: Option<SmolStr>,
    /// A Store subscription behind this entitlement is in grace or on hold, whichever record decides.
    #[serde(default)]
    #[schema(required)]
    pub billing_issue: bool,
    /// Two or more subscriptions or named grants behind this entitlement will each renew. The Store has no change of
    /// plan, so whoever upgrades must cancel the old one.
    #[serde(default)]
    #[schema(required)]
    pub paying_twice: bool,
    /// The plans behind this entitlement that will renew, apart from the record that decides. Absent if there is none.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub also_renewing: Vec<RenewingPlan>,
    /// This yes rests on an earlier answer of the Store, which could not be confirmed.
    pub stale: bool,
    /// When the Store answered.
    pub checked_at: Time,
    pub recheck_at: Time,
    /// Some source could not be read, so a better record than this one may exist.
    #[serde(skip)]
    pub incomplete: bool,
    /// `entitled_until` is our estimate and not a date from the Store, so it moves with each query.
    #[serde(skip)]
    pub until_is_estimate: bool,
}

/// A subscription or a named grant that will renew.
#[derive(
    Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize, utoipa::ToSchema,
)]
pub struct RenewingPlan {
    pub source: Source,
    /// The subscription's Store ID. Null for a grant.
    #[schema(required, value_type = Option<String>, example = "9NBLGGH52Q8X")]
    pub product_id: Option<SmolStr>,
    #[schema(required, value_type = Option<String>, example = "stripe")]
    pub grant_name: Option<SmolStr>,
    /// When the plan renews.
    #[schema(required)]
    pub period_end: Option<Time>,
}

/// Everything that a verdict depends on, bar the entitlement.
#[derive(Clone, Copy)]
pub struct Evidence<'a> {
    pub readings: &'a [Reading],
    /// The ids of the purchases that other customers hold.
    pub claimed: &'a BTreeSet<SmolStr>,
    pub policy: &'a Policy,
    pub now: Time,
}

/// A record, and where it was found.
#[derive(Clone, Copy)]
pub(super) struct SourcedRecord<'a> {
    pub source: Source,
    pub record: &'a Record,
    pub checked_at: Time,
    pub stale: bool,
    /// When `cache.stale_for` starts to run.
    stale_from: Time,
}

impl<'a> SourcedRecord<'a> {
    fn new(record: &'a Record, snapshot: &Snapshot, reading: &Reading, age: Age) -> Self {
        Self {
            source: reading.source,
            record,
            checked_at: snapshot.checked_at,
            stale: age == Age::Stale,
            stale_from: reading.stale_from.unwrap_or(snapshot.checked_at),
        }
    }
}

/// A readable record that bears on the entitlement.
#[derive(Clone, Copy)]
pub(super) struct Candidate<'a> {
    pub sourced: SourcedRecord<'a>,
    pub standing: Standing,
}

/// How strong a record's case is to decide the verdict. The variants go from weakest to strongest.
#[derive(PartialEq, Eq, PartialOrd, Ord)]
enum Merit {
    Over { ended: Time },
    Pending { ends: Time },
    OnHold { ended: Time },
    HeldByOthers { ends: Time },
    Granting { until: Time },
}

impl<'a> Candidate<'a> {
    fn merit(&self) -> Merit {
        let end = self.sourced.record.end.unwrap_or(Time::EARLIEST);
        match self.standing.status {
            Status::Active | Status::Renewing | Status::InGrace => Merit::Granting {
                until: self.standing.until,
            },
            Status::Claimed => Merit::HeldByOthers { ends: end },
            Status::OnHold => Merit::OnHold { ended: end },
            Status::Pending => Merit::Pending { ends: end },
            Status::Expired | Status::Revoked | Status::None => Merit::Over { ended: end },
        }
    }

    /// The candidate with the greatest rank decides.
    /// Everything after the merit only breaks ties, so that the order of records never matters.
    fn rank(&self) -> impl Ord + use<'a> {
        let SourcedRecord {
            source,
            record,
            checked_at,
            stale,
            ..
        } = self.sourced;
        let standing = self.standing;
        let least_first = (
            stale,
            source,
            &record.purchase_id,
            &record.product_id,
            &record.sku_id,
            record.grant_name(),
            standing.status as u8,
        );
        let greatest_first = (
            checked_at,
            record.end,
            standing.will_renew,
            record.trial,
            standing.basis as u8,
            standing.changes_at,
        );
        (self.merit(), Reverse(least_first), greatest_first)
    }
}

fn best_of<'a>(candidates: &[Candidate<'a>]) -> Option<Candidate<'a>> {
    let best = candidates
        .iter()
        .max_by(|one, other| one.rank().cmp(&other.rank()));
    best.copied()
}

/// Whether two different purchases or grants will each renew. A purchase that another customer holds is not this
/// customer's to pay, so it does not count. One that two keys show counts once.
fn has_two_that_renew(candidates: &[Candidate]) -> bool {
    let renewing = candidates
        .iter()
        .filter(|it| it.standing.will_renew && it.standing.status.is_live());
    let mut renewing = renewing.map(|it| it.sourced);
    let Some(first) = renewing.next() else {
        return false;
    };
    renewing.any(|other| {
        other.source == Source::Grant || !other.record.is_same_purchase_as(first.record)
    })
}

fn renewing_beside(deciding: &Record, candidates: &[Candidate]) -> Vec<RenewingPlan> {
    let mut plans = BTreeSet::new();
    for Candidate {
        sourced, standing, ..
    } in candidates
    {
        let (record, is_a_grant) = (sourced.record, sourced.source == Source::Grant);
        // Two keys of one Store account can each show the deciding purchase.
        let decides =
            std::ptr::eq(record, deciding) || (!is_a_grant && record.is_same_purchase_as(deciding));
        if decides || !standing.will_renew || !standing.status.is_live() {
            continue;
        }
        let plan = RenewingPlan {
            source: sourced.source,
            product_id: (!is_a_grant).then(|| record.product_id.clone()),
            grant_name: record.grant_name().cloned(),
            period_end: record.end.and_then(Time::finite),
        };
        plans.insert(plan);
    }
    plans.into_iter().collect()
}

impl<'a> Evidence<'a> {
    pub fn decide(&self, entitlement: &Entitlement) -> Decision {
        let candidates = self.candidates(entitlement);
        let best = best_of(&candidates);
        let checked_at = match best {
            Some(best) if best.standing.status.grants() => best.sourced.checked_at,
            _ => self.oldest_complete_answer(entitlement)?,
        };
        let record = best.map(|best| best.sourced.record);
        let purchase =
            record.filter(|_| best.is_some_and(|best| best.sourced.source != Source::Grant));
        let standing = best.map(|best| best.standing);
        let granting = standing.filter(|standing| standing.status.grants());
        let stale = best.is_some_and(|best| best.sourced.stale);
        Ok(Verdict {
            entitlement: entitlement.name.clone(),
            entitled: granting.is_some(),
            entitled_until: granting.and_then(|standing| standing.until.finite()),
            status: standing.map_or(Status::None, |standing| standing.status),
            period_end: record.and_then(|record| record.end?.finite()),
            will_renew: standing.is_some_and(|standing| standing.will_renew),
            trial: record.is_some_and(|record| record.trial),
            source: best.map(|best| best.sourced.source),
            product_id: purchase.map(|record| record.product_id.clone()),
            sku_id: purchase
                .map(|record| record.sku_id.clone())
                .filter(|sku| !sku.is_empty()),
            purchase_id: purchase.and_then(|record| record.purchase_id.clone()),
            grant_name: record.and_then(Record::grant_name).cloned(),
            billing_issue: candidates
                .iter()
                .any(|it| matches!(it.standing.status, Status::InGrace | Status::OnHold)),
            paying_twice: has_two_that_renew(&candidates),
            also_renewing: record.map_or(Vec::new(), |deciding| {
                renewing_beside(deciding, &candidates)
            }),
            stale,
            checked_at: checked_at.whole_seconds(),
            recheck_at: self
                .recheck_at(&candidates, best, checked_at)
                .whole_seconds(),
            until_is_estimate: granting.is_some_and(|it| it.basis != UntilBasis::Date),
            incomplete: self.readings_for(entitlement).any(|reading| {
                reading.may_yet_improve() || self.unreadable(entitlement, reading).is_some()
            }),
        })
    }

    /// Whether [`Evidence::decide`] would say yes.
    pub fn grants(&self, entitlement: &Entitlement) -> bool {
        self.candidates(entitlement)
            .iter()
            .any(|candidate| candidate.standing.status.grants())
    }

    /// Why a key of this source could not be read, if one could not.
    pub fn failure_of(&self, source: Source) -> Option<Problem> {
        self.readings
            .iter()
            .filter(|reading| reading.source == source)
            .find_map(|reading| reading.failure.clone())
    }

    pub(super) fn best(&self, entitlement: &Entitlement) -> Option<Candidate<'a>> {
        best_of(&self.candidates(entitlement))
    }

    fn readings_for(&self, entitlement: &Entitlement) -> impl Iterator<Item = &'a Reading> {
        self.readings
            .iter()
            .filter(|reading| entitlement.uses(reading.source))
    }

    /// The records in the entitlement's sources, however old. A large answer gives only those that may bear on it.
    pub(super) fn records_for(&self, entitlement: &Entitlement) -> Vec<SourcedRecord<'a>> {
        let mut found = Vec::new();
        for reading in self.readings_for(entitlement) {
            for (snapshot, age) in self.answers_in(reading, entitlement) {
                let Some(snapshot) = snapshot else { continue };
                for record in snapshot.records.candidates_for(entitlement, reading.source) {
                    found.push(SourcedRecord::new(record, snapshot, reading, age));
                }
            }
        }
        found
    }

    /// The snapshots of `reading` that may decide `entitlement`, each with its age.
    fn answers_in(
        &self,
        reading: &'a Reading,
        entitlement: &Entitlement,
    ) -> [(Option<&'a Snapshot>, Age); 3] {
        let latest = reading.snapshot.as_deref();
        // The last readable answer stands in while the latest one cannot be read.
        let earlier = latest
            .and_then(|latest| latest.earlier.as_deref())
            .filter(|_| self.unreadable(entitlement, reading).is_some());
        [
            (latest, reading.age),
            (reading.partial.as_deref(), Age::Fresh),
            (earlier, Age::Stale),
        ]
    }

    /// Why `sourced` has no bearing on `entitlement`, if it has none.
    pub(super) fn reason_to_ignore(
        &self,
        entitlement: &Entitlement,
        sourced: &SourcedRecord,
    ) -> Option<&'static str> {
        let too_old = sourced.stale && self.now.since(sourced.stale_from) > self.policy.stale_for;
        entitlement
            .ignores(sourced.source, sourced.record)
            .or(too_old.then_some("it has been unconfirmed for longer than cache.stale_for"))
    }

    pub(super) fn standing_of(&self, sourced: &SourcedRecord<'a>) -> Result<Standing, &'a str> {
        let mut standing = sourced
            .record
            .standing(self.policy, sourced.checked_at, self.now)?;
        let held_by_others = sourced
            .record
            .purchase_id
            .as_ref()
            .is_some_and(|id| self.claimed.contains(id));
        if held_by_others && standing.status.grants() {
            standing.status = Status::Claimed;
            standing.changes_at = standing.until;
        }
        Ok(standing)
    }

    fn candidates(&self, entitlement: &Entitlement) -> Vec<Candidate<'a>> {
        let mut candidates = Vec::new();
        for sourced in self.records_for(entitlement) {
            if self.reason_to_ignore(entitlement, &sourced).is_none()
                && let Ok(standing) = self.standing_of(&sourced)
            {
                candidates.push(Candidate { sourced, standing });
            }
        }
        candidates
    }

    /// The field at fault, if a record that bears on `entitlement` cannot be read.
    fn unreadable(&self, entitlement: &Entitlement, reading: &'a Reading) -> Option<&'a str> {
        let snapshot = reading.snapshot.as_deref()?;
        if !snapshot.records.has_unreadable() {
            return None;
        }
        snapshot
            .records
            .candidates_for(entitlement, reading.source)
            .filter(|record| {
                record.is_unreadable() && entitlement.ignores(reading.source, record).is_none()
            })
            .filter_map(|record| {
                record
                    .standing(self.policy, snapshot.checked_at, self.now)
                    .err()
            })
            .min()
    }

    /// When the oldest answer came, if every reading can support a no. Otherwise, the problem that prevents one.
    fn oldest_complete_answer(&self, entitlement: &Entitlement) -> Result<Time, Problem> {
        let mut oldest = self.now;
        // In reverse order, so that if both subscriptions and products failed, the subscription's failure is reported.
        for &source in Source::VARIANTS.iter().rev() {
            for reading in self
                .readings_for(entitlement)
                .filter(|reading| reading.source == source)
            {
                if let Some(problem) = reading.why_incomplete() {
                    return Err(problem);
                }
                if let Some(field) = self.unreadable(entitlement, reading) {
                    return Err(Code::StoreReplyInvalid.because(format!(
                        "The Store sent a record whose {field} cannot be read, so a no would be a guess. \
                         Try again later; `entitled check --explain` shows the record."
                    )));
                }
                oldest = reading
                    .snapshot
                    .as_ref()
                    .map_or(oldest, |snapshot| oldest.min(snapshot.checked_at));
            }
        }
        Ok(oldest)
    }

    fn recheck_at(
        &self,
        candidates: &[Candidate],
        best: Option<Candidate>,
        checked_at: Time,
    ) -> Time {
        let standing = best.map(|best| best.standing);
        let granted_until = standing
            .filter(|standing| standing.status.grants())
            .map(|standing| standing.until);
        let next_change = candidates
            .iter()
            .map(|candidate| candidate.standing)
            .filter(|other| other.status == Status::Pending && Some(other.until) > granted_until)
            .chain(standing)
            .fold(Time::NEVER, |soonest, standing| {
                soonest.min(standing.changes_at)
            });

        let soon = self.now + MINUTE;
        let mut routine = checked_at + self.policy.recheck;
        // A moment in the past would send callers into a loop.
        if routine <= self.now {
            routine = soon;
        }
        if best.is_some_and(|best| best.sourced.stale) {
            routine = routine.min(soon);
        }
        next_change.min(routine)
    }
}
