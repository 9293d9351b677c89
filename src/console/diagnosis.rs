//! Why a player is most likely locked out, what support can do, and a reply to paste.

use std::collections::BTreeMap;

use maud::{Markup, html};

use super::actions::{self, Verb};
use super::dates::{date, relative};
use super::history::text;
use super::page::customer_link;
use super::visit::Visit;
use super::words;
use crate::customers::CustomerId;
use crate::domain::customer::FailedLink;
use crate::domain::problem::Code;
use crate::domain::store_key::KeyKind;
use crate::domain::time::Time;
use crate::domain::verdict::{Entitlement, Source, Status, Verdict};
use crate::storage::{Action, ActionName, ActionOutcome};
use crate::support::{Explained, KeyView, PurchaseView, View};

const COULD_NOT_CHECK: &str = "We could not check your purchases, through no fault of yours. Nothing that you have bought \
    is lost. Please start the game again a little later.";

/// From the most certain to the least.
#[derive(PartialEq, Eq, PartialOrd, Ord)]
pub enum Cause<'a> {
    HeldByAnother {
        purchase_id: &'a str,
        holders: &'a [CustomerId],
        /// When support moved it from this customer.
        taken_at: Option<Time>,
    },
    PaymentOnHold,
    NotStarted,
    /// The code of what keeps the service from finding out.
    Undecided(&'a str),
    LinkFailed {
        code: &'a str,
    },
    NotInTheSettings {
        product_id: &'a str,
    },
    /// The no rests on an earlier answer, and they may have paid since.
    NoAnswerSince,
    PaymentNeverCame {
        at: Option<Time>,
    },
    Revoked {
        /// When support cancelled or refunded it.
        by_support_at: Option<Time>,
    },
    RanOut {
        at: Option<Time>,
    },
    /// Another billing system's.
    NamedGrantEnded(&'a str),
    NoKey {
        kind: Option<&'static str>,
    },
    /// A trial or a grant has run out, and nothing was bought.
    OnlyHad(&'static str),
    NoPurchase,
}

impl<'a> Cause<'a> {
    /// `None` if they are entitled.
    pub fn of(entitlement: &Entitlement, view: &'a View) -> Option<Self> {
        let explained = view.entitlements.get(&entitlement.name)?;
        let own = match (&explained.verdict, &explained.undecided) {
            (Some(verdict), _) if verdict.entitled => return None,
            (Some(verdict), _) => Self::of_a_no(verdict, explained, view),
            (None, cause) => Self::Undecided(cause.as_ref()?.code.name()),
        };
        let unlisted = purchases(view).find(|it| {
            entitlement.uses(Source::Subscription)
                && !it.is_listed
                && it.source == Source::Subscription
                && it.status.is_some_and(Status::is_live)
        });
        let unlisted = unlisted.map(|it| Self::NotInTheSettings {
            product_id: &it.product_id,
        });
        let last_linked_at = view.accounts.iter().map(|it| it.linked_at).max();
        let failed_link = view
            .failed_link
            .as_ref()
            .filter(|it| Some(it.failed_at) > last_linked_at);
        let is_failing = |key: &KeyView| {
            !key.dead && key.failing_since.is_some() && entitlement.uses(key.kind.source())
        };
        let outage = view
            .keys
            .iter()
            .any(is_failing)
            .then_some(Self::NoAnswerSince);
        [
            Some(own),
            unlisted,
            outage,
            failed_link.map(Self::of_a_link),
        ]
        .into_iter()
        .flatten()
        .min()
    }

    pub fn of_a_link(link: &'a FailedLink) -> Self {
        // They have asked for their entitlements, and sent no keys.
        if link.code == Code::UnknownCustomer.name() {
            return Self::NoKey { kind: None };
        }
        Self::LinkFailed { code: &link.code }
    }

    fn of_a_no(verdict: &'a Verdict, explained: &Explained, view: &'a View) -> Self {
        let purchase_id = verdict.purchase_id.as_deref().unwrap_or_default();
        let holders = view.claimed_by.get(&purchase_id.to_lowercase());
        let is_its_loss = |it: &&Action| {
            it.action == ActionName::TakeClaim && it.detail.eq_ignore_ascii_case(purchase_id)
        };
        let is_its_end = |it: &&Action| {
            matches!(it.action, ActionName::Cancel | ActionName::Refund)
                && it.outcome == ActionOutcome::Done
                && it.detail.contains(purchase_id)
        };
        // Had it not ended, they would be entitled.
        let named_grant = view.named_grants.iter().find_map(|it| {
            it.name
                .as_ref()
                .filter(|_| it.entitlements.contains(verdict.entitlement.as_str()))
        });
        match verdict.status {
            Status::Claimed => Self::HeldByAnother {
                purchase_id,
                holders: holders.map_or(&[], Vec::as_slice),
                taken_at: view.actions.iter().find(is_its_loss).map(|it| it.at),
            },
            Status::OnHold => Self::PaymentOnHold,
            Status::Pending => Self::NotStarted,
            Status::Revoked => Self::Revoked {
                by_support_at: view.actions.iter().find(is_its_end).map(|it| it.at),
            },
            Status::Expired if has_failed_to_pay(verdict, view) => Self::PaymentNeverCame {
                at: verdict.period_end,
            },
            Status::Expired if verdict.source != Some(Source::Grant) && !verdict.trial => {
                Self::RanOut {
                    at: verdict.period_end,
                }
            }
            _ if let Some(name) = named_grant => Self::NamedGrantEnded(name),
            _ if view.keys.is_empty() => Self::NoKey { kind: None },
            _ if !explained.unlinked_keys.is_empty() => Self::NoKey {
                kind: explained.unlinked_keys.first().map(key_name),
            },
            Status::Expired => Self::OnlyHad(if verdict.trial { "trial" } else { "grant" }),
            _ => Self::NoPurchase,
        }
    }

    /// Whether it is worth leading with for a player who has something else. Most do not own everything.
    fn is_noteworthy(&self) -> bool {
        !matches!(
            self,
            Self::NoKey { .. } | Self::OnlyHad(_) | Self::NoPurchase
        )
    }

    /// What the evidence shows.
    pub fn finding(&self) -> Markup {
        html! {
            @match self {
                Self::HeldByAnother { holders, taken_at, .. } => {
                    "It is paid for, but another customer holds this purchase"
                    @for holder in *holders { ": " (customer_link(holder.as_str())) } "."
                    @if let Some(at) = taken_at { strong { " Support moved it away from this player on " (date(*at)) "." } }
                }
                Self::PaymentOnHold => "The renewal payment failed and the grace is over.",
                Self::NotStarted => "Bought, but it has not started yet.",
                Self::Undecided(code) => { "This is not a no. " (words::cause(code)) }
                Self::LinkFailed { code } => { "Their latest launch could not link their Store account. " (words::cause(code)) }
                Self::NotInTheSettings { product_id } => { "They have the subscription " strong { (product_id) } ", which no entitlement in the settings lists." }
                Self::NoAnswerSince => "The Store does not answer about them now. This no rests on its last answer, and they may have paid since.",
                Self::PaymentNeverCame { at } => {
                    "The renewal payment " @if let Some(at) = at { "of " (date(*at)) " " } "failed, and the Store has given up and ended the subscription."
                }
                Self::Revoked { by_support_at: Some(at) } => { "Support cancelled or refunded it on " (date(*at)) "." }
                Self::Revoked { by_support_at: None } => "It was cancelled, refunded or revoked in the Store.",
                Self::NamedGrantEnded(name) => { "Their access came through " strong { (name) } ", and that grant has ended or was removed." }
                Self::RanOut { at } => { "It was not renewed, and ran out" @if let Some(at) = at { " on " (date(*at)) } "." }
                Self::NoKey { kind: None } => "No keys are linked, so the Store has not been asked.",
                Self::NoKey { kind: Some(kind) } => { "No " (kind) " key is linked, so the Store has not been asked about all that they may have." }
                Self::OnlyHad(what) => { "They had only a " (what) ", which has ended. The Store lists no purchase for their Store account." }
                Self::NoPurchase => "The Store lists no such purchase for their Store account.",
            }
        }
    }

    /// What support can do, and what cannot be known from here.
    fn advice(&self) -> &'static str {
        match self {
            Self::HeldByAnother { .. } => {
                "Both have used one Store account. Nothing here shows who paid, so ask for the receipt before you move it."
            }
            Self::PaymentOnHold => {
                "Access returns by itself once they pay. They must not buy it again."
            }
            Self::NotStarted => "Access begins by itself on its first day.",
            Self::Undecided(_) | Self::LinkFailed { .. } | Self::NoAnswerSince => {
                "Whether they have paid cannot be known until that is over. With a receipt, a grant of a few days lets them in."
            }
            Self::NotInTheSettings { .. } => {
                "If it is meant to give access, its Store ID or SKU must be added to the settings. Others will be locked out too. Until then, grant it."
            }
            Self::PaymentNeverCame { .. } => {
                "It cannot be resumed, so they must subscribe again. If they have, that was most likely with another Store account."
            }
            Self::Revoked {
                by_support_at: Some(_),
            } => "The actions on this page say who did it, and why.",
            Self::Revoked {
                by_support_at: None,
            } => {
                "The Store does not say who asked for that. If they have paid since, that was most likely with another Store account."
            }
            Self::NamedGrantEnded(_) => {
                "Look them up in that billing system: whether they have paid there cannot be known from here. The actions on this page say who ended it."
            }
            Self::RanOut { .. } => {
                "If they have paid since, that was most likely with another Store account."
            }
            Self::NoKey { .. } => {
                "They must start the game while signed in to the Store. If they have, the game does not link all its keys."
            }
            Self::OnlyHad(_) | Self::NoPurchase => {
                "Whether they have paid cannot be known from here. If they have, most likely another account is signed in to the \
                Store app. If their receipt is for a one-time add-on, check that the settings list it: the Store is asked only about those."
            }
        }
    }

    fn reply(&self) -> &'static str {
        match self {
            Self::HeldByAnother { .. } => {
                "Your purchase is in use with another player profile that has used the same Microsoft account. Please send us \
                the receipt from Microsoft, and we will move it to your profile."
            }
            Self::PaymentOnHold => {
                "Microsoft could not collect your last payment. Please update your payment method at account.microsoft.com/services. \
                Your access returns once it has gone through, and you do not need to buy again."
            }
            Self::NotStarted => {
                "Your purchase has gone through, but its first day has not come yet. It will unlock by itself."
            }
            Self::NoAnswerSince => COULD_NOT_CHECK,
            Self::Undecided(code) | Self::LinkFailed { code }
                if !is_for_the_player_to_mend(code) =>
            {
                COULD_NOT_CHECK
            }
            Self::Undecided(_) | Self::LinkFailed { .. } | Self::NoKey { .. } => {
                "We cannot see your Microsoft Store purchases yet. Please open the \
                Microsoft Store app, sign in with the account that paid, and then start the game again."
            }
            Self::NotInTheSettings { .. } => {
                "We can see a subscription of yours that our game does not recognise. We are looking into it, and you do \
                not need to buy again."
            }
            Self::PaymentNeverCame { .. } => {
                "Microsoft could not collect your payment, and has ended the subscription. If you have paid since, please do not pay \
                again, but sign in to the Microsoft Store app with the account on that receipt. Otherwise please update your payment \
                method at account.microsoft.com/billing, and then subscribe again."
            }
            Self::Revoked {
                by_support_at: Some(_),
            } => {
                "We have cancelled or refunded this purchase, and so your access has ended. If you did not expect that, please tell us."
            }
            Self::Revoked {
                by_support_at: None,
            } => {
                "The Microsoft Store shows this purchase as cancelled or refunded. If you did not expect that, Microsoft's support can say why. \
                If you have paid since, please sign in to the Microsoft Store app with the account on that receipt."
            }
            Self::NamedGrantEnded(_) => {
                "The access that you had outside the Microsoft Store has ended. If you have paid since, please send us the receipt."
            }
            Self::RanOut { .. } => {
                "Your subscription has ended, since it was not renewed. If you have paid since, please sign in to the Microsoft Store \
                app with the account on that receipt, and start the game again."
            }
            Self::OnlyHad(_) | Self::NoPurchase => {
                "We see no such purchase on the Microsoft account that is signed in to your Store app. Please sign in there with \
                the account on your receipt, and start the game again. If that does not help, please send us the receipt."
            }
        }
    }

    /// Folded away, under an entitlement that they lack.
    pub fn help(&self) -> Markup {
        html! { details { summary { "If they say they have paid" } p { (self.advice()) } blockquote tabindex="0" { (self.reply()) } } }
    }

    /// `about` names the entitlement, or the time.
    pub fn card(&self, about: Markup, buttons: Markup) -> Markup {
        html! {
            section.card #diagnosis {
                h2 { "Most likely cause " span.muted { (about) } }
                p.lead { (self.finding()) }
                p { (self.advice()) }
                (buttons)
                h3.muted { "A reply to paste" }
                blockquote #reply tabindex="0" { (self.reply()) }
            }
        }
    }
}

