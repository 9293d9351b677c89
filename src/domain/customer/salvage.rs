//! Repairs a customer whose state is damaged, from what is stored outside it.

use std::collections::BTreeSet;

use super::state::Mending;
use super::{Account, CustomerId, LinkedKey, Mark, Marks, State};
use crate::domain::store_key::{KeyKind, StoreKey};
use crate::domain::time::{Moment, Time};

pub struct Salvage {
    /// The label, recovered from the search terms and so in lower case.
    pub label: Option<String>,
    /// The customer's keys, oldest first. They survive because they are sealed apart from the state.
    pub keys: Vec<StoreKey>,
    /// Whether the customer may have linked keys. If so, a kind that `keys` lacks may have been lost, or sent empty.
    pub may_have_linked: bool,
    /// The hashes of the purchases that the customer had claimed, as in [`Mending`].
    pub claims: BTreeSet<String>,
    pub former_ids: BTreeSet<CustomerId>,
    /// A guest's marks, recovered from the search terms.
    pub marks: Vec<Mark>,
}

impl Salvage {
    /// Fills an empty `state`.
    /// The keys have no records until the Store has been asked, which also sorts out their accounts and claims.
    pub(super) fn put_into(&self, state: &mut State, now: Time) {
        state.mended = Some(Box::new(Mending {
            at: Moment(now),
            claims: self.claims.clone(),
        }));
        state.label.clone_from(&self.label);
        state.former_ids.clone_from(&self.former_ids);
        state.marks = Marks::restored(&self.marks);
        for key in &self.keys {
            let key = LinkedKey::new(key, now);
            match state.marks.is_empty() {
                true => state.accounts.push(Account::of(key, now)),
                false => state.set_only_key(key, now),
            }
        }
        for kind in KeyKind::ALL.into_iter().filter(|_| self.may_have_linked) {
            state.note_lost_key(kind);
        }
    }
}
