//! A test event for each webhook. It is signed like any other, but never stored, numbered or sent again.

use serde_json::json;

use super::steps::Steps;
use crate::jobs::Sender;
use crate::settings::{Name, Settings, Webhook};
use crate::time::Time;

pub async fn send_test_events(steps: &mut Steps, settings: &Settings, now: Time) {
    if settings.webhooks.is_empty() {
        steps.warn("webhooks", "the settings have none");
    }
    for (Name(name), webhook) in &settings.webhooks {
        let step = format!("webhook {name}");
        match send(webhook, now).await {
            Ok(()) => steps.pass(&step, "it took a webhook.test event"),
            Err(cause) => steps.fail(
                &step,
                format!("{cause:#}. Check its url, that the receiver runs, and that it has one of the secrets"),
            ),
        }
    }
}

async fn send(webhook: &Webhook, now: Time) -> anyhow::Result<()> {
    let id = format!("evt_{}", uuid::Uuid::new_v4().simple());
    let data = json!({ "customer_id": null, "version": 0 });
    let event = json!({ "id": id, "type": "webhook.test", "timestamp": now, "data": data });
    let sent = Sender::new(webhook)?
        .send(&id, &event.to_string(), now)
        .await;
    sent.map_err(|refusal| anyhow::Error::msg(refusal.cause))
}
