//! Work in the background. A job does its work in steps, which both its loop and the tests call.
//!
//! Work is leased through the database, so any number of replicas share it and take over from one that dies. A step
//! that fails has been logged where it failed, and is simply taken again. While the replica rests, no step is taken,
//! except that the refund queue is still read.

mod clock_watch;
mod consumes;
mod delay;
mod due;
mod failed_links;
mod heartbeat;
mod housekeeping;
mod receiver;
mod rechecks;
mod refunds;
mod rest;
mod sender;
mod step;
mod webhooks;

use std::sync::Arc;

pub use clock_watch::ClockWatch;
pub use consumes::PendingConsumes;
pub use due::{DueWork, Report};
pub use failed_links::FailedLinks;
pub use heartbeat::Heartbeat;
pub use housekeeping::Housekeeping;
pub use rechecks::Rechecks;
pub use refunds::Refunds;
pub use rest::Rest;
pub use sender::Sender;
pub use step::{Next, Running};
pub use webhooks::Webhook;

use crate::catalogue::CatalogueInForce;
use crate::directory::Directory;
use crate::domain::time::{MINUTE, SECOND};
use crate::tokens::SigningKeys;

pub struct Jobs {
    pub rest: Arc<Rest>,
    pub catalogue: Arc<CatalogueInForce>,
    pub heartbeat: Arc<Heartbeat>,
    pub rechecks: Arc<Rechecks>,
    pub webhooks: Vec<Arc<Webhook>>,
    pub refunds: Option<Arc<Refunds>>,
    pub consumes: Arc<PendingConsumes>,
    pub failed_links: Arc<FailedLinks>,
    pub directory: Arc<Directory>,
    pub housekeeping: Arc<Housekeeping>,
    pub signing_keys: Arc<SigningKeys>,
}

impl Jobs {
    pub fn spawn(&self) -> Running {
        let Self {
            rest,
            catalogue,
            heartbeat,
            rechecks,
            webhooks,
            refunds,
            consumes,
            failed_links,
            directory,
            housekeeping,
            signing_keys,
        } = self;
        let mut running = Running::new(
            Arc::clone(&rest.activity),
            Arc::clone(&housekeeping.metrics),
        );
        running.run("watch", rest, Rest::keep_watch);
        running.run("rest", rest, Rest::rest_when_idle);
        // More often than the time for which an event is held back, so that a webhook's receiver never reaches a
        // replica that has the old catalogue.
        running.repeat("catalogue", SECOND, catalogue, |catalogue| async move {
            catalogue.refresh().await.map(|()| Next::Wait)
        });
        running.repeat("heartbeat", 4 * SECOND, heartbeat, Heartbeat::step);
        running.run("rechecks", rechecks, Rechecks::run);
        for webhook in webhooks {
            running.run("webhooks", webhook, Webhook::run);
        }
        if let Some(refunds) = refunds {
            running.run("refunds", refunds, Refunds::run);
        }
        running.repeat(
            "consumes",
            consumes.pause(),
            consumes,
            PendingConsumes::step,
        );
        running.repeat("tally", 2 * SECOND, directory, |directory| async move {
            directory.count().await.map(|()| Next::Wait)
        });
        running.repeat("failed_links", 2 * SECOND, failed_links, FailedLinks::save);
        running.repeat("relinks", 2 * SECOND, failed_links, FailedLinks::try_again);
        running.repeat(
            "erased_text",
            SECOND,
            housekeeping,
            Housekeeping::clear_erased_text,
        );
        let pause = housekeeping.retention.min(MINUTE);
        running.repeat(
            "retention",
            pause,
            housekeeping,
            Housekeeping::apply_retention,
        );
        running.repeat("gauges", 5 * SECOND, housekeeping, Housekeeping::measure);
        let pause = signing_keys.refresh_every();
        running.repeat("signing_keys", pause, signing_keys, |keys| async move {
            keys.refresh().await.map(|()| Next::Wait)
        });
        running
    }
}
