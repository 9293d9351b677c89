//! A customer's state as formats 1 to 3 have it: one flat list of keys, and two kinds of grant.

use std::collections::BTreeMap;

use serde::Deserialize;
use smol_str::SmolStr;

use crate::domain::customer::{Account, AccountId, Grant, GrantDetails, LinkedKey, State};

#[derive(Clone, Default, Deserialize)]
#[serde(default)]
pub struct EarlierState {
    /// The keys, oldest link first.
    pub keys: Vec<LabelledKey>,
    /// The unnamed grants, by entitlement.
    grants: BTreeMap<SmolStr, GrantDetails>,
    /// For each unnamed grant whose entitlement was renamed, all the entitlement names that it is stored under.
    grant_names: BTreeMap<SmolStr, Vec<SmolStr>>,
    named_grants: Vec<Grant>,
    #[serde(flatten)]
    pub rest: State,
}

#[derive(Clone, Deserialize)]
pub struct LabelledKey {
    /// The key's Store account. Empty in format 1.
    #[serde(default)]
    pub account: AccountId,
    #[serde(flatten)]
    pub key: LinkedKey,
}

impl From<EarlierState> for State {
    fn from(earlier: EarlierState) -> Self {
        let mut state = earlier.rest;
        for LabelledKey { account: id, key } in earlier.keys {
            let known = state.accounts.extract_if(.., |it| it.id == id).next();
            let mut keys = known.map(|it| it.keys).unwrap_or_default();
            keys.push(key);
            state.accounts.push(Account { id, keys });
        }

        for (entitlement, details) in earlier.grants {
            let other_names = earlier
                .grant_names
                .get(&entitlement)
                .cloned()
                .unwrap_or_default();
            let is_a_copy = |it: &&mut Grant| {
                it.details() == Some(&details)
                    && other_names
                        .iter()
                        .any(|name| it.entitlements.contains(name))
            };
            match state.grants.iter_mut().find(is_a_copy) {
                Some(grant) => _ = grant.entitlements.insert(entitlement),
                None => state.grants.push(Grant {
                    name: None,
                    entitlements: [entitlement].into(),
                    version: None,
                    changed_at: details.granted_at,
                    period: Some(details.into()),
                }),
            }
        }
        state.grants.extend(earlier.named_grants);
        state
    }
}
