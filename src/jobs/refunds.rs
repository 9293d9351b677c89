//! Reading the Clawback queue. The queue hides a message from other replicas while one has it.

use std::sync::Arc;
use std::time::Duration;

use super::step::Next;
use crate::metrics::Metrics;
use crate::microsoft::{MESSAGES_PER_BATCH, Message, Store};
use crate::problem::Problem;
use crate::purchases::Purchases;
use crate::text;

pub struct Refunds {
    pub purchases: Arc<Purchases>,
    pub store: Arc<Store>,
    pub metrics: Arc<Metrics>,
    pub poll: Duration,
}

impl Refunds {
    pub async fn step(self: Arc<Self>) -> Result<Next, Problem> {
        let messages = self
            .store
            .receive_refunds()
            .await
            .map_err(|failure| failure.problem())?;
        let mut next = if messages.len() == MESSAGES_PER_BATCH {
            Next::Continue
        } else {
            Next::Wait
        };
        for message in &messages {
            let outcome = self.handle(message).await.unwrap_or_else(|_| {
                next = Next::Wait;
                "failed"
            });
            self.metrics
                .refund_messages
                .get_or_create(&[("outcome", outcome)])
                .inc();
        }
        Ok(next)
    }

    /// A message that is not deleted is hidden for a while, so it holds up no other.
    async fn handle(&self, message: &Message) -> Result<&'static str, Problem> {
        let Some(refund) = message.refund() else {
            let message_id = text::excerpt(&message.message_id, 64);
            tracing::warn!(
                message_id,
                "a message in the Clawback queue cannot be read, and is left there"
            );
            return Ok("unreadable");
        };
        if !self.store.is_ours(&refund) {
            return Ok("other_sandbox");
        }
        let is_new = self.purchases.note_refund(&refund).await?;
        self.store
            .delete_refund(message)
            .await
            .map_err(|failure| failure.problem())?;
        Ok(if is_new { "new" } else { "duplicate" })
    }
}
