//! A refund is a reason to ask the Store again, and never the verdict: the user may keep what was refunded.

use std::collections::BTreeSet;

use super::Purchases;
use crate::customers::model::purchase_name;
use crate::customers::{CustomerId, Transaction};
use crate::events::{EventDetail, Refund};
use crate::problem::Problem;
use crate::storage::{self, Connection, retrying};

impl Purchases {
    /// Raises the events, and makes the customers due. False if this refund has been seen before.
    pub async fn note_refund(&self, refund: &Refund) -> Result<bool, Problem> {
        Ok(retrying(|| self.try_note_refund(refund)).await?)
    }

    async fn try_note_refund(&self, refund: &Refund) -> storage::Result<bool> {
        let mut transaction = Transaction::begin(&self.repository).await?;
        let now = transaction.now();
        if !transaction
            .connection()
            .add_refund(&refund.refund_id, now)
            .await?
        {
            return Ok(false);
        }
        let mut is_matched = false;
        for id in customers_showing(transaction.connection(), refund).await? {
            let Some(mut locked) = transaction.try_lock(&id).await? else {
                continue;
            };
            is_matched = true;
            locked.customer.state.requery(transaction.now());
            transaction.raise(Some(&id), EventDetail::Refunded(refund.clone()));
            transaction.save(locked).await?;
        }
        if !is_matched {
            transaction.raise(None, EventDetail::Refunded(refund.clone()));
        }
        transaction.commit().await?;
        Ok(true)
    }
}

async fn customers_showing(
    connection: &mut Connection,
    refund: &Refund,
) -> storage::Result<BTreeSet<CustomerId>> {
    let mut customers = BTreeSet::new();
    for purchase_id in refund.purchase_ids() {
        for id in connection
            .customers_showing(&purchase_name(&purchase_id))
            .await?
        {
            customers.insert(id.parse()?);
        }
    }
    Ok(customers)
}
