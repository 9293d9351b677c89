//! Re-checking the customers who are due. The pace is kept steady, since nearly all periods end at 23:59:59 UTC.

use std::sync::Arc;
use std::time::Duration;

use tokio::task::JoinSet;
use tokio::time::{Instant, sleep_until};
use tracing::Instrument;

use super::step::{IDLE, has_panicked};
use crate::activity::Activity;
use crate::catalogue::CatalogueInForce;
use crate::clock::Clock;
use crate::customers::Customers;
use crate::domain::problem::Problem;
use crate::domain::time::SECOND;
use crate::microsoft::Store;
use crate::storage::Database;
use crate::telemetry::metrics::Metrics;

const MOST_RUNNING: usize = 256;
const BATCHES_PER_SECOND: u32 = 10;

pub struct Rechecks {
    pub activity: Arc<Activity>,
    pub customers: Arc<Customers>,
    pub catalogue: Arc<CatalogueInForce>,
    pub database: Arc<Database>,
    pub store: Arc<Store>,
    pub clock: Clock,
    pub metrics: Arc<Metrics>,
    pub per_second: u32,
}

impl Rechecks {
    /// Leases up to `most` customers, and starts a re-check of each in `running`. Returns how many it leased.
    pub async fn step(
        self: &Arc<Self>,
        most: u32,
        running: &mut JoinSet<()>,
    ) -> Result<u32, Problem> {
        let turn = Arc::new(self.activity.turn().await);
        let now = self.clock.now();
        let mut ids = self
            .database
            .write()
            .await?
            .lease_customers(now, most)
            .await?;
        // Any room left in the batch goes to customers who are outdated by a change of the catalogue.
        let spare = most.saturating_sub(ids.len() as u32);
        ids.extend(self.lease_outdated(spare).await.unwrap_or_default());
        // A customer can be both due and outdated.
        ids.sort();
        ids.dedup();
        for id in &ids {
            let job = Arc::clone(self);
            let Ok(id) = id.parse() else {
                tracing::error!(customer = id, "this customer's id is damaged");
                continue;
            };
            let turn = Arc::clone(&turn);
            let recheck = async move {
                job.metrics.customer_jobs.inc();
                // If the re-check fails, its lease runs out, and the customer is due again.
                has_panicked("rechecks", &job.metrics, job.customers.recheck(&id)).await;
                drop(turn);
            };
            running.spawn(recheck.instrument(tracing::error_span!("recheck")));
        }
        Ok(ids.len() as u32)
    }

    /// Leases customers who have not been looked at since the catalogue in force was published.
    async fn lease_outdated(&self, most: u32) -> Result<Vec<String>, Problem> {
        if most == 0 || !self.catalogue.has_outdated_customers() {
            return Ok(Vec::new());
        }
        let number = self.catalogue.rules().number;
        let mut connection = self.database.begin().await?;
        let ids = connection
            .lease_outdated_customers(number, self.clock.now(), most)
            .await?;
        connection.commit().await?;
        self.metrics.updated_customers.inc_by(ids.len() as u64);
        Ok(ids)
    }

    pub(super) async fn run(self: Arc<Self>) {
        let Some(each) = SECOND.checked_div(self.per_second) else {
            return;
        };
        let tick: Duration = SECOND / BATCHES_PER_SECOND;
        let mut running = JoinSet::new();
        let mut next = Instant::now();
        loop {
            sleep_until(next).await;
            while running.try_join_next().is_some() {}
            // Callers go first: jobs start only while fewer than half of the allowed requests to the Store are under
            // way.
            let room = self
                .store
                .room_for_jobs()
                .min(MOST_RUNNING.saturating_sub(running.len()));
            let batch = self
                .per_second
                .div_ceil(BATCHES_PER_SECOND)
                .min(room as u32);
            let pause = if batch == 0 {
                tick / 10
            } else {
                match self.step(batch, &mut running).await {
                    Ok(started) if started == batch => each * started,
                    _ => IDLE,
                }
            };
            // Time lost to a stall is not made up with a burst.
            next = next.max(Instant::now() - tick) + pause;
        }
    }
}
