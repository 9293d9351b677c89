//! All that can happen to a customer, and what each does to their state. What follows from that is in `plan`.

use std::collections::BTreeSet;

use super::answers::Applied;
use super::loaded::{purchase_name, purchase_names};
use super::{
    AccountId, Customer, Link, Mark, Merge, Notice, Origin, Pace, QueryResult, Salvage, Visit,
    unknown_customer,
};
use crate::domain::problem::{Code, Problem};
use crate::domain::store_key::{KeyDigest, KeyKind, StoreKey};
use crate::domain::time::{Moment, Time};
use crate::domain::verdict::{Record, Rulebook};

/// A change holds nothing of the customer, so it can be applied again if another write comes first.
pub enum Change {
    Link(Link),
    /// A check by key. Only a guest is changed by one.
    Visit(Visit),
    /// Marks the purchases that a guest has spent from, since the Store may show them to the guest's next key.
    MarkPurchases(Vec<Mark>),
    Merge(Box<Merge>),
    Read {
        results: Vec<QueryResult>,
        usage: Usage,
        began_at: Time,
    },
    /// The results of a background job's look at the customer.
    Recheck {
        results: Vec<QueryResult>,
        began_at: Time,
    },
    RenewKey {
        old: KeyDigest,
        new: StoreKey,
    },
    /// Asks for a new query, since something has happened in the Store.
    /// `changed` is the purchase as it now stands, if the Store said.
    Requery {
        changed: Option<Record>,
    },
    Grant(Notice),
    Label(Option<String>),
    /// An import had keys of these kinds that could not be used.
    LostKeys(Vec<KeyKind>),
    /// Releases this customer's claims to the next other customer who needs them.
    FreeClaims,
    /// Gives this customer a firm claim on the purchase with this id, whoever holds it now.
    GiveClaim(String),
    RemoveAccount(AccountId),
    /// Fills the empty state that has taken the place of a damaged one.
    Salvage {
        remains: Salvage,
        /// Every change to the customer's grants that is in the record of actions, with its time, oldest first.
        grants: Vec<(Time, Change)>,
    },
    Erase,
}

/// Whether a read shows that the customer is playing, which keeps their claims alive.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Usage {
    Active,
    Passive,
}

impl Change {
    pub(super) fn apply(
        &self,
        customer: &mut Customer,
        rules: &Rulebook,
        now: Time,
    ) -> Result<Applied, Problem> {
        if !customer.is_stored() && !self.needs_no_row(customer) {
            return Err(unknown_customer());
        }
        let state = &mut customer.state;
        match self {
            Self::Link(link) => return customer.link(link, rules, now),
            Self::Visit(visit) => return Ok(customer.visit(visit, rules, now)),
            Self::MarkPurchases(marks) => state.marks.add_purchases(marks.iter().cloned()),
            Self::Merge(merge) => return customer.merge(merge, rules, now),
            Self::Read { results, usage, .. } => {
                if *usage == Usage::Active && customer.needs_use_recorded(&rules.sharing, now) {
                    customer.used_at = now;
                }
                return Ok(customer.state.apply_results(results, rules, now));
            }
            Self::Recheck { results, began_at } => {
                state.attempted_at = Some(Moment(*began_at));
                return Ok(state.apply_results(results, rules, now));
            }
            Self::RenewKey { old, new } => {
                state.renew_key(*old, new, now);
                // The job is not done with this customer, so keep another job from starting at once.
                state.attempted_at = Some(Moment(now));
            }
            Self::Requery { changed } => {
                if let Some(record) = changed {
                    state.replace_record(record);
                }
                state.requery(now);
            }
            Self::Grant(notice) => return customer.take_notice(notice, rules, now),
            Self::Label(label) => state.label.clone_from(label),
            Self::LostKeys(kinds) => kinds.iter().for_each(|&kind| state.note_lost_key(kind)),
            // Merely dropping the slots would let this customer's own next read take them back.
            Self::FreeClaims => state.slots.values_mut().for_each(|it| it.is_freed = true),
            Self::GiveClaim(purchase_id) => {
                let name = purchase_name(purchase_id);
                if !purchase_names(customer.records()).any(|shown| shown == name) {
                    return Err(
                        Code::NotFound.because("None of this customer's keys shows this purchase.")
                    );
                }
                if !customer.needs_claims(&rules.sharing) {
                    return Ok(Applied::Needless);
                }
            }
            Self::RemoveAccount(account) => {
                state.account(account).ok_or_else(unknown_account)?;
                state.accounts.retain(|it| it.id != *account);
            }
            Self::Salvage { remains, grants } => {
                remains.put_into(state, now);
                for (made_at, change) in grants {
                    // A grant that fails is for an entitlement that the settings no longer have.
                    let _ = change.apply(customer, rules, *made_at);
                }
            }
            Self::Erase => *state = Default::default(),
        }
        Ok(Applied::Settled)
    }

    /// Whether this change can apply to `someone` who is not stored.
    fn needs_no_row(&self, someone: &Customer) -> bool {
        match self {
            Self::Erase => someone.is_known(),
            Self::Visit(visit) => visit.new_guest.as_ref() == Some(&someone.id),
            // No check by key could find a guest who was made in any other way.
            _ if someone.id.is_guest() => false,
            Self::Link(_) | Self::LostKeys(_) | Self::Merge(_) => true,
            // A deletion can overtake the first notice, and its version must then be kept.
            Self::Grant(notice) => notice.period.is_some() || notice.version.is_some(),
            _ => false,
        }
    }

    pub(super) fn pace(&self) -> Pace {
        match self {
            Self::Link(_) | Self::Visit(_) | Self::Read { .. } | Self::Recheck { .. } => {
                Pace::Limited
            }
            _ => Pace::AtOnce,
        }
    }

    /// When the operation began, if it has waited for the Store. Records that it has queried since count as fresh.
    pub(super) fn began_at(&self) -> Option<Time> {
        match self {
            Self::Link(link) => Some(link.as_of),
            Self::Visit(visit) => Some(visit.began_at),
            Self::Read { began_at, .. } | Self::Recheck { began_at, .. } => Some(*began_at),
            _ => None,
        }
    }

    /// The purchases whose claims this change may take over. An import has none: it says nothing of who is playing now.
    pub(super) fn linked_purchases(&self) -> BTreeSet<String> {
        match self {
            Self::Link(link) if link.origin != Origin::Import => {
                purchase_names(link.keys.iter().flat_map(|new| new.records())).collect()
            }
            _ => BTreeSet::new(),
        }
    }

    /// The keys that this change brings to the customer.
    pub fn new_keys(&self) -> Vec<&StoreKey> {
        match self {
            Self::Link(Link { keys, .. }) | Self::Visit(Visit { keys, .. }) => {
                keys.iter().map(|new| &new.key).collect()
            }
            Self::Merge(merge) => merge.keys.iter().collect(),
            Self::RenewKey { new, .. } => vec![new],
            Self::Salvage { remains, .. } => remains.keys.iter().collect(),
            _ => Vec::new(),
        }
    }
}

fn unknown_account() -> Problem {
    Code::NotFound.because(
        "This customer has no such Store account. GET /v1/customers/{id} lists each account_id.",
    )
}
