//! Who gets a claim.
//!
//! One Store account can make keys for any number of customers, so a purchase has only so many slots. A customer
//! whose keys show a live purchase gets:
//!
//! 1. the slot that they have, or else an empty one; or else
//! 2. a slot that an admin has freed; or else
//! 3. on a link only, the slot of a holder who has been idle for `sharing.transfer_after`.
//!
//! Otherwise they get a no, with the status `claimed`.

use super::{Claim, CustomerId, Sharing};
use crate::time::Time;

/// A customer who has one of a purchase's slots.
pub struct Holder {
    pub customer_id: String,
    pub slot: i64,
    pub freed: bool,
    pub used_at: Time,
}

/// How a customer comes to want a purchase.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Claimant {
    /// A key that is being linked shows it.
    Link,
    /// A stored key shows it, to a read or a job.
    StoredKey,
}

pub enum ClaimDecision<'a> {
    Take { slot: i64 },
    Displace(&'a Holder),
    Refuse,
}

impl Claimant {
    /// Whether [`decide_claim`] could change the customer's `current` claim.
    pub fn can_change(self, current: Claim) -> bool {
        match current {
            Claim::Held => false,
            Claim::Open => true,
            // Otherwise a holder's own reads would take back what an admin has freed.
            Claim::Freed => self == Self::Link,
            Claim::HeldByOthers => self == Self::Link,
        }
    }
}

pub fn decide_claim<'a>(
    customer: &CustomerId,
    claimant: Claimant,
    holders: &'a [Holder],
    sharing: &Sharing,
    now: Time,
) -> ClaimDecision<'a> {
    if let Some(own) = holders
        .iter()
        .find(|holder| holder.customer_id == customer.as_str())
    {
        return ClaimDecision::Take { slot: own.slot };
    }
    if let Some(slot) = empty_slot(holders, sharing) {
        return ClaimDecision::Take { slot };
    }
    if let Some(freed) = holders.iter().find(|holder| holder.freed) {
        return ClaimDecision::Displace(freed);
    }
    let longest_idle = holders.iter().min_by_key(|holder| holder.used_at);
    match longest_idle {
        Some(holder) if claimant == Claimant::Link && is_idle(holder, sharing, now) => {
            ClaimDecision::Displace(holder)
        }
        _ => ClaimDecision::Refuse,
    }
}

fn empty_slot(holders: &[Holder], sharing: &Sharing) -> Option<i64> {
    (0..sharing.slots).find(|&slot| holders.iter().all(|holder| holder.slot != slot))
}

fn is_idle(holder: &Holder, sharing: &Sharing, now: Time) -> bool {
    // `used_at` may trail the last read, and a takeover must never come early.
    let idle_after = sharing.transfer_after + sharing.use_precision();
    sharing.transfer_after.is_zero() || now.since(holder.used_at) >= idle_after
}
