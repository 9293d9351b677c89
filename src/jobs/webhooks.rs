//! Delivering events, and trying again. Each receiver has a loop of its own, so a dead one delays no other.

use std::sync::Arc;
use std::time::Duration;

use parking_lot::Mutex;
use prometheus_client::metrics::counter::Counter;
use smol_str::SmolStr;
use tokio::task::JoinSet;

use super::delay::Delay;
use super::receiver::{CatchUp, Receiver};
use super::sender::{Refusal, Sender};
use super::step::{IDLE, has_panicked};
use crate::activity::Activity;
use crate::clock::Clock;
use crate::domain::problem::Problem;
use crate::storage::{self, Connection, Database, Delivery, Queue};
use crate::telemetry::metrics::Metrics;

const MOST_RUNNING: usize = 32;
const MOST_BROUGHT_FORWARD: u32 = 10_000;
/// The wait before each retry. A delivery is not retried by itself after the last.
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
    pub activity: Arc<Activity>,
    pub name: SmolStr,
    pub sender: Sender,
    pub database: Arc<Database>,
    pub clock: Clock,
    pub metrics: Arc<Metrics>,
    pub receiver: Mutex<Receiver>,
    pub delay: Mutex<Delay>,
}

impl Webhook {
    /// Leases as many due deliveries as `running` has room for, and starts them. Returns whether `running` is now full.
    pub async fn step(self: &Arc<Self>, running: &mut JoinSet<()>) -> Result<bool, Problem> {
        let turn = Arc::new(self.activity.turn().await);
        while running.try_join_next().is_some() {}
        let now = self.clock.now();
        let mut connection = self.database.write().await?;
        let state = connection.webhook_state(&self.name).await?;
        self.receiver.lock().note_resent(state.resends);
        let is_paused = self.receiver.lock().is_paused(self.clock.instant());
        if is_paused || state.is_stopped {
            return Ok(false);
        }
        let latest = *connection.event_numbers().await?.end();
        let last = self.delay.lock().release(latest, self.clock.instant());
        let room = MOST_RUNNING.saturating_sub(running.len()) as u32;
        for delivery in connection
            .lease_deliveries(&self.name, now, last, room)
            .await?
        {
            let (webhook, turn) = (Arc::clone(self), Arc::clone(&turn));
            // If the outcome cannot be recorded, the lease runs out and the delivery is sent again.
            running.spawn(async move {
                has_panicked("webhooks", &webhook.metrics, webhook.deliver(&delivery)).await;
                drop(turn);
            });
        }
        Ok(running.len() >= MOST_RUNNING)
    }

    /// Brings waiting retries forward. They come hours apart, so a receiver that is back would otherwise wait long for
    /// what it has missed.
    pub async fn catch_up(&self) -> Result<(), Problem> {
        let _turn = self.activity.turn().await;
        let now = self.clock.now();
        let next = self.receiver.lock().next_catch_up(self.clock.instant());
        let (tried_before, most) = match next {
            CatchUp::Nothing => return Ok(()),
            CatchUp::One => (now, 1),
            CatchUp::AllThatFailedBefore(ago) => (now - ago, MOST_BROUGHT_FORWARD),
        };
        let mut connection = self.database.write().await?;
        let count = connection
            .bring_deliveries_forward(&self.name, now, tried_before, most)
            .await?;
        if most > 1 && count < most.into() {
            self.receiver.lock().note_caught_up();
        }
        Ok(())
    }

    pub(super) async fn run(self: Arc<Self>) {
        let mut running = JoinSet::new();
        loop {
            if self.step(&mut running).await == Ok(true) {
                running.join_next().await;
            } else {
                // A failure has been logged.
                let _ = self.catch_up().await;
                self.activity.pause(IDLE).await;
            }
        }
    }

    /// This webhook's waiting deliveries. None is due while the receiver has asked for a pause, or has answered 410.
    pub(super) async fn queue(&self, connection: &mut Connection) -> storage::Result<Queue> {
        if connection.webhook_state(&self.name).await?.is_stopped {
            return Ok(Queue::default());
        }
        let now = self.clock.now();
        let mut queue = connection.delivery_queue(&self.name, now).await?;
        let pause = self.receiver.lock().pause_left(self.clock.instant());
        if !pause.is_zero() {
            queue.next = queue.next.map(|next| next.max(now + pause));
            queue.due = 0;
        }
        Ok(queue)
    }

    pub(super) fn attempts(&self, outcome: &str) -> Counter {
        let labels = [
            ("webhook", self.name.to_string()),
            ("outcome", outcome.into()),
        ];
        self.metrics.webhook_attempts.get_or_create(&labels).clone()
    }

    async fn deliver(&self, delivery: &Delivery) -> Result<(), Problem> {
        let sent = self.sender.send(&delivery.event_id, &delivery.body).await;
        let outcome = if sent.is_ok() { "delivered" } else { "failed" };
        self.attempts(outcome).inc();
        if let Err(refusal) = sent {
            return self.record_failure(delivery, refusal).await;
        }
        self.receiver.lock().note_success(self.clock.instant());
        let mut connection = self.database.write().await?;
        Ok(connection
            .delete_delivery(&self.name, &delivery.event_id)
            .await?)
    }

    async fn record_failure(&self, delivery: &Delivery, refusal: Refusal) -> Result<(), Problem> {
        let Refusal {
            cause,
            is_gone,
            pause,
        } = refusal;
        let webhook = &*self.name;
        let event_id = &delivery.event_id;
        let now = self.clock.now();
        self.receiver
            .lock()
            .note_failure(self.clock.instant(), pause);
        let mut connection = self.database.write().await?;
        if is_gone {
            tracing::error!(
                webhook,
                event_id,
                "the receiver answered 410; its events are kept, and wait for a resend"
            );
            connection.stop_webhook(webhook).await?;
            let cause = "HTTP 410: nothing more is sent to this webhook until a resend";
            return Ok(connection
                .fail_delivery(webhook, event_id, cause, now, None)
                .await?);
        }

        let wait = usize::try_from(delivery.attempts)
            .ok()
            .and_then(|failed| RETRY_AFTER.get(failed));
        // The wait is randomised, so that deliveries that failed together are not retried together.
        let next = wait.map(|wait| now + wait.mul_f64(0.9 + fastrand::f64() / 5.0).max(pause));
        tracing::warn!(
            webhook,
            event_id,
            cause,
            is_last_retry = next.is_none(),
            "a delivery failed"
        );
        Ok(connection
            .fail_delivery(webhook, event_id, &cause, now, next)
            .await?)
    }
}
