//! Retention, re-sealing after a change of encryption key, and the backlog's gauges.

use std::sync::Arc;
use std::time::Duration;

use smol_str::SmolStr;

use super::step::Next;
use crate::clock::Clock;
use crate::domain::time::{DAY, Time};
use crate::storage::{self, Backlog, Database};
use crate::telemetry::metrics::Metrics;

const FAILED_LINKS_KEPT_FOR: Duration = DAY.saturating_mul(7);
const MOST_FAILED_LINKS: i64 = 100_000;
/// How long the hashes for grants' versions and erased ids are kept. It is far longer than anyone goes on resending a
/// notice or a file.
const HASHES_KEPT_FOR: Duration = DAY.saturating_mul(730);

pub struct Housekeeping {
    pub database: Arc<Database>,
    pub clock: Clock,
    pub metrics: Arc<Metrics>,
    pub retention: Duration,
    pub consume_retention: Duration,
    pub webhooks: Vec<SmolStr>,
}

impl Housekeeping {
    pub async fn apply_retention(self: Arc<Self>) -> storage::Result<Next> {
        let now = self.clock.now();
        let mut connection = self.database.begin().await?;
        connection.prune_writes().await?;
        let pruned = connection.prune_events(now - self.retention).await?;
        connection.commit().await?;
        if self.database.reseal_some().await? > 0 || pruned {
            return Ok(Next::Continue);
        }
        let mut connection = self.database.begin().await?;
        // The keys held for unsettled consumes have expired after 30 days.
        connection.prune_held_keys(now - 30 * DAY).await?;
        let pruned = connection
            .prune_consumes(now - self.consume_retention)
            .await?;
        connection.commit().await?;
        if pruned {
            return Ok(Next::Continue);
        }

        let mut connection = self.database.write().await?;
        connection.prune_erasures(now - self.retention).await?;
        // A short retention must neither drop a delivery that is merely late, nor let a refund count twice or miss
        // a consume that is still in doubt.
        let long_ago = now - self.retention.max(7 * DAY);
        connection.prune_deliveries(long_ago).await?;
        connection.prune_refunds(long_ago).await?;
        connection.prune_sign_outs(now - DAY).await?;
        connection
            .prune_failed_links(now - FAILED_LINKS_KEPT_FOR, MOST_FAILED_LINKS)
            .await?;
        connection
            .prune_grant_versions(now - HASHES_KEPT_FOR)
            .await?;
        connection.prune_erased_ids(now - HASHES_KEPT_FOR).await?;
        Ok(Next::Wait)
    }

    pub async fn clear_erased_text(self: Arc<Self>) -> storage::Result<Next> {
        self.database.clear_erased_text().await?;
        Ok(Next::Wait)
    }

    pub async fn measure(self: Arc<Self>) -> storage::Result<Next> {
        let mut connection = self.database.read().await?;
        let now = self.clock.now();
        self.set_backlog("customers", &connection.customer_backlog(now).await?, now);
        let mut all = Backlog {
            size: 0,
            oldest: None,
        };
        for webhook in &self.webhooks {
            let failing = connection.delivery_counts(webhook).await?.failing;
            self.metrics
                .failing_deliveries
                .get_or_create(&[("webhook", webhook.to_string())])
                .set(failing);
            let one = connection.delivery_backlog(webhook, now).await?;
            all = Backlog {
                size: all.size + one.size,
                oldest: all.oldest.into_iter().chain(one.oldest).min(),
            };
        }
        self.set_backlog("webhooks", &all, now);
        let consumes = connection.consume_backlog().await?;
        let waited = now.since(consumes.oldest.unwrap_or(now));
        self.metrics.pending_consumes.set(consumes.size);
        self.metrics
            .oldest_pending_consume_seconds
            .set(waited.as_secs_f64());
        self.metrics
            .outdated_customers
            .set(connection.outdated_customers(1_000_000).await?);
        Ok(Next::Wait)
    }

    fn set_backlog(&self, queue: &'static str, backlog: &Backlog, now: Time) {
        let waited = backlog
            .oldest
            .map_or(0.0, |oldest| now.since(oldest).as_secs_f64());
        self.metrics
            .backlog
            .get_or_create(&[("queue", queue)])
            .set(backlog.size);
        self.metrics
            .oldest_due_seconds
            .get_or_create(&[("queue", queue)])
            .set(waited);
    }
}