/// Nothing for a player who shows no sign of being locked out.
pub fn lead(visit: &Visit, view: &View) -> Markup {
    let mut causes = Vec::new();
    let mut has_something = false;
    for entitlement in visit.rules.current_entitlements() {
        match Cause::of(entitlement, view) {
            Some(cause) => causes.push((cause, &entitlement.name)),
            None => has_something = true,
        }
    }
    let Some(likeliest) = causes.iter().map(|(cause, _)| cause).min() else {
        return html! {};
    };
    // By purchase, the entitlements that it would give.
    let mut held: BTreeMap<_, Vec<_>> = BTreeMap::new();
    let mut names = Vec::new();
    for (cause, name) in &causes {
        if let Cause::HeldByAnother { purchase_id, .. } = cause {
            held.entry(*purchase_id).or_default().push(name.as_str());
        }
        if cause == likeliest || matches!(cause, Cause::HeldByAnother { .. }) {
            names.push(name.as_str());
        }
    }
    let buttons = html! {
        @for (purchase_id, names) in &held {
            div.actions {
                @if held.len() > 1 { strong { (names.join(", ")) } }
                (actions::button(visit, Verb::GiveClaim, view.customer_id.as_str(), purchase_id))
            }
        }
    };
    let checked_at = view.keys.iter().filter_map(|key| key.checked_at).min();
    let about = html! {
        @if has_something { "if they expect " } @else { "for " }
        (names.join(", "))
        @match (likeliest, &view.failed_link, checked_at) {
            (Cause::LinkFailed { .. }, Some(link), _) => { ", " (relative(link.failed_at, visit.now())) }
            (_, _, Some(at)) => { ", by what the Store said " (relative(at, visit.now())) }
            _ => {}
        }
    };
    html! { @if likeliest.is_noteworthy() || !has_something { (likeliest.card(about, buttons)) } }
}

fn purchases(view: &View) -> impl Iterator<Item = &PurchaseView> {
    view.accounts.iter().flat_map(|account| &account.purchases)
}

/// The Store may say so, or may only say that it has ended. Then the event before may show it.
fn has_failed_to_pay(verdict: &Verdict, view: &View) -> bool {
    let is_of_it =
        |event: &&serde_json::Value| text(event, "/data/entitlement") == Some(&verdict.entitlement);
    let last_change = view.events.iter().find(is_of_it);
    let status_before = last_change.and_then(|event| text(event, "/data/previous/status"));
    purchases(view).any(|it| it.payment_failed && it.purchase_id == verdict.purchase_id)
        || (matches!(status_before, Some("in_grace" | "on_hold"))
            && verdict.source == Some(Source::Subscription))
}

/// A key that is damaged, or for another app, is the game's fault.
fn is_for_the_player_to_mend(code: &str) -> bool {
    matches!(
        code,
        "key_empty" | "key_missing" | "key_expired" | "key_rejected"
    )
}

fn key_name(kind: &KeyKind) -> &'static str {
    match kind {
        KeyKind::Purchase => "purchase",
        KeyKind::Collections => "collections",
    }
}
