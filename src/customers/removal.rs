//! What an admin takes from a customer: their claims, or everything.

use super::{Actor, CustomerId, Customers, Transaction};
use crate::events::EventDetail;
use crate::problem::Problem;
use crate::storage::{ActionName, retrying};

impl Customers {
    /// The claims go to whoever else is next linked or read. Merely dropping them would let this customer's own next
    /// read take them back.
    pub async fn free_claims(&self, id: &CustomerId, actor: &Actor) -> Result<(), Problem> {
        retrying(|| async {
            let mut transaction = Transaction::begin(&self.repository).await?;
            transaction.lock(id).await?;
            transaction.connection().free_claims(id.as_str()).await?;
            actor
                .record(&mut transaction, id, ActionName::FreeClaims, "")
                .await?;
            transaction.commit().await
        })
        .await?;
        Ok(())
    }

    pub async fn erase(&self, id: &CustomerId, actor: &Actor) -> Result<(), Problem> {
        let customer = self.repository.load(id).await?;
        let digests: Vec<_> = customer.state.keys.iter().map(|key| key.digest).collect();
        // Only to clear this replica's memory, so keys that do not open must not stop the erasure.
        let keys = self
            .repository
            .unseal_keys(id, &digests)
            .await
            .unwrap_or_default();

        retrying(|| async {
            let mut transaction = Transaction::begin(&self.repository).await?;
            transaction.lock(id).await?;
            transaction
                .connection()
                .delete_customer(id.as_str())
                .await?;
            actor
                .record(&mut transaction, id, ActionName::Erase, "")
                .await?;
            transaction.raise(Some(id), EventDetail::Erased {});
            transaction.commit().await
        })
        .await?;

        for key in &keys {
            self.checker.forget(key);
        }
        Ok(())
    }
}
