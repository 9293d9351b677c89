//! Resting while there are no requests and no work is due, so that a database which sleeps when idle can do so. The
//! replica catches up afterwards.

use std::sync::Arc;
use std::time::Duration;

use tokio::time::{sleep, timeout};

use super::{DueWork, Heartbeat};
use crate::activity::Activity;
use crate::catalogue::CatalogueInForce;
use crate::clock::Clock;
use crate::domain::time::{HOUR, SECOND, Time};
use crate::storage::Database;
use crate::tokens::SigningKeys;

/// How long after the last request the replica may rest. It leaves time to close the connections within a minute.
const REST_AFTER: Duration = Duration::from_secs(45);
/// A rest ends after this long, so that work which another replica has left behind is found.
const LONGEST_REST: Duration = HOUR;
const SHORTEST_REST: Duration = Duration::from_secs(10);
/// The shortest time awake between two rests: long enough for every job to have its turn.
const SHORTEST_WAKING: Duration = Duration::from_secs(3);

pub struct Rest {
    pub activity: Arc<Activity>,
    pub due: Arc<DueWork>,
    pub database: Arc<Database>,
    pub catalogue: Arc<CatalogueInForce>,
    pub heartbeat: Arc<Heartbeat>,
    pub signing_keys: Arc<SigningKeys>,
    /// How long catching up may take: `database.connect_timeout`. After that, requests go on as in any outage of the
    /// database.
    pub longest_look: Duration,
    pub clock: Clock,
}

impl Rest {
    /// Notices when the replica has rested or been frozen by its host, and then catches up with the database.
    pub(super) async fn keep_watch(self: Arc<Self>) {
        let watch = self.activity.watch();
        loop {
            let is_wanted = !self.activity.is_resting() || self.is_in_use();
            if is_wanted && !watch.keep_current() {
                self.activity.end_rest();
                let _turn = self.activity.turn().await;
                let _ = timeout(self.longest_look, self.look()).await;
                watch.note_look();
            }
            watch.tick(SECOND / 2).await;
        }
    }

    /// Catches up on all that a running replica would have heard of. A failure has been logged, and its job tries
    /// again.
    async fn look(&self) {
        self.database.doubt_connections();
        let _ = tokio::join!(
            self.catalogue.refresh(),
            self.signing_keys.refresh(),
            self.heartbeat.catch_up(),
        );
    }

    pub(super) async fn rest_when_idle(self: Arc<Self>) {
        loop {
            sleep(SHORTEST_WAKING.mul_f64(1.0 + fastrand::f64() / 3.0)).await;
            if self.is_in_use() || self.end_of_rest().await.is_none() || !self.try_to_rest().await {
                continue;
            }
            // Ask for the end again, since a job may have been at work the first time.
            if let Some(end) = self.end_of_rest().await {
                self.rest_until(end).await;
            }
            self.activity.end_rest();
            self.activity.hurry();
        }
    }

    /// Begins a rest, and returns whether it did. It tries several times, since some job is often in a brief step.
    async fn try_to_rest(&self) -> bool {
        for _ in 0..10 {
            if self.activity.try_to_rest() {
                return true;
            }
            sleep(SECOND / 20).await;
        }
        false
    }

    /// When a rest that began now should end. `None` if work is due too soon, or the database cannot be read.
    async fn end_of_rest(&self) -> Option<Time> {
        let now = self.clock.now();
        let next = self.due.queues().await.ok()?.next_due();
        let end = next.unwrap_or(Time::NEVER).min(now + LONGEST_REST);
        (end > now + SHORTEST_REST).then_some(end)
    }

    async fn rest_until(&self, end: Time) {
        let began_at = self.clock.now();
        // A clock that is set back ends the rest too.
        while self.activity.is_resting() && (began_at..end).contains(&self.clock.now()) {
            self.database.close_idle_connections().await;
            sleep(SECOND).await;
        }
    }

    fn is_in_use(&self) -> bool {
        self.activity.unused_for() < REST_AFTER
    }
}
