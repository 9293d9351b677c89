//! Works out why a player lacks an entitlement: whatever took their access last, and whatever keeps them out now.

use super::cause::Cause;
use super::ending::last_ending;
use crate::domain::customer::FailedLink;
use crate::domain::problem::Code;
use crate::domain::verdict::{Entitlement, Source, Status, Verdict};
use crate::storage::{Action, ActionName};
use crate::support::{Explained, KeyView, PurchaseView, View};

impl<'a> Cause<'a> {
    /// Why the player lacks `entitlement`. Empty if they have it. A grant that ended last comes first, and then whatever
    /// keeps the Store from letting them in.
    pub fn all_of(entitlement: &Entitlement, view: &'a View) -> Vec<Self> {
        let Some(explained) = view.entitlements.get(&entitlement.name) else {
            return Vec::new();
        };
        let verdict = explained.verdict.as_ref();
        if verdict.is_some_and(|it| it.entitled) {
            return Vec::new();
        }
        let last_ending = last_ending(entitlement, explained, view);
        let mut causes = Vec::from_iter(last_ending.clone().filter(Self::is_outside_the_store));
        causes.extend(Self::likeliest(entitlement, explained, last_ending, view));
        // Whatever ended last, the remedy for a payment that is still on hold must not be missed.
        causes.extend(
            verdict
                .filter(|it| it.status == Status::OnHold)
                .map(|_| Self::PaymentOnHold),
        );
        causes.dedup();
        causes
    }

    fn likeliest(
        entitlement: &Entitlement,
        explained: &'a Explained,
        last_ending: Option<Self>,
        view: &'a View,
    ) -> Option<Self> {
        // Once the Store has answered about the player again, a failed link may be just a side note, and not the cause.
        let failed_link = latest_failed_link(view);
        let is_over = failed_link.is_some_and(|it| has_answered_since(it, view));
        let has_kept_keys = failed_link.is_some_and(|it| !it.unchecked.is_empty());
        let is_only_a_note = is_over && (last_ending.is_some() || has_kept_keys);

        let own = match (&explained.verdict, &explained.undecided) {
            (Some(verdict), _) => Self::of_a_no(verdict, last_ending, explained, view),
            (None, _) if is_only_a_note => last_ending.unwrap_or(Self::KeysUnchecked),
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
        ending: Option<Self>,
        explained: &Explained,
        view: &'a View,
    ) -> Self {
        let purchase_id = verdict.purchase_id.as_deref().unwrap_or_default();
        let is_its_loss = |it: &&Action| {
            it.action == ActionName::TakeClaim && it.detail.eq_ignore_ascii_case(purchase_id)
        };
        let holders = view.claimed_by.get(&purchase_id.to_lowercase());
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
    view.purchases()
        .find(is_unlisted)
        .map(|it| it.product_id.as_str())
}
