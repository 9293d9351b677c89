//! Repairing a customer whose row is damaged. Whatever is about to change the customer does this first.
//!
//! Reads and jobs do not repair: they fail for that one customer, and name them in the log.

use secrecy::ExposeSecret;

use super::actor::recorded_change;
use super::{CustomerId, Repository};
use crate::domain::customer::{Change, Customer, Salvage, hash_in_hex};
use crate::domain::store_key::StoreKey;
use crate::storage::{self, Action, Connection, Damaged, retrying};

impl Repository {
    /// Like [`Self::find`], but a damaged customer is repaired.
    pub async fn find_to_change(&self, id: &CustomerId) -> storage::Result<Customer> {
        let loaded = self.find_on(&mut self.connect().await?, id).await?;
        self.mended(loaded).await
    }

    pub(super) async fn mended(
        &self,
        loaded: Result<Customer, Damaged>,
    ) -> storage::Result<Customer> {
        match loaded {
            Ok(customer) => Ok(customer),
            // Boxed, so that the usual change does not carry this large future.
            Err(damaged) => Box::pin(retrying(|| self.salvage(&damaged, &[]))).await,
        }
    }

    /// Repairs a damaged customer who must give up some claims. `stand_in` has the claims that they lose.
    pub(super) async fn mend_loser(&self, stand_in: &Customer) -> storage::Result<()> {
        let lost: Vec<_> = stand_in.state.slots.keys().map(String::as_str).collect();
        let loaded = self
            .find_on(&mut self.connect().await?, &stand_in.id)
            .await?;
        if let Err(damaged) = loaded {
            Box::pin(self.salvage(&damaged, &lost)).await?;
        }
        Ok(())
    }

    /// Rebuilds a damaged customer from what is left of them. They keep their claims, except on the purchases in
    /// `lost`.
    async fn salvage(&self, damaged: &Damaged, lost: &[&str]) -> storage::Result<Customer> {
        let id = &self.connect().await?.current_id(&damaged.id).await?;
        let leftovers = self.connect().await?.leftovers_of(id).await?;
        let mut transaction = self.begin().await?;
        let connection = &mut transaction.connection;
        let locked = connection.lock_customer(id).await?;
        if let Ok(mended_meanwhile) = self.find_on(connection, id).await? {
            return Ok(mended_meanwhile);
        }
        let locked = locked.ok_or(storage::Error::Contended)?;
        let used_at = damaged.used_at.unwrap_or(self.storage.clock.now());
        connection
            .reset_customer(&locked, used_at, &leftovers)
            .await?;
        let actions = connection.actions_on_grants(id.as_str()).await?;
        let mut claims = leftovers.claims();
        for purchase in lost {
            claims.remove(&hash_in_hex(purchase));
        }
        let with_time = |action: &Action| Some((action.at, recorded_change(action)?));
        let remains = Salvage {
            label: leftovers.label(),
            keys: self.sealed_keys_of(connection, id).await?,
            may_have_linked: damaged.may_have_linked,
            claims,
            former_ids: connection.former_ids_of(id).await?,
            marks: leftovers.marks(),
        };
        let grants = actions.iter().filter_map(with_time).collect();
        let salvage = Change::Salvage { remains, grants };
        let mended = self
            .change_within(&mut transaction, &locked, &salvage, None)
            .await?;
        transaction.commit().await?;
        tracing::warn!(
            customer = id.as_str(),
            "this customer's damaged row is made anew from their keys and grants"
        );
        Ok(mended.ok_or_else(|| damaged.clone())?)
    }

    async fn sealed_keys_of(
        &self,
        connection: &mut Connection,
        id: &CustomerId,
    ) -> storage::Result<Vec<StoreKey>> {
        let sealed = self
            .find_on(connection, id)
            .await?
            .ok()
            .and_then(|it| it.sealed_keys);
        let Some(sealed) = sealed else {
            return Ok(Vec::new());
        };
        let keys = self.vault().open_keys(id.as_str(), &sealed)?;
        Ok(keys
            .iter()
            .flat_map(|key| StoreKey::parse(key.expose_secret()))
            .collect())
    }
}
