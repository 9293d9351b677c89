//! Retention, re-sealing after a change of encryption key, and the backlog's gauges.

use std::sync::Arc;
use std::time::Duration;

use smol_str::SmolStr;

use super::Next;
use crate::clock::Clock;
use crate::metrics::Metrics;
use crate::storage::{self, Backlog, Database};
use crate::time::DAY;

pub struct Housekeeping {
    pub database: Arc<Database>,
    pub clock: Clock,
    pub metrics: Arc<Metrics>,
    pub retention: Duration,
    pub webhooks: Vec<SmolStr>,
}

impl Housekeeping {
    pub async fn tidy(self: Arc<Self>) -> storage::Result<Next> {
        let now = self.clock.now();
        let mut session = self.database.begin().await?;
        let pruned = session.prune_events(now - self.retention).await?;
        session.commit().await?;
        if self.database.reseal_some().await? > 0 || pruned {
            return Ok(Next::Continue);
        }
        let mut session = self.database.write().await?;
        session.prune_erasures(now - self.retention).await?;
        // A short retention must neither drop a delivery that is merely late, nor let a refund count twice.
        let long_ago = now - self.retention.max(7 * DAY);
        session.prune_deliveries(long_ago).await?;
        session.prune_refunds(long_ago).await?;
        Ok(Next::Wait)
    }

    pub async fn measure(self: Arc<Self>) -> storage::Result<Next> {
        let mut session = self.database.read().await?;
        let now = self.clock.now();
        self.metrics
            .set_backlog("customers", &session.customer_backlog(now).await?, now);
        let mut all = Backlog {
            size: 0,
            oldest: None,
        };
        for webhook in &self.webhooks {
            let one = session.delivery_backlog(webhook, now).await?;
            all = Backlog {
                size: all.size + one.size,
                oldest: all.oldest.into_iter().chain(one.oldest).min(),
            };
        }
        self.metrics.set_backlog("webhooks", &all, now);
        Ok(Next::Wait)
    }
}
