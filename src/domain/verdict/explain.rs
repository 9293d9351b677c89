//! A verdict's reasons, record by record.

use serde::Serialize;
use smol_str::SmolStr;

use super::decide::SourcedRecord;
use super::{Entitlement, Evidence, Source, Standing, Status, UntilBasis};
use crate::domain::time::Time;

/// The part that a record played in a verdict.
#[derive(
    Clone,
    Copy,
    Debug,
    PartialEq,
    Eq,
    PartialOrd,
    Ord,
    Serialize,
    strum::IntoStaticStr,
    utoipa::ToSchema,
)]
#[serde(rename_all = "snake_case")]
#[strum(serialize_all = "snake_case")]
pub enum Role {
    Decisive,
    Counted,
    Unreadable,
    Ignored,
}

/// One record, and why it did or did not count.
#[derive(Clone, Debug, Serialize, utoipa::ToSchema)]
pub struct Note {
    pub role: Role,
    pub reason: String,
    pub source: Source,
    /// The product's Store ID. For a grant, the entitlement's name.
    #[schema(value_type = String)]
    pub product_id: SmolStr,
    #[schema(value_type = String)]
    pub sku_id: SmolStr,
    #[schema(value_type = Option<String>)]
    pub purchase_id: Option<SmolStr>,
    #[schema(value_type = Option<String>)]
    pub grant_name: Option<SmolStr>,
    pub status: Option<Status>,
    pub start: Option<Time>,
    pub period_end: Option<Time>,
    /// When the record stops or stopped granting, if it has such a moment.
    pub until: Option<Time>,
    pub stale: bool,
    pub checked_at: Time,
    #[serde(skip)]
    pub will_renew: bool,
    #[serde(skip)]
    pub trial: bool,
}

impl Evidence<'_> {
    /// A note on each record in the entitlement's sources, the decisive one first.
    /// From a large answer, only the records that may bear on the entitlement get one.
    pub fn explain(&self, entitlement: &Entitlement) -> Vec<Note> {
        let decisive = self
            .decide(entitlement)
            .ok()
            .and(self.best(entitlement))
            .map(|best| best.sourced.record);
        let mut notes: Vec<_> = self
            .records_for(entitlement)
            .into_iter()
            .filter(|sourced| {
                sourced.source != Source::Grant || entitlement.lists(sourced.source, sourced.record)
            })
            .map(|sourced| {
                let is_decisive =
                    decisive.is_some_and(|record| std::ptr::eq(record, sourced.record));
                self.note(entitlement, &sourced, is_decisive)
            })
            .collect();
        notes.sort_by_key(|note| note.role);
        notes
    }

    fn note(&self, entitlement: &Entitlement, sourced: &SourcedRecord, is_decisive: bool) -> Note {
        let &SourcedRecord {
            source,
            record,
            checked_at,
            stale,
            ..
        } = sourced;
        let standing = self.standing_of(sourced);
        let (role, reason) = match (self.reason_to_ignore(entitlement, sourced), standing) {
            (Some(why), _) => (Role::Ignored, why.to_owned()),
            (None, Err(field)) => (
                Role::Unreadable,
                format!("its {field} is missing, unknown or malformed"),
            ),
            (None, Ok(standing)) if is_decisive => (Role::Decisive, describe(source, &standing)),
            (None, Ok(standing)) => (Role::Counted, describe(source, &standing)),
        };
        let standing = standing.ok();
        Note {
            role,
            reason,
            source,
            product_id: record.product_id.clone(),
            sku_id: record.sku_id.clone(),
            purchase_id: record.purchase_id.clone(),
            grant_name: record.grant_name().cloned(),
            status: standing.map(|standing| standing.status),
            start: record.start,
            period_end: record.end.and_then(Time::finite),
            until: standing
                .and_then(|standing| standing.until.finite())
                .filter(|&until| until != Time::EARLIEST),
            stale,
            checked_at,
            will_renew: standing.is_some_and(|standing| standing.will_renew),
            trial: record.trial,
        }
    }
}

fn describe(source: Source, standing: &Standing) -> String {
    let until = standing.until;
    match (standing.status, standing.basis) {
        (Status::Active, UntilBasis::Lease) => {
            format!("held now, with no reliable end; trusted until {until}")
        }
        (Status::Active, UntilBasis::Countdown) => format!("a trial that runs until {until}"),
        (Status::Active, _) if until == Time::NEVER && source == Source::Grant => {
            "granted with no end".into()
        }
        (Status::Active, _) if source == Source::Grant => format!("granted until {until}"),
        (Status::Active, _) if until == Time::NEVER => "owned, with no end".into(),
        (Status::Active, _) if standing.will_renew => {
            format!("paid and set to renew; grants until {until}")
        }
        (Status::Active, _) => format!("paid until {until}, and not set to renew"),
        (Status::Renewing, _) => {
            format!("the period is over and the renewal is under way; grants until {until}")
        }
        (Status::InGrace, _) => format!("the renewal payment failed; grace lasts until {until}"),
        (Status::OnHold, _) => format!("the renewal payment failed, and grace ended at {until}"),
        (Status::Pending, _) => "bought, but it has not started yet".into(),
        (Status::Claimed, _) => "it would grant, but another customer holds this purchase".into(),
        (Status::Revoked, _) => "cancelled, refunded or revoked in the Store".into(),
        (Status::Expired | Status::None, _) if until == Time::EARLIEST => "it has ended".into(),
        (Status::Expired | Status::None, _) => format!("it ended at {until}"),
    }
}
