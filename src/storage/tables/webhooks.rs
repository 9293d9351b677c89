//! What replicas share about each webhook.

use crate::storage::connection::args;
use crate::storage::{Connection, Result};

#[derive(Default)]
pub struct WebhookState {
    /// The receiver has answered 410, and nobody has asked for a resend since.
    pub is_stopped: bool,
    /// Rises with each resend, which is how other replicas learn to end a pause.
    pub resends: i64,
}

impl Connection {
    pub async fn webhook_state(&mut self, webhook: &str) -> Result<WebhookState> {
        let sql = "SELECT is_stopped, resends FROM webhooks WHERE name = $1";
        let (is_stopped, resends): (i64, i64) = self.row_or_default(sql, args![webhook]).await?;
        let is_stopped = is_stopped == 1;
        Ok(WebhookState {
            is_stopped,
            resends,
        })
    }

    pub async fn stop_webhook(&mut self, webhook: &str) -> Result<()> {
        let sql = "INSERT INTO webhooks (name, is_stopped, resends) VALUES ($1, 1, 0)
                   ON CONFLICT (name) DO UPDATE SET is_stopped = 1";
        self.execute(sql, args![webhook]).await
    }

    /// Restarts a stopped webhook, and ends any pause that the receiver has asked for.
    pub async fn start_webhook(&mut self, webhook: &str) -> Result<()> {
        let sql = "INSERT INTO webhooks (name, is_stopped, resends) VALUES ($1, 0, 1)
                   ON CONFLICT (name) DO UPDATE SET is_stopped = 0, resends = webhooks.resends + 1";
        self.execute(sql, args![webhook]).await
    }
}
