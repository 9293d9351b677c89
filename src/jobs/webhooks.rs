//! Delivering events by the Standard Webhooks specification. Each receiver has a loop of its own, so a dead one
//! delays no other.

use std::sync::Arc;
use std::time::Duration;

use aws_lc_rs::hmac;
use base64::Engine;
use base64::prelude::BASE64_STANDARD;
use reqwest::header::CONTENT_TYPE;
use secrecy::ExposeSecret;
use smol_str::SmolStr;
use tokio::task::JoinSet;
use tokio::time::sleep;

use super::step::IDLE;
use crate::clock::Clock;
use crate::metrics::Metrics;
use crate::problem::Problem;
use crate::storage::{Database, Delivery};
use crate::{outbound, settings};

const MOST_RUNNING: usize = 32;
/// Within the lease, with time left to record the outcome.
const TIMEOUT: Duration = Duration::from_secs(15);
const RETRY_AFTER: [Duration; 9] = {
    use Duration as D;
    [
        D::from_secs(5),
        D::from_mins(5),
        D::from_mins(30),
        D::from_hours(2),
        D::from_hours(5),
        D::from_hours(10),
        D::from_hours(14),
        D::from_hours(20),
        D::from_hours(24),
    ]
};

pub struct Webhook {
    pub name: SmolStr,
    pub settings: settings::Webhook,
    pub http: reqwest::Client,
    pub database: Arc<Database>,
    pub clock: Clock,
    pub metrics: Arc<Metrics>,
}

impl Webhook {
    /// Leases as many due deliveries as `running` has room for, and starts them. Says whether it is now full.
    pub async fn step(self: &Arc<Self>, running: &mut JoinSet<()>) -> Result<bool, Problem> {
        while running.try_join_next().is_some() {}
        let room = MOST_RUNNING.saturating_sub(running.len()) as u32;
        for delivery in self
            .database
            .write()
            .await?
            .lease_deliveries(&self.name, self.clock.now(), room)
            .await?
        {
            let webhook = Arc::clone(self);
            // If the outcome cannot be recorded, the lease runs out and it is sent again.
            running.spawn(async move { webhook.deliver(&delivery).await.unwrap_or_default() });
        }
        Ok(running.len() >= MOST_RUNNING)
    }

    pub(super) async fn run(self: Arc<Self>) {
        let mut running = JoinSet::new();
        loop {
            if self.step(&mut running).await == Ok(true) {
                running.join_next().await;
            } else {
                sleep(IDLE).await;
            }
        }
    }

    async fn deliver(&self, delivery: &Delivery) -> Result<(), Problem> {
        let sent = self.send(delivery).await;
        let outcome = if sent.is_ok() { "delivered" } else { "failed" };
        self.metrics
            .webhook_attempts
            .get_or_create(&[
                ("webhook", self.name.to_string()),
                ("outcome", outcome.into()),
            ])
            .inc();
        let mut connection = self.database.write().await?;
        let event_id = &delivery.event_id;
        let Err(cause) = sent else {
            return Ok(connection.delete_delivery(&self.name, event_id).await?);
        };

        let now = self.clock.now();
        let wait = usize::try_from(delivery.attempts)
            .ok()
            .and_then(|failed| RETRY_AFTER.get(failed));
        // Spread out, so that a receiver that comes back is not met by all that it missed at once.
        let next = wait.map(|wait| now + wait.mul_f64(0.9 + fastrand::f64() / 5.0));
        tracing::warn!(
            webhook = &*self.name,
            event_id,
            cause,
            gave_up = next.is_none(),
            "a delivery failed"
        );
        Ok(connection
            .fail_delivery(&self.name, event_id, &cause, now, next)
            .await?)
    }

    async fn send(&self, Delivery { event_id, body, .. }: &Delivery) -> Result<(), String> {
        let timestamp = self.clock.now().seconds();
        let signed = format!("{event_id}.{timestamp}.{body}");
        let sign = |secret: &settings::WebhookSecret| {
            let tag = hmac::sign(
                &hmac::Key::new(hmac::HMAC_SHA256, secret.0.expose_secret()),
                signed.as_bytes(),
            );
            format!("v1,{}", BASE64_STANDARD.encode(tag))
        };
        let request = (self.http.post(self.settings.url.clone()).timeout(TIMEOUT))
            .header(CONTENT_TYPE, "application/json")
            .header("webhook-id", event_id)
            .header("webhook-timestamp", timestamp)
            .header(
                "webhook-signature",
                self.settings
                    .secrets
                    .iter()
                    .map(sign)
                    .collect::<Vec<_>>()
                    .join(" "),
            );
        let response = request
            .body(body.clone())
            .send()
            .await
            .map_err(outbound::cause)?;
        let status = response.status();
        // Read, so that the connection can be used again. The status alone decides.
        let _ = outbound::read_body(response, 16 * 1024).await;
        if status.is_success() {
            Ok(())
        } else {
            Err(format!("HTTP {}", status.as_u16()))
        }
    }
}
