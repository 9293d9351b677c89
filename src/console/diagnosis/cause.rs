//! The reasons why a player can lack an entitlement.

use crate::customers::CustomerId;
use crate::domain::store_key::KeyKind;
use crate::domain::time::Time;

/// The variants are ordered from the most certain to the least.
#[derive(Clone, PartialEq, Eq, PartialOrd, Ord)]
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
    /// Support removed the Store account that had the purchase.
    AccountRemoved {
        at: Time,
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

impl Cause<'_> {
    /// Whether to highlight this cause even if the player has another entitlement. Most players do not own everything.
    pub fn is_noteworthy(&self) -> bool {
        !matches!(
            self,
            Self::KeysUnchecked | Self::NoKey { .. } | Self::OnlyHadATrial | Self::NoPurchase
        )
    }

    /// Whether this ending is the studio's own doing, and not the Store's.
    pub fn is_outside_the_store(&self) -> bool {
        matches!(self, Self::GrantEnded { .. } | Self::AccountRemoved { .. })
    }
}
