//! One signed request to a receiver, by the Standard Webhooks specification.

use std::time::Duration;

use anyhow::Context;
use aws_lc_rs::hmac;
use base64::Engine;
use base64::prelude::BASE64_STANDARD;
use reqwest::header::CONTENT_TYPE;
use secrecy::ExposeSecret;

use crate::clock::Clock;
use crate::net::outbound;
use crate::settings;

/// The pause for a receiver that is overloaded, and does not say for how long.
const USUAL_PAUSE: Duration = Duration::from_secs(5);
/// A request's timeout. It is shorter than the delivery's lease, which leaves time to record the outcome.
const TIMEOUT: Duration = Duration::from_secs(15);

pub struct Sender {
    settings: settings::Webhook,
    http: reqwest::Client,
    clock: Clock,
}

/// Why a receiver did not take a delivery.
pub struct Refusal {
    pub cause: String,
    /// Whether the receiver answered 410, and so wants no more events.
    pub is_gone: bool,
    /// How long to send the receiver nothing.
    pub pause: Duration,
}

impl Sender {
    pub fn new(settings: &settings::Webhook, clock: Clock) -> anyhow::Result<Self> {
        Ok(Self {
            settings: settings.clone(),
            http: outbound::client([&settings.url]).context(outbound::NO_HTTPS)?,
            clock,
        })
    }

    pub async fn send(&self, event_id: &str, body: &str) -> Result<(), Refusal> {
        let timestamp = self.clock.now().seconds();
        let request = self
            .http
            .post(self.settings.url.clone())
            .timeout(TIMEOUT)
            .headers(self.settings.headers.clone())
            .header(CONTENT_TYPE, "application/json")
            .header("webhook-id", event_id)
            .header("webhook-timestamp", timestamp)
            .header(
                "webhook-signature",
                self.sign(&format!("{event_id}.{timestamp}.{body}")),
            )
            .body(body.to_owned());
        let response = request.send().await.map_err(|error| Refusal {
            cause: outbound::cause(error),
            is_gone: false,
            pause: Duration::ZERO,
        })?;
        let status = response.status().as_u16();
        let asked_for = outbound::retry_after(response.headers(), self.clock.now());
        // The body is read only so that the connection can be used again. The status alone decides.
        let _ = outbound::read_body(response, 16 * 1024).await;

        let pause = match status {
            200..300 => return Ok(()),
            429 | 502 | 504 => asked_for.unwrap_or(USUAL_PAUSE),
            _ => asked_for.unwrap_or_default(),
        };
        Err(Refusal {
            cause: format!("HTTP {status}"),
            is_gone: status == 410,
            pause,
        })
    }

    fn sign(&self, content: &str) -> String {
        let mut signatures = Vec::new();
        for secret in &self.settings.secrets {
            let key = hmac::Key::new(hmac::HMAC_SHA256, secret.0.expose_secret());
            let tag = hmac::sign(&key, content.as_bytes());
            signatures.push(format!("v1,{}", BASE64_STANDARD.encode(tag)));
        }
        signatures.join(" ")
    }
}
