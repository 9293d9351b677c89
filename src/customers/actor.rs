//! The service behind an action, for the record of who did what.

use crate::domain::customer::{Change, CustomerId, Grant, GrantDetails, Names, Notice, Plan};
use crate::domain::problem::{Code, Problem};
use crate::domain::time::Time;
use crate::storage::{Action, ActionName, ActionOutcome};

const LONGEST_REASON: usize = 1000;

/// The service that makes a change, and the reason that it gives.
#[derive(Clone)]
pub struct Actor {
    service: String,
    reason: Option<String>,
    request_key: Option<String>,
}

impl Actor {
    pub fn new(service: &str, reason: Option<&str>) -> Result<Self, Problem> {
        let reason = reason.map(str::trim).filter(|reason| !reason.is_empty());
        if reason.is_some_and(is_unfit) {
            return Err(Code::InvalidRequest
                .because("reason: expected up to 1,000 characters, and no control characters."));
        }
        Ok(Self {
            service: service.to_owned(),
            reason: reason.map(str::to_owned),
            request_key: None,
        })
    }

    /// Sets the key under which a repeated request is recorded only once. See [`Action::request_key`].
    pub fn under(self, request_key: String) -> Self {
        Self {
            request_key: Some(request_key),
            ..self
        }
    }

    pub fn required_reason(&self) -> Result<&str, Problem> {
        let missing =
            || Code::InvalidRequest.because("reason: expected a few words on why this is done.");
        self.reason.as_deref().ok_or_else(missing)
    }

    pub fn grant(&self, until: Option<Time>, now: Time) -> Result<GrantDetails, Problem> {
        Ok(GrantDetails {
            until: until.and_then(Time::finite),
            reason: self.required_reason()?.to_owned(),
            granted_by: self.service.clone(),
            granted_at: now.whole_seconds(),
        })
    }

    pub fn action(
        &self,
        action: ActionName,
        detail: String,
        outcome: ActionOutcome,
        at: Time,
    ) -> Action {
        Action {
            at,
            service: self.service.clone(),
            action,
            detail,
            reason: self.reason.clone(),
            outcome,
            effect: None,
            request_key: self.request_key.clone(),
        }
    }

    /// The actions to record for `change`, each with the customer whom it is recorded for.
    pub(super) fn actions_of(
        &self,
        change: &Change,
        plan: &Plan,
        now: Time,
    ) -> Vec<(CustomerId, Action)> {
        // A notice about an unknown customer records no action: only a hash is kept of it.
        let leaves_a_trace = plan
            .edits
            .iter()
            .any(|it| it.is_erasure || it.after.is_some());
        let Some((name, detail)) = in_the_record(change).filter(|_| leaves_a_trace) else {
            return Vec::new();
        };
        let mut own = self.action(name, detail, ActionOutcome::Done, now);
        let mut others = Vec::new();
        for edit in &plan.edits {
            let is_another = edit.before.id != plan.customer.id && name != ActionName::Merge;
            // Take others' names out of the reason, which outlives an erased customer, and goes into this customer's
            // export.
            if edit.is_erasure || (is_another && name == ActionName::Erase) {
                own.reason = own
                    .reason
                    .map(|it| Names::of([&edit.before]).erased_from(&it));
            } else if is_another {
                own.reason = own
                    .reason
                    .map(|it| Names::of([&edit.before]).left_out_of(&it));
            }
            let theirs = match name {
                ActionName::GiveClaim if is_another => ActionName::TakeClaim,
                // The other rows of an erasure are the customer's former ids.
                ActionName::Erase if is_another => ActionName::Erase,
                _ => continue,
            };
            others.push((
                edit.before.id.clone(),
                own.side_effect(theirs, own.detail.clone()),
            ));
        }
        if let Change::Merge(merge) = change {
            // Record each grant that moves, since a damaged customer's grants are rebuilt from these actions.
            for notice in merge.grants_of_guest().flat_map(Grant::notices) {
                let (name, detail) = grant_in_the_record(&notice);
                others.push((plan.customer.id.clone(), own.side_effect(name, detail)));
                let (name, detail) = grant_in_the_record(&Notice {
                    period: None,
                    ..notice
                });
                others.push((merge.from.id.clone(), own.side_effect(name, detail)));
            }
        }
        others.push((plan.customer.id.clone(), own));
        others
    }
}

/// The name and detail under which `change` is recorded, or `None` if it is not recorded.
fn in_the_record(change: &Change) -> Option<(ActionName, String)> {
    Some(match change {
        Change::Grant(notice) => grant_in_the_record(notice),
        Change::Merge(merge) => (ActionName::Merge, merge.from.id.to_string()),
        Change::FreeClaims => (ActionName::FreeClaims, String::new()),
        Change::GiveClaim(purchase_id) => (ActionName::GiveClaim, purchase_id.clone()),
        Change::RemoveAccount(account) => (ActionName::RemoveAccount, account.0.to_string()),
        Change::Erase => (ActionName::Erase, String::new()),
        _ => return None,
    })
}

fn grant_in_the_record(notice: &Notice) -> (ActionName, String) {
    let path = match &notice.name {
        Some(name) => format!("{}/{}", notice.entitlement, name.as_str()),
        None => notice.entitlement.clone(),
    };
    match notice.period.as_ref().map(|period| period.details.until) {
        Some(Some(until)) => (ActionName::Grant, format!("{path} until {until}")),
        Some(None) => (ActionName::Grant, format!("{path} with no end")),
        None => (ActionName::RemoveGrant, path),
    }
}

/// Rebuilds a grant's change from its action: the reverse of [`grant_in_the_record`]. An action has no version and no
/// `period_end`.
pub(super) fn recorded_change(action: &Action) -> Option<Change> {
    let words: Vec<_> = action.detail.split(' ').collect();
    let grant = |until| GrantDetails {
        until,
        reason: action.reason.clone().unwrap_or_default(),
        granted_by: action.service.clone(),
        granted_at: action.at.whole_seconds(),
    };
    let (which, grant) = match words[..] {
        [which] => (which, None),
        [which, "until", until] => (
            which,
            Some(grant(Some(serde_json::from_value(until.into()).ok()?))),
        ),
        [which, "with", "no", "end"] => (which, Some(grant(None))),
        _ => return None,
    };
    Notice::about(which, grant).ok().map(Change::Grant)
}

fn is_unfit(reason: &str) -> bool {
    reason.chars().count() > LONGEST_REASON
        || reason.contains(|c: char| c.is_control() && !c.is_whitespace())
}
