//! Making a customer anew from what outlasts a damaged state.

use super::{AccountId, Change, Customer, LinkedKey, ModelSettings, Role};
use crate::domain::store_key::StoreKey;
use crate::domain::time::{Moment, Time};

pub struct Salvage {
    /// From the search terms, and so in lower case.
    pub label: Option<String>,
    /// They are sealed apart from the state. The oldest comes first.
    pub keys: Vec<StoreKey>,
    /// Every change to their grants that is in the record of actions, oldest first.
    pub grants: Vec<Change>,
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
        customer.state.salvaged_at = Some(Moment(now));
        customer.state.label.clone_from(&self.label);
        for key in &self.keys {
            let account = AccountId::new(key.digest, now);
            customer.state.keys.push(LinkedKey::new(key, account, now));
        }
        for change in &self.grants {
            // One that fails is of an entitlement that the settings no longer have.
            let _ = change.apply(customer, settings, role, now);
        }
    }
}
