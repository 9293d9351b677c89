//! Works out why a player lacks an entitlement. The cause is whatever took their access last, from any source.

use std::time::Duration;

use serde_json::Value;

use crate::console::history::{text, time};
use crate::customers::CustomerId;
use crate::domain::customer::FailedLink;
use crate::domain::problem::Code;
use crate::domain::store_key::KeyKind;
use crate::domain::time::{HOUR, Time};
use crate::domain::verdict::{Entitlement, Note, Role, Source, Status, Verdict};
use crate::storage::{Action, ActionName, ActionOutcome};
use crate::support::{Explained, KeyView, PurchaseView, View};

/// How long after a grant's end its event may be announced.
const EVENT_DELAY: Duration = HOUR;

/// A reason why a player lacks an entitlement. The variants are ordered from the most certain to the least.
#[derive(PartialEq, Eq, PartialOrd, Ord)]
pub enum Cause<'a> {
    HeldByAnother {
        purchase_id: &'a str,
        holders: &'a [CustomerId],
        /// When support moved the purchase from this customer.
        taken_at: Option<Time>,
    },
    PaymentOnHold,
    NotStarted,
    /// The code of the error that keeps the service from finding out.
    Undecided(&'a str),
    LinkFailed {
        code: &'a str,
    },
    NotInTheSettings {
        product_id: &'a str,
    },
    /// Store queries are failing, so the no rests on an earlier answer. The player may have paid since.
    NoAnswerSince,
    PaymentNeverCame {
        at: Option<Time>,
    },
    Revoked {
        /// When support cancelled or refunded the purchase.
        by_support_at: Option<Time>,
    },
    RanOut {
        at: Option<Time>,
    },
    GrantEnded {
        /// The billing system that made the grant. `None` if support made it.
        name: Option<&'a str>,
        at: Time,
        was_removed: bool,
    },
    /// A link failed during an outage. The outage is over, but that link's keys have not been tried again yet.
    KeysUnchecked,
    NoKey {
        kind: Option<KeyKind>,
    },
    OnlyHadATrial,
    NoPurchase,
}

/// Something that has stopped giving access, and when it did.
struct Ending<'a> {
    at: Time,
    cause: Cause<'a>,
}

impl<'a> Cause<'a> {
    /// The most likely reason why the player lacks `entitlement`. `None` if they are entitled.
    pub fn of(entitlement: &Entitlement, view: &'a View) -> Option<Self> {
        let explained = view.entitlements.get(&entitlement.name)?;
        let last_ending = last_ending(entitlement, explained, view);
        // Once the Store has answered about the player again, a failed link may be just a side note, and not the cause.
        let failed_link = latest_failed_link(view);
        let is_over = failed_link.is_some_and(|it| has_answered_since(it, view));
        let has_kept_keys = failed_link.is_some_and(|it| !it.unchecked.is_empty());
        let is_only_a_note = is_over && (last_ending.is_some() || has_kept_keys);

        let own = match (&explained.verdict, &explained.undecided) {
            (Some(verdict), _) if verdict.entitled => return None,
            (Some(verdict), _) => Self::of_a_no(verdict, last_ending, explained, view),
            (None, _) if is_only_a_note => last_ending.map_or(Self::KeysUnchecked, |it| it.cause),
            (None, error) => Self::Undecided(error.as_ref()?.code.name()),
        };
        let unlisted =
            unlisted_subscription(view).filter(|_| entitlement.uses(Source::Subscription));
        let is_failing = |key: &KeyView| {
            !key.dead && key.failing_since.is_some() && entitlement.uses(key.kind.source())
        };
        let others = [
            unlisted.map(|product_id| Self::NotInTheSettings { product_id }),
            view.keys
                .iter()
                .any(is_failing)
                .then_some(Self::NoAnswerSince),
            failed_link.filter(|_| !is_only_a_note).map(Self::of_a_link),
        ];
        others.into_iter().flatten().chain([own]).min()
    }

    pub fn of_a_link(link: &'a FailedLink) -> Self {
        // The player asked for their entitlements, but sent no keys.
        if link.code == Code::UnknownCustomer.name() {
            return Self::NoKey { kind: None };
        }
        Self::LinkFailed { code: &link.code }
    }

