//! The words for each cause: what the evidence shows, what support can do, and a reply to paste.

use maud::{Markup, html};

use super::cause::Cause;
use crate::console::dates::date;
use crate::console::page::customer_link;
use crate::console::words;

const COULD_NOT_CHECK: &str = "We could not check your purchases, through no fault of yours. Nothing that you have bought \
    is lost. Please start the game again a little later.";

impl Cause<'_> {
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
                Self::AccountRemoved { at } => { "Support removed the Store account that had their purchase, on " (date(*at)) "." }
                Self::GrantEnded { name, at, was_removed } => {
                    "Their access came through " @if let Some(name) = name { strong { (name) } } @else { "a grant" }
                    @if *was_removed { ", which was removed on " } @else { ", which ran out on " } (date(*at)) "."
                }
                Self::RanOut { at } => { "It was not renewed, and ran out" @if let Some(at) = at { " on " (date(*at)) } "." }
                Self::KeysUnchecked => "This is not a no. The Store lists no such purchase for the keys that are linked, and those of their latest launch are still to be checked.",
                Self::NoKey { kind: None } => "No keys are linked, so the Store has not been asked.",
                Self::NoKey { kind: Some(kind) } => { "No " (kind) " key is linked, so the Store has not been asked about all that they may have." }
                Self::OnlyHadATrial => "They had only a trial, which has ended. The Store lists no purchase for their Store account.",
                Self::NoPurchase => "The Store lists no such purchase for their Store account.",
            }
        }
    }

    /// What support can do, and what cannot be known from here.
    pub(super) fn advice(&self) -> &'static str {
        match self {
            Self::HeldByAnother { .. } => {
                "Both have used one Store account. Nothing here shows who paid, so ask for the receipt before you move it."
            }
            Self::PaymentOnHold => {
                "Access returns by itself once they pay. They must not buy it again."
            }
            Self::KeysUnchecked => {
                "The service checks those keys by itself. Their next launch settles it at once."
            }
            Self::AccountRemoved { .. } => {
                "The actions on this page say who did it, and why. Their next launch with that account links it again."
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
            Self::GrantEnded { name: Some(_), .. } => {
                "Look them up in that billing system: whether they have paid there cannot be known from here. The actions on this page say who ended it."
            }
            Self::GrantEnded { name: None, .. } => {
                "The actions on this page say who gave it, and why. Grant it again if it should have lasted."
            }
            Self::RanOut { .. } => {
                "If they have paid since, that was most likely with another Store account."
            }
            Self::NoKey { .. } => {
                "They must start the game while signed in to the Store. If they have, the game does not link all its keys."
            }
            Self::OnlyHadATrial | Self::NoPurchase => {
                "Whether they have paid cannot be known from here. If they have, most likely another account is signed in to the \
                Store app. If their receipt is for a one-time add-on, check that the settings list it: the Store is asked only about those."
            }
        }
    }

    /// A reply that support can paste to the player.
    pub(super) fn reply(&self) -> &'static str {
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
            Self::NoAnswerSince | Self::KeysUnchecked => COULD_NOT_CHECK,
            Self::Undecided(code) | Self::LinkFailed { code }
                if !is_for_the_player_to_fix(code) =>
            {
                COULD_NOT_CHECK
            }
            Self::Undecided(_)
            | Self::LinkFailed { .. }
            | Self::NoKey { .. }
            | Self::AccountRemoved { .. } => {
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
            Self::GrantEnded { name: Some(_), .. } => {
                "The access that you had outside the Microsoft Store has ended. If you have paid since, please send us the receipt."
            }
            Self::GrantEnded { name: None, .. } => {
                "The access that we gave you has ended. If you have also paid, please sign in to the Microsoft Store app with the \
                account on that receipt, and start the game again."
            }
            Self::RanOut { .. } => {
                "Your subscription has ended, since it was not renewed. If you have paid since, please sign in to the Microsoft Store \
                app with the account on that receipt, and start the game again."
            }
            Self::OnlyHadATrial | Self::NoPurchase => {
                "We see no such purchase on the Microsoft account that is signed in to your Store app. Please sign in there with \
                the account on your receipt, and start the game again. If that does not help, please send us the receipt."
            }
        }
    }
}

/// Whether the player can put this error right. A key that is damaged, or is for another app, is the game's fault.
fn is_for_the_player_to_fix(code: &str) -> bool {
    matches!(
        code,
        "key_empty" | "key_missing" | "key_expired" | "key_rejected"
    )
}
