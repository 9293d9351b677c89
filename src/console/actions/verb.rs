//! The kinds of action, and the words for each.

use serde::Deserialize;

use crate::storage::ActionName;

#[derive(Clone, Copy, PartialEq, Eq, Deserialize, strum::Display)]
#[serde(rename_all = "kebab-case")]
#[strum(serialize_all = "kebab-case")]
pub enum Verb {
    Grant,
    /// A grant to a customer who does not exist yet.
    Create,
    RemoveGrant,
    RemoveNamedGrant,
    GiveClaim,
    RemoveAccount,
    Extend,
    StopRenewal,
    Cancel,
    Refund,
    Merge,
    Erase,
    Resend,
}

impl Verb {
    /// The text on the action's button.
    pub fn label(self) -> &'static str {
        match self {
            Self::Grant => "Grant",
            Self::Create => "Create customer",
            Self::RemoveGrant => "Remove grant",
            Self::RemoveNamedGrant => "Remove this grant",
            Self::GiveClaim => "Give them this purchase",
            Self::RemoveAccount => "Remove account",
            Self::Extend => "Extend",
            Self::StopRenewal => "Stop renewal",
            Self::Cancel => "Cancel",
            Self::Refund => "Refund",
            Self::Merge => "Merge",
            Self::Erase => "Erase customer",
            Self::Resend => "Resend",
        }
    }

    pub(super) fn explanation(self) -> &'static str {
        match self {
            Self::Grant => {
                "This replaces any earlier grant of support's. Their purchases stay as they are."
            }
            Self::Create => "The id must be exactly the one that your sign-in will give them.",
            Self::RemoveGrant => "Their purchases stay as they are.",
            Self::RemoveNamedGrant => {
                "Another billing system made this grant. Payments there go on, and its next notice may bring the grant back."
            }
            Self::GiveClaim => {
                "Only this purchase moves. It stays theirs for as long as they play with that Store account."
            }
            Self::RemoveAccount => {
                "Its keys are deleted, and its purchases no longer count for this customer until they link it again."
            }
            Self::Extend => {
                "The Store moves the end of the period, and so the next payment. This cannot be undone here."
            }
            Self::StopRenewal => {
                "Access lasts to the end of the period. Only the customer can turn renewal back on."
            }
            Self::Cancel => {
                "The subscription ends in the Store, and access may end at once. No money goes back. This cannot be undone."
            }
            Self::Refund => {
                "The Store pays the customer back, and ends the subscription. This cannot be undone."
            }
            Self::Merge => "This says that the two ids are one person. It cannot be undone.",
            Self::Erase => {
                "Their keys, grants, claims and events are deleted. This cannot be undone."
            }
            Self::Resend => {
                "The receiver gets them within seconds, and may have had them before. If it has asked for a pause, that ends for all its events."
            }
        }
    }

    /// The name under which the action is recorded.
    pub(super) fn action(self) -> ActionName {
        match self {
            Self::Grant | Self::Create => ActionName::Grant,
            Self::RemoveGrant | Self::RemoveNamedGrant => ActionName::RemoveGrant,
            Self::GiveClaim => ActionName::GiveClaim,
            Self::RemoveAccount => ActionName::RemoveAccount,
            Self::Extend => ActionName::Extend,
            Self::StopRenewal => ActionName::StopRenewal,
            Self::Cancel => ActionName::Cancel,
            Self::Refund => ActionName::Refund,
            Self::Merge => ActionName::Merge,
            Self::Erase => ActionName::Erase,
            Self::Resend => ActionName::Resend,
        }
    }

    pub(super) fn needs_admin(self) -> bool {
        !matches!(
            self,
            Self::Grant
                | Self::Create
                | Self::RemoveGrant
                | Self::RemoveNamedGrant
                | Self::GiveClaim
        )
    }

    /// Whether the action's purpose is to give the customer access.
    pub(super) fn is_meant_to_give(self) -> bool {
        matches!(
            self,
            Self::Extend | Self::Create | Self::Grant | Self::GiveClaim | Self::Merge
        )
    }

    pub(super) fn changes_the_store(self) -> bool {
        matches!(
            self,
            Self::Extend | Self::StopRenewal | Self::Cancel | Self::Refund
        )
    }

    /// Whether the action's button is styled as dangerous.
    pub(super) fn is_grave(self) -> bool {
        matches!(self, Self::Cancel | Self::Refund | Self::Erase)
    }
}