    fn of_a_no(
        verdict: &'a Verdict,
        last_ending: Option<Ending<'a>>,
        explained: &Explained,
        view: &'a View,
    ) -> Self {
        let purchase_id = verdict.purchase_id.as_deref().unwrap_or_default();
        let is_its_loss = |it: &&Action| {
            it.action == ActionName::TakeClaim && it.detail.eq_ignore_ascii_case(purchase_id)
        };
        let holders = view.claimed_by.get(&purchase_id.to_lowercase());
        let ending = last_ending.map(|it| it.cause);
        match (verdict.status, ending) {
            (Status::Claimed, _) => Self::HeldByAnother {
                purchase_id,
                holders: holders.map_or(&[], Vec::as_slice),
                taken_at: view.actions.iter().find(is_its_loss).map(|it| it.at),
            },
            (Status::Pending, _) => Self::NotStarted,
            (_, Some(cause)) if cause != Self::OnlyHadATrial => cause,
            _ if view.keys.is_empty() => Self::NoKey { kind: None },
            _ if let Some(&kind) = explained.unlinked_keys.first() => {
                Self::NoKey { kind: Some(kind) }
            }
            (_, cause) => cause.unwrap_or(Self::NoPurchase),
        }
    }

    /// Whether to highlight this cause even if the player has another entitlement. Most players do not own everything.
    pub fn is_noteworthy(&self) -> bool {
        !matches!(
            self,
            Self::KeysUnchecked | Self::NoKey { .. } | Self::OnlyHadATrial | Self::NoPurchase
        )
    }
}

/// The customer's failed link, unless a later link has succeeded.
pub fn latest_failed_link(view: &View) -> Option<&FailedLink> {
    let last_linked_at = view.accounts.iter().map(|it| it.linked_at).max();
    view.failed_link
        .as_ref()
        .filter(|it| Some(it.failed_at) > last_linked_at)
}

fn has_answered_since(link: &FailedLink, view: &View) -> bool {
    view.keys
        .iter()
        .any(|key| key.checked_at > Some(link.failed_at))
}

/// The Store ID of a live subscription that no entitlement lists.
fn unlisted_subscription(view: &View) -> Option<&str> {
    let is_unlisted = |it: &&PurchaseView| {
        !it.is_listed && it.source == Source::Subscription && it.status.is_some_and(Status::is_live)
    };
    purchases(view)
        .find(is_unlisted)
        .map(|it| it.product_id.as_str())
}

fn purchases(view: &View) -> impl Iterator<Item = &PurchaseView> {
    view.accounts.iter().flat_map(|account| &account.purchases)
}

fn last_ending<'a>(
    entitlement: &Entitlement,
    explained: &'a Explained,
    view: &'a View,
) -> Option<Ending<'a>> {
    let counted = explained
        .records
        .iter()
        .filter(|note| note.role != Role::Ignored);
    let of_records = counted.filter_map(|note| ending_of(note, &entitlement.name, view));
    of_records
        .chain(removed_grants(entitlement, view))
        .max_by_key(|it| it.at)
}

fn ending_of<'a>(note: &'a Note, entitlement: &str, view: &View) -> Option<Ending<'a>> {
    let at = note.until.or(note.period_end).unwrap_or(Time::EARLIEST);
    let cause = match note.status? {
        Status::Revoked => return Some(revocation(note, entitlement, view)),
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
    Some(Ending { at, cause })
}

/// The ending of a revoked purchase. The Store does not say when it revoked it, so the time is the best estimate.
fn revocation<'a>(note: &Note, entitlement: &str, view: &View) -> Ending<'a> {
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
    // Such an event is also announced when a grant ends and uncovers an older revocation.
    let event = last_event(entitlement, view)
        .filter(|it| text(it, "/data/verdict/status") == Some("revoked"));
    let noticed_at = event
        .and_then(|it| time(it, "/timestamp"))
        .map(|at| at - EVENT_DELAY);
    let ran_out_at = note.period_end.filter(|&end| end < note.checked_at);
    let at = by_support_at
        .or(refunded_at)
        .or(noticed_at)
        .or(ran_out_at)
        .or(note.start);
    Ending {
        at: at.unwrap_or(Time::EARLIEST),
        cause: Cause::Revoked { by_support_at },
    }
}

/// An ending for each removed grant. A named grant stays stored after its removal, but a grant by support leaves
/// only the recorded action.
fn removed_grants<'a>(entitlement: &Entitlement, view: &'a View) -> Vec<Ending<'a>> {
    let gives_it = |name: &str| entitlement.grants.iter().any(|it| it == name);
    let removal = |name, at| Ending {
        at,
        cause: Cause::GrantEnded {
            name,
            at,
            was_removed: true,
        },
    };
    let mut endings = Vec::new();
    for grant in &view.named_grants {
        if grant.period.is_none() && grant.entitlements.iter().any(|name| gives_it(name)) {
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
    purchases(view).any(|it| it.payment_failed && it.purchase_id == note.purchase_id)
        || (matches!(status_before, Some("in_grace" | "on_hold"))
            && note.source == Source::Subscription)
}

fn last_event<'a>(entitlement: &str, view: &'a View) -> Option<&'a Value> {
    view.events
        .iter()
        .find(|event| text(event, "/data/entitlement") == Some(entitlement))
}
