//! Making a customer anew from what outlasts a damaged state.

use std::collections::BTreeSet;

use super::state::Mending;
use super::{AccountId, Change, Customer, LinkedKey, ModelSettings, Role};
use crate::domain::store_key::{KeyKind, StoreKey};
use crate::domain::time::{Moment, Time};

pub struct Salvage {
    /// From the search terms, and so in lower case.
    pub label: Option<String>,
    /// They are sealed apart from the state. The oldest comes first.
    pub keys: Vec<StoreKey>,
    /// If so, a kind of key that is not there may be lost, or may have been sent empty.
    pub may_have_linked: bool,
    /// As in [`Mending`].
    pub claims: BTreeSet<String>,
    /// Every change to their grants that is in the record of actions, with its time, oldest first.
    pub grants: Vec<(Time, Change)>,
}

impl Salvage {
    /// The keys show nothing until the Store has been asked, and that also sorts out their accounts and claims.
    pub(super) fn apply(
        &self,
        customer: &mut Customer,
        settings: &ModelSettings,
        role: &Role,
        now: Time,
    ) {
        let state = &mut customer.state;
        state.mended = Some(Box::new(Mending {
            at: Moment(now),
            claims: self.claims.clone(),
        }));
        state.label.clone_from(&self.label);
        for key in &self.keys {
            let account = AccountId::new(key.digest, now);
            state.keys.push(LinkedKey::new(key, account, now));
        }
        for kind in KeyKind::ALL.into_iter().filter(|_| self.may_have_linked) {
            state.note_lost_key(kind);
        }
        for (made_at, change) in &self.grants {
            // One that fails is of an entitlement that the settings no longer have.
            let _ = change.apply(customer, settings, role, *made_at);
        }
    }
}
