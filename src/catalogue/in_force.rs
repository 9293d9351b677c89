//! The catalogue that this replica uses: the database's, or the one in its own settings until it has read that.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

use parking_lot::{Mutex, RwLock};

use super::Proposal;
use crate::domain::time::Time;
use crate::domain::verdict::Rulebook;
use crate::storage::{self, Database, FORMAT, Result, retrying};
use crate::telemetry::metrics::Metrics;

const LATER_FORMAT: &str = "A later release has converted the database. Upgrade this replica.";
const OTHER_DEPLOYMENT: &str = "`entitled apply` has given the database to another environment, app or sandbox. \
                                Restart this replica with those settings.";

pub struct CatalogueInForce {
    /// The rules from this replica's own settings.
    own: Arc<Rulebook>,
    rules: RwLock<Arc<Rulebook>>,
    /// Why this replica did not publish its own catalogue at startup. Cleared once that catalogue is in force.
    held_back: Mutex<Option<String>>,
    has_outdated_customers: AtomicBool,
    /// Starts as true, until the first refresh has read the answer from the database.
    may_guests_have_grants: AtomicBool,
    database: Arc<Database>,
    metrics: Arc<Metrics>,
}

impl CatalogueInForce {
    pub fn new(own: Arc<Rulebook>, database: Arc<Database>, metrics: Arc<Metrics>) -> Self {
        Self {
            rules: RwLock::new(Arc::clone(&own)),
            own,
            held_back: Mutex::default(),
            has_outdated_customers: AtomicBool::new(false),
            may_guests_have_grants: AtomicBool::new(true),
            database,
            metrics,
        }
    }

    /// The rules in force. A request takes them once, so that its whole answer follows one catalogue.
    pub fn rules(&self) -> Arc<Rulebook> {
        Arc::clone(&self.rules.read())
    }

    pub fn why_held_back(&self) -> Option<String> {
        self.held_back.lock().clone()
    }

    /// Whether the jobs have yet to reach some customers since the catalogue changed.
    pub fn has_outdated_customers(&self) -> bool {
        self.has_outdated_customers.load(Relaxed)
    }

    /// While no guest has a grant, the Store alone decides a check by key.
    pub fn may_guests_have_grants(&self) -> bool {
        self.may_guests_have_grants.load(Relaxed)
    }

    /// Switches to the database's catalogue if that has changed. Stops this replica from using a database that has a
    /// later format or belongs to another deployment.
    pub async fn refresh(&self) -> Result<()> {
        if !self.database.is_prepared() {
            return Err(storage::unavailable());
        }
        let mut connection = self.database.read_secrets().await?;
        let in_force = connection.in_force().await?;
        let number = in_force.catalogue;
        let mut refusal = (in_force.format > FORMAT).then_some(LATER_FORMAT);
        if refusal.is_none()
            && self.rules().number != Some(number)
            && let Some(catalogue) = connection.catalogue(number, &self.own.catalogue).await?
        {
            if catalogue.deployment == self.own.catalogue.deployment {
                *self.rules.write() = Arc::new(self.own.under(catalogue, Some(number)));
                self.metrics.catalogue_number.set(number);
                tracing::info!(number, "answering by the catalogue in force");
            } else {
                refusal = Some(OTHER_DEPLOYMENT);
            }
        }
        self.database.set_refusal(refusal);
        self.may_guests_have_grants
            .store(in_force.granted_guest.is_some(), Relaxed);
        self.has_outdated_customers
            .store(in_force.catch_up_after.is_some(), Relaxed);
        if self.why_held_back().is_some() && self.rules().catalogue == self.own.catalogue {
            self.set_held_back(None);
        }
        Ok(())
    }

    /// Called at startup. Publishes this replica's catalogue, if it is new to the database and takes nobody's access.
    pub async fn offer_own(&self, now: Time) -> Result<()> {
        let objection = retrying(|| async {
            let proposal = Proposal::new(&self.database, &self.own).await?;
            let objection = proposal.objection_at_a_start(now).await?;
            if objection.is_none() && proposal.is_a_change() {
                proposal.publish().await?;
            }
            Ok(objection)
        });
        let objection = objection.await?;
        if let Some(objection) = &objection {
            tracing::warn!("{objection}");
        }
        self.set_held_back(objection);
        self.refresh().await
    }

    fn set_held_back(&self, why: Option<String>) {
        self.metrics.catalogue_held_back.set(why.is_some().into());
        *self.held_back.lock() = why;
    }
}
