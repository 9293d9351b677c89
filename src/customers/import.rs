//! Linking keys that a studio has stored, perhaps weeks ago, while the player may have linked newer ones.

use super::model::Origin;
use super::{CustomerId, Customers};
use crate::checker::{CheckOptions, Reload};
use crate::problem::Problem;
use crate::store_key::StoreKey;

/// The other kind of key, for one that comes alone.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Sibling {
    None,
    /// There was one, and it could not be used. What needs it must not read as owning nothing.
    Lost,
}

impl Customers {
    /// Stores all of `keys` or none. Unlike a link, it has the Store accept those that no entitlement needs too.
    pub async fn import_keys(
        &self,
        id: &CustomerId,
        keys: &[StoreKey],
        sibling: Sibling,
    ) -> Result<(), Problem> {
        let mut written = Vec::new();
        for key in keys {
            written.push(self.accepted_form(key).await?);
        }
        if sibling == Sibling::Lost && !self.has_other_kind(id, keys).await? {
            written.push(String::new());
        }
        let options = CheckOptions::new(&self.settings.rules.entitlements, Reload::WhenOld);
        self.query_and_store(id, &written, options, Origin::Import)
            .await?;
        Ok(())
    }

    /// The link queries a key that is needed. For any other, a renewal is the Store's word.
    async fn accepted_form(&self, key: &StoreKey) -> Result<String, Problem> {
        if self.settings.rules.uses(key.kind.source()) {
            return Ok(key.expose().to_owned());
        }
        let renewed = self
            .store
            .renew(key)
            .await
            .map_err(|failure| failure.problem())?;
        Ok(renewed.expose().to_owned())
    }

    async fn has_other_kind(&self, id: &CustomerId, keys: &[StoreKey]) -> Result<bool, Problem> {
        let customer = self.repository.find(id).await?;
        let mut stored = customer.iter().flat_map(|customer| &customer.state.keys);
        Ok(stored.any(|old| keys.iter().all(|new| new.kind != old.kind)))
    }
}
