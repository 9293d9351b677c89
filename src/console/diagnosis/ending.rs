//! Finds what took a player's access last, among their purchases and grants.

use serde_json::Value;

use super::cause::Cause;
use crate::console::history::{text, time};
use crate::domain::time::Time;
use crate::domain::verdict::{Entitlement, Note, Role, Source, Status};
use crate::storage::{Action, ActionName, ActionOutcome};
use crate::support::{Explained, View};

/// A purchase or a grant that has stopped giving access.
struct Ending<'a> {
    /// The best estimate of when it stopped.
    at: Time,
    /// `None` for a grant.
    purchase_id: Option<&'a str>,
    cause: Cause<'a>,
}

/// The event of the loss says what access rested on. Once that event is gone, the latest date decides.
pub fn last_ending<'a>(
    entitlement: &Entitlement,
    explained: &'a Explained,
    view: &'a View,
) -> Option<Cause<'a>> {
    let counted = explained
        .records
        .iter()
        .filter(|note| note.role != Role::Ignored);
    let of_records = counted.filter_map(|note| ending_of(note, &entitlement.name, view));
    let endings = of_records.chain(removed_grants(entitlement, view));

    let last_yes = last_yes(&entitlement.name, view);
    if let Some(at) = last_yes.and_then(|yes| removal_of_its_account(yes, explained, view)) {
        return Some(Cause::AccountRemoved { at });
    }
    let gave_the_last_yes = |ending: &Ending| match (last_yes, &ending.cause) {
        (None, _) => false,
        (Some(yes), Cause::GrantEnded { name, .. }) => {
            text(yes, "/source") == Some("grant") && text(yes, "/grant_name") == *name
        }
        (Some(yes), _) => {
            text(yes, "/source") != Some("grant") && text(yes, "/purchase_id") == ending.purchase_id
        }
    };
    let last = endings.max_by_key(|it| (gave_the_last_yes(it), it.at));
    last.map(|it| it.cause)
}

/// The verdict from before the event that announced the loss.
fn last_yes<'a>(entitlement: &str, view: &'a View) -> Option<&'a Value> {
    let is_yes = |verdict: Option<&Value>| {
        verdict.and_then(|it| it.get("entitled")) == Some(&Value::Bool(true))
    };
    let own = view
        .events
        .iter()
        .filter(|event| text(event, "/data/entitlement") == Some(entitlement));
    let since_the_yes = own.take_while(|event| !is_yes(event.pointer("/data/verdict")));
    since_the_yes
        .map(|event| event.pointer("/data/previous"))
        .find(|it| is_yes(*it))?
}

/// When support removed a Store account, if the purchase behind `yes` has gone from the customer.
fn removal_of_its_account(yes: &Value, explained: &Explained, view: &View) -> Option<Time> {
    let purchase_id = text(yes, "/purchase_id")?;
    let is_gone = explained
        .records
        .iter()
        .all(|note| note.purchase_id.as_deref() != Some(purchase_id));
    let removal = view
        .actions
        .iter()
        .find(|it| it.action == ActionName::RemoveAccount)?;
    is_gone.then_some(removal.at)
}

fn ending_of<'a>(note: &'a Note, entitlement: &str, view: &View) -> Option<Ending<'a>> {
    let at = note.until.or(note.period_end).unwrap_or(Time::EARLIEST);
    let cause = match note.status? {
        Status::Revoked => return Some(revocation(note, view)),
        Status::OnHold => Cause::PaymentOnHold,
        Status::Expired if note.source == Source::Grant => Cause::GrantEnded {
            name: note.grant_name.as_deref(),
            at,
            was_removed: false,
        },
        Status::Expired if has_failed_to_pay(note, entitlement, view) => Cause::PaymentNeverCame {
            at: note.period_end,
        },
        Status::Expired if note.trial => Cause::OnlyHadATrial,
        Status::Expired => Cause::RanOut {
            at: note.period_end,
        },
        _ => return None,
    };
    Some(Ending {
        at,
        purchase_id: note.purchase_id.as_deref(),
        cause,
    })
}

/// The ending of a revoked purchase. The Store does not say when it revoked it, so the time is the best estimate.
fn revocation<'a>(note: &'a Note, view: &View) -> Ending<'a> {
    let purchase_id = note.purchase_id.as_deref().unwrap_or_default();
    let is_its_end = |it: &&Action| {
        matches!(it.action, ActionName::Cancel | ActionName::Refund)
            && it.outcome == ActionOutcome::Done
            && it.detail.contains(purchase_id)
    };
    let by_support_at = view.actions.iter().find(is_its_end).map(|it| it.at);
    let refund = view
        .refunds
        .iter()
        .find(|it| text(it, "/product_id") == Some(&note.product_id));
    let refunded_at = refund.and_then(|it| time(it, "/event_date"));
    let ran_out_at = note.period_end.filter(|&end| end < note.checked_at);
    let at = by_support_at.or(refunded_at).or(ran_out_at).or(note.start);
    Ending {
        at: at.unwrap_or(Time::EARLIEST),
        purchase_id: note.purchase_id.as_deref(),
        cause: Cause::Revoked { by_support_at },
    }
}

/// An ending for each removed grant. A named grant stays stored after its removal, but a grant by support leaves
/// only the recorded action.
fn removed_grants<'a>(entitlement: &Entitlement, view: &'a View) -> Vec<Ending<'a>> {
    let gives_it = |name: &str| entitlement.grants.iter().any(|it| it == name);
    let removal = |name, at| Ending {
        at,
        purchase_id: None,
        cause: Cause::GrantEnded {
            name,
            at,
            was_removed: true,
        },
    };
    let mut endings = Vec::new();
    for grant in &view.named_grants {
        // A shop may delete a grant that it has never made.
        let name = format!("/{} ", grant.name.as_deref().unwrap_or_default());
        let was_given = view
            .actions
            .iter()
            .any(|it| it.action == ActionName::Grant && it.detail.contains(&name));
        if was_given
            && grant.period.is_none()
            && grant.entitlements.iter().any(|name| gives_it(name))
        {
            endings.push(removal(grant.name.as_deref(), grant.changed_at));
        }
    }
    for action in &view.actions {
        if action.action == ActionName::RemoveGrant && gives_it(&action.detail) {
            endings.push(removal(None, action.at));
        }
    }
    endings
}

/// Whether a subscription ended because a payment failed. The Store may say so, or only that it has ended. In that
/// case, the previous status in the last event may show it.
fn has_failed_to_pay(note: &Note, entitlement: &str, view: &View) -> bool {
    let event = last_event(entitlement, view);
    let status_before = event.and_then(|event| text(event, "/data/previous/status"));
    view.purchases()
        .any(|it| it.payment_failed && it.purchase_id == note.purchase_id)
        || (matches!(status_before, Some("in_grace" | "on_hold"))
            && note.source == Source::Subscription)
}

fn last_event<'a>(entitlement: &str, view: &'a View) -> Option<&'a Value> {
    view.events
        .iter()
        .find(|event| text(event, "/data/entitlement") == Some(entitlement))
}
