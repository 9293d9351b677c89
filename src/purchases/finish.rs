//! Repeating the consumes whose outcome nobody knows.

use std::sync::Arc;

use futures_util::future::join_all;

use super::Purchases;
use super::pending::FIRST_REPEAT_AFTER;
use crate::problem::Problem;
use crate::storage::PendingConsume;
use crate::time::HOUR;

pub const CONSUMES_AT_ONCE: usize = 32;

impl Purchases {
    /// Repeats some that are due, and says how many.
    pub async fn finish_pending_consumes(self: &Arc<Self>) -> Result<usize, Problem> {
        let now = self.clock.now();
        let mut connection = self.database.begin().await?;
        let most = CONSUMES_AT_ONCE.min(self.store.room_for_jobs());
        let due = connection.due_consumes(now, most as i64).await?;
        for consume in &due {
            // This is both its lease and its back-off.
            let wait = (now.since(consume.begun_at) / 2).clamp(FIRST_REPEAT_AFTER, HOUR);
            connection
                .set_consume_due(&consume.action_id, Some(now + wait))
                .await?;
        }
        connection.commit().await?;
        let count = due.len();
        // A failure has been logged, and leaves it due later.
        join_all(due.into_iter().map(|consume| self.finish_one(consume))).await;
        Ok(count)
    }

    async fn finish_one(self: &Arc<Self>, consume: PendingConsume) -> Result<(), Problem> {
        let customer = self.repository.load(&consume.customer_id.parse()?).await?;
        self.send_again(&customer, consume.action_id, consume.spending)
            .await?;
        Ok(())
    }
}
