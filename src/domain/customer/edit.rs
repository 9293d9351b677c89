//! One customer before and after a plan.

use super::{Customer, Grant, StoredVerdicts};
use crate::domain::time::Time;
use crate::domain::verdict::{Entitlement, Rulebook};

pub struct Edit {
    pub before: Customer,
    /// The customer to store. `None` leaves them without a row.
    pub after: Option<Customer>,
    /// Whether everything else that names the customer is erased too.
    pub is_erasure: bool,
    /// Some yes has ended, or will end sooner. No replica may then answer from an older copy of the customer.
    pub takes_access: bool,
    /// The grants that are new, changed or gone. Their versions outlive the row, so that a late notice changes nothing.
    pub versioned_grants: Vec<Grant>,
}

impl Edit {
    pub fn update(before: Customer, after: Customer, rules: &Rulebook, now: Time) -> Self {
        let (old, new) = (&before.state.grants, &after.state.grants);
        let only_old = old.iter().filter(|it| !new.contains(it));
        let only_new = new.iter().filter(|it| !old.contains(it));
        let versioned_grants = only_old.chain(only_new).cloned().collect();
        Self {
            is_erasure: false,
            takes_access: takes_access(&before, &after, rules, now),
            versioned_grants,
            before,
            after: Some(after),
        }
    }

    pub(super) fn erasure(before: Customer, grants: &[Grant]) -> Self {
        Self {
            is_erasure: true,
            versioned_grants: grants.to_vec(),
            ..Self::removal(before)
        }
    }

    /// Removes the row of a customer who has been merged into another.
    pub(super) fn removal(before: Customer) -> Self {
        Self {
            after: None,
            is_erasure: false,
            takes_access: true,
            versioned_grants: Vec::new(),
            before,
        }
    }

    /// Keeps only the version of `grant`, and leaves the customer as they are, stored or not.
    pub(super) fn only_version(customer: Customer, grant: Grant) -> Self {
        Self {
            after: customer.is_stored().then(|| customer.clone()),
            is_erasure: false,
            takes_access: false,
            versioned_grants: vec![grant],
            before: customer,
        }
    }
}

fn takes_access(before: &Customer, after: &Customer, rules: &Rulebook, now: Time) -> bool {
    // Most writes leave the evidence as it is, so their verdicts need not be worked out.
    let has_same_evidence = before.state.grants == after.state.grants
        && before.waiting_for == after.waiting_for
        && before.state.records_digest() == after.state.records_digest();
    if !before.is_stored() || has_same_evidence {
        return false;
    }
    let [before, after] = [before, after].map(|it| StoredVerdicts::new(it, rules, now, now));
    let end = |verdicts: &StoredVerdicts, entitlement: &Entitlement| {
        let yes = verdicts.expected_yes(entitlement)?;
        Some(yes.entitled_until.unwrap_or(Time::NEVER))
    };
    let mut entitlements = rules.entitlements.iter();
    entitlements.any(|it| end(&after, it) < end(&before, it))
}
