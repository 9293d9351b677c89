//! Work in the background. Each job has a single `step`, which its loop and the tests call.
//!
//! Work is leased through the database, so any number of replicas share it and take over from one that dies. A step
//! that fails has been logged where it failed, and is simply taken again.

mod housekeeping;
mod rechecks;
mod refunds;
mod webhooks;

use std::sync::Arc;
use std::time::Duration;

pub use housekeeping::Housekeeping;
pub use rechecks::Rechecks;
pub use refunds::Refunds;
use tokio::task::JoinSet;
use tokio::time::sleep;
pub use webhooks::Webhook;

use crate::metrics::Metrics;
use crate::signing::Signer;
use crate::storage::Backlog;
use crate::time::{MINUTE, SECOND, Time};

/// How often a job that found nothing to do looks again.
const IDLE: Duration = SECOND;

pub struct Jobs {
    pub rechecks: Arc<Rechecks>,
    pub webhooks: Vec<Arc<Webhook>>,
    pub refunds: Option<Arc<Refunds>>,
    pub housekeeping: Arc<Housekeeping>,
    pub signer: Arc<Signer>,
}

impl Jobs {
    /// They run until the set is dropped.
    pub fn spawn(&self) -> JoinSet<()> {
        let mut running = JoinSet::new();
        running.spawn(Arc::clone(&self.rechecks).run());
        for webhook in &self.webhooks {
            running.spawn(Arc::clone(webhook).run());
        }
        if let Some(refunds) = self.refunds.clone() {
            running.spawn(repeat(refunds.poll, move || Arc::clone(&refunds).step()));
        }
        let tidier = self.housekeeping.clone();
        let measurer = self.housekeeping.clone();
        let signer = self.signer.clone();
        running.spawn(repeat(tidier.retention.min(MINUTE), move || {
            Arc::clone(&tidier).tidy()
        }));
        running.spawn(repeat(5 * SECOND, move || Arc::clone(&measurer).measure()));
        running.spawn(repeat(signer.refresh_every(), move || {
            let signer = Arc::clone(&signer);
            async move { signer.refresh().await.map(|()| Next::Wait) }
        }));
        running
    }
}

#[derive(Debug, PartialEq, Eq)]
pub enum Next {
    /// There may be more to do.
    Continue,
    Wait,
}

async fn repeat<E, F: Future<Output = Result<Next, E>>>(pause: Duration, step: impl Fn() -> F) {
    loop {
        if step().await.ok() != Some(Next::Continue) {
            sleep(pause).await;
        }
    }
}

impl Metrics {
    fn set_backlog(&self, queue: &'static str, backlog: &Backlog, now: Time) {
        let waited = backlog
            .oldest
            .map_or(0.0, |oldest| now.since(oldest).as_secs_f64());
        self.backlog
            .get_or_create(&[("queue", queue)])
            .set(backlog.size);
        self.oldest_due_seconds
            .get_or_create(&[("queue", queue)])
            .set(waited);
    }
}
