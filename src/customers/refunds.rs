//! A refund is a cue to ask the Store again, and never the verdict: the user may keep what was refunded.

use super::claims::purchase_name;
use super::events::Happening;
use super::ledger::Ledger;
use super::{CustomerId, Customers};
use crate::microsoft::Refund;
use crate::problem::Problem;
use crate::storage::retrying;
use crate::time::Moment;

impl Customers {
    /// Raises the events, and makes the customers due. False if this refund has been seen before.
    pub async fn note_refund(&self, refund: &Refund) -> Result<bool, Problem> {
        let transaction = || async {
            let mut ledger = Ledger::begin(self, self.now()).await?;
            if !ledger
                .session
                .add_refund(&refund.refund_id, ledger.now)
                .await?
            {
                return Ok(false);
            }
            let mut ids = Vec::new();
            for purchase in refund.purchase_ids() {
                ids.extend(
                    ledger
                        .session
                        .customers_showing(&purchase_name(&purchase))
                        .await?,
                );
            }
            ids.sort();
            ids.dedup();
            for id in ids {
                let id: CustomerId = id.parse()?;
                let Some(mut locked) = ledger.try_lock(&id).await? else {
                    continue;
                };
                locked.customer.state.cued_at = Some(Moment(ledger.now));
                ledger
                    .happenings
                    .push((Some(id), Happening::Refunded(refund.clone())));
                ledger.settle(locked).await?;
            }
            if ledger.happenings.is_empty() {
                ledger
                    .happenings
                    .push((None, Happening::Refunded(refund.clone())));
            }
            ledger.commit().await.map(|()| true)
        };
        Ok(retrying(transaction).await?)
    }
}
