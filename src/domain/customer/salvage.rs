//! Making a customer anew from what outlasts a damaged state.

use std::collections::BTreeSet;

use super::state::Mending;
use super::{Account, CustomerId, LinkedKey, Mark, Marks, State};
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
    pub former_ids: BTreeSet<CustomerId>,
    /// A guest's, from the search terms.
    pub marks: Vec<Mark>,
}

impl Salvage {
    /// The keys show nothing until the Store has been asked, and that also sorts out their accounts and claims.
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
