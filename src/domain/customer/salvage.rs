//! Making a customer anew from what outlasts a damaged state.

use std::collections::BTreeSet;

use super::state::Mending;
use super::{Account, LinkedKey, State};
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
}

impl Salvage {
    /// The keys show nothing until the Store has been asked, and that also sorts out their accounts and claims.
    pub(super) fn put_into(&self, state: &mut State, now: Time) {
        state.mended = Some(Box::new(Mending {
            at: Moment(now),
            claims: self.claims.clone(),
        }));
        state.label.clone_from(&self.label);
        for key in &self.keys {
            state
                .accounts
                .push(Account::of(LinkedKey::new(key, now), now));
        }
        for kind in KeyKind::ALL.into_iter().filter(|_| self.may_have_linked) {
            state.note_lost_key(kind);
        }
    }
}
