//! The configured webhooks: their health and the resending of deliveries, for both the API and the console.

use serde::Serialize;
use smol_str::SmolStr;
use utoipa::ToSchema;

use crate::customers::Actor;
use crate::domain::problem::{Code, Problem};
use crate::domain::time::Time;
use crate::storage::{ActionName, ActionOutcome, Database, DeliveryCounts};
use crate::text;

pub struct WebhookNames(pub Vec<SmolStr>);

impl WebhookNames {
    pub async fn health(&self, database: &Database) -> Result<Vec<WebhookHealth>, Problem> {
        let mut connection = database.read().await?;
        let mut all = Vec::new();
        for name in &self.0 {
            let counts = connection.delivery_counts(name).await?;
            all.push(WebhookHealth {
                name: name.to_string(),
                stopped: connection.webhook_state(name).await?.is_stopped,
                counts,
            });
        }
        Ok(all)
    }

    /// Queues failed deliveries again: that of `event_id`, or else up to 10,000. Returns how many.
    pub async fn resend(
        &self,
        database: &Database,
        name: &str,
        event_id: Option<&str>,
        actor: &Actor,
        now: Time,
    ) -> Result<u64, Problem> {
        self.require(name)?;
        let event_id = event_id.map(|id| text::excerpt(id, 64));
        let mut connection = database.begin().await?;
        let resent = connection
            .resend_deliveries(name, event_id.as_deref(), now)
            .await?;
        let starts_it = event_id.is_none() && connection.webhook_state(name).await?.is_stopped;
        if resent > 0 || starts_it {
            connection.start_webhook(name).await?;
            let detail = match &event_id {
                Some(event_id) => format!("{resent} to {name}: {event_id}"),
                None => format!("{resent} to {name}"),
            };
            let action = actor.action(ActionName::Resend, detail, ActionOutcome::Done, now);
            connection.add_action_once("", &action).await?;
        }
        connection.commit().await?;
        Ok(resent)
    }

    pub fn require(&self, name: &str) -> Result<(), Problem> {
        let unknown = || {
            Code::NotFound.because("No webhook has this name. Use that of a [webhooks.NAME] table.")
        };
        self.0
            .iter()
            .find(|known| *known == name)
            .map(drop)
            .ok_or_else(unknown)
    }
}

#[derive(Serialize, ToSchema)]
pub struct WebhookHealth {
    pub name: String,
    /// Whether the receiver has answered 410. If so, nothing is sent to it until a resend.
    pub stopped: bool,
    #[serde(flatten)]
    pub counts: DeliveryCounts,
}
