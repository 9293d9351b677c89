//! Recovering the Store accounts of a state that was last written in format 1, which had no accounts.
//!
//! Format 2 kept a copy of the accounts in the column `links`. For a key that is not in it, the account is derived.

use serde::Deserialize;

use crate::domain::customer::{AccountId, LinkedKey, MissingKey, State};
use crate::domain::store_key::KeyKind;
use crate::domain::time::Moment;
use crate::storage::format::earlier::{EarlierState, LabelledKey};

/// The contents of the column `links`.
#[derive(Default, Deserialize)]
#[serde(default)]
struct Notes {
    keys: Vec<KeyNote>,
    missing_keys: Vec<MissingKey>,
}

#[derive(Deserialize)]
struct KeyNote {
    kind: KeyKind,
    linked_at: Moment,
    account: AccountId,
    relinked_at: Option<Moment>,
    used_until: Option<Moment>,
}

impl KeyNote {
    fn is_of(&self, key: &LinkedKey) -> bool {
        self.kind == key.kind && self.linked_at == key.linked_at
    }
}

impl Notes {
    /// Whether `state` has had no key of this kind linked since these notes were made.
    fn are_current_for(&self, kind: KeyKind, state: &EarlierState) -> bool {
        let last_note = self.keys.iter().rfind(|note| note.kind == kind);
        let last = state.keys.iter().rfind(|it| it.key.kind == kind);
        last.is_none_or(|last| last_note.is_some_and(|note| note.is_of(&last.key)))
    }
}

pub(super) fn parse_state(state: &[u8], links: Option<&[u8]>) -> serde_json::Result<State> {
    let stored: EarlierState = serde_json::from_slice(state)?;
    if stored.keys.iter().all(|key| !key.account.0.is_empty()) {
        return Ok(stored.into());
    }
    let notes: Notes = serde_json::from_slice(links.unwrap_or(b"{}")).unwrap_or_default();
    let mut state = stored.clone();
    for (index, LabelledKey { account, key }) in state.keys.iter_mut().enumerate() {
        match notes.keys.iter().find(|note| note.is_of(key)) {
            Some(note) => {
                *account = note.account.clone();
                key.relinked_at = note.relinked_at;
                key.used_until = note.used_until;
            }
            None => *account = account_by_link(&stored, key),
        }
        let mut later_keys = stored.keys.iter().skip(index + 1).map(|it| &it.key);
        match later_keys.find(|next| next.kind == key.kind) {
            // The key may have been in use until the next key of its kind was linked.
            Some(next) => key.used_until = key.used_until.or(Some(next.linked_at)),
            None if notes.are_current_for(key.kind, &stored) => {}
            None => key.used_until = None,
        }
    }
    let mut state = State::from(state);
    state.missing_keys.clone_from(&notes.missing_keys);
    state
        .missing_keys
        .retain(|missing| notes.are_current_for(missing.kind, &stored));
    state.merge_accounts();
    Ok(state)
}

/// Derives an account id that is the same for all keys that were linked together.
fn account_by_link(state: &EarlierState, key: &LinkedKey) -> AccountId {
    let first = state
        .keys
        .iter()
        .map(|it| &it.key)
        .find(|it| it.linked_at == key.linked_at);
    AccountId::new(first.unwrap_or(key).digest, key.linked_at.0)
}
