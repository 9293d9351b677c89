//! Builds the parts and joins them. `serve`, `demo` and the tests all start the service here.

use std::sync::Arc;
use std::time::Duration;

use actix_web::web::ServiceConfig;
use anyhow::Context;
use futures_util::{FutureExt, future};
use tokio::task::JoinSet;
use tokio::time::timeout;

use crate::activity::Activity;
use crate::analytics::Reports;
use crate::catalogue::CatalogueInForce;
use crate::checker::{Checker, QueryRunner};
use crate::clock::Clock;
use crate::console;
use crate::customers::{
    CustomerCache, Customers, EventSettings, LinksUnderWay, Loader, Repository, Storage,
    UnsavedLinks,
};
use crate::directory::Directory;
use crate::domain::time::SECOND;
use crate::domain::verdict::Rulebook;
use crate::gate::Gate;
use crate::http::access::{Authenticator, Limits, Staff};
use crate::http::{Launches, Lifecycle, Parts, Server, WebhookNames};
use crate::jobs::{
    ClockWatch, DueWork, FailedLinks, Heartbeat, Housekeeping, Jobs, PendingConsumes, Rechecks,
    Refunds, Rest, Running, Sender, Webhook,
};
use crate::microsoft::{Audience, Store};
use crate::net::outbound::NO_HTTPS;
use crate::purchases::{Purchases, Unattended};
use crate::settings::{self, Settings};
use crate::storage::{Database, OpenError, Purpose};
use crate::telemetry::metrics::Metrics;
use crate::tokens::SigningKeys;

/// How long startup waits for the database.
const DATABASE_WAIT: Duration = Duration::from_secs(3);

/// How long shutdown waits for webhook deliveries. With the usual `server.drain_delay`, the process is gone within 10
/// s.
const LAST_DELIVERIES: Duration = Duration::from_secs(3);

/// The parts that check keys. They need no database, so commands can use them alone.
#[derive(Clone)]
pub struct CheckParts {
    /// The rules from the catalogue in the settings, which may differ from the catalogue in force.
    pub rules: Arc<Rulebook>,
    pub store: Arc<Store>,
    pub checker: Arc<Checker>,
    pub clock: Clock,
    pub metrics: Arc<Metrics>,
}

impl CheckParts {
    pub fn new(settings: &Settings, clock: Clock) -> anyhow::Result<Self> {
        let metrics = Arc::new(Metrics::default());
        let rules = Arc::new(settings.rulebook());
        let store = Store::new(settings, clock.clone(), metrics.clone())?;
        let store = Arc::new(store);
        let runner = QueryRunner::new(settings, store.clone(), clock.clone(), metrics.clone())
            .context("cannot get random bytes")?;
        Ok(Self {
            rules,
            store,
            checker: Arc::new(Checker::new(runner, settings.microsoft.client_id.clone())),
            clock,
            metrics,
        })
    }
}

/// The parts that need the database.
#[derive(Clone)]
pub struct StoredParts {
    pub database: Arc<Database>,
    pub signing_keys: Arc<SigningKeys>,
    pub catalogue: Arc<CatalogueInForce>,
    pub heartbeat: Arc<Heartbeat>,
    pub customers: Arc<Customers>,
    pub purchases: Arc<Purchases>,
    pub directory: Arc<Directory>,
}

impl StoredParts {
    pub async fn open(settings: &Settings, check: &CheckParts) -> anyhow::Result<Self> {
        let CheckParts {
            rules,
            store,
            checker,
            clock,
            metrics,
        } = check;
        let database = Arc::new(Database::open(settings, Purpose::Use, metrics.clone()).await?);
        let signing_keys = Arc::new(SigningKeys::new(settings, database.clone(), clock.clone()));
        let catalogue = Arc::new(CatalogueInForce::new(
            rules.clone(),
            database.clone(),
            metrics.clone(),
        ));
        let shares = settings.cache.shares();
        let storage = Storage {
            database: database.clone(),
            cache: CustomerCache::new(shares.customers + shares.owners),
            catalogue: catalogue.clone(),
            events: EventSettings {
                environment: settings.server.environment.0.clone(),
                webhooks: settings
                    .webhooks
                    .iter()
                    .map(|(name, webhook)| (name.0.clone(), webhook.types.clone()))
                    .collect(),
            },
            clock: clock.clone(),
        };
        let repository = Arc::new(Repository::new(storage));
        let heartbeat = Arc::new(Heartbeat {
            checker: checker.clone(),
            database: database.clone(),
            clock: clock.clone(),
            clock_watch: ClockWatch::new(clock.clone()),
            repository: repository.clone(),
            shares,
        });
        let customers = Arc::new(Customers {
            repository: repository.clone(),
            loader: Loader::new(repository.clone()),
            guests: settings.guests,
            unsaved_links: UnsavedLinks::default(),
            links_under_way: LinksUnderWay::default(),
            checker: checker.clone(),
            store: store.clone(),
            clock: clock.clone(),
        });
        let purchases = Arc::new(Purchases {
            customers: customers.clone(),
            repository: repository.clone(),
            database: database.clone(),
            checker: checker.clone(),
            store: store.clone(),
            consumables: settings.consumables.products.clone(),
            clock: clock.clone(),
            metrics: metrics.clone(),
        });
        let directory = Arc::new(Directory::new(
            database.clone(),
            catalogue.clone(),
            clock.clone(),
        ));
        Ok(Self {
            database,
            signing_keys,
            catalogue,
            heartbeat,
            customers,
            purchases,
            directory,
        })
    }

    async fn prepare(&self) -> Result<(), OpenError> {
        self.database.check().await?;
        let refreshed = self.signing_keys.refresh().await;
        refreshed.map_err(|problem| OpenError::Unreachable(problem.to_string()))?;
        // Last, since converting an earlier release's customers can take minutes.
        self.database.prepare().await?;
        self.catalogue.refresh().await?;
        let (location, is_new) = (self.database.location(), self.database.is_new());
        let state = if is_new { "new, and empty" } else { "ready" };
        tracing::info!(location, is_new, "the database is {state}");
        Ok(())
    }

    /// Prepares the database. It waits briefly for the first attempt, so that a mistake in the settings stops startup.
    /// In an outage, startup goes on and the attempts continue in the background.
    async fn prepare_or_go_on(&self, background: &mut JoinSet<()>) -> Result<(), OpenError> {
        let parts = self.clone();
        let mut first = Box::pin(async move { parts.prepare().await });
        let first = match timeout(DATABASE_WAIT, &mut first).await {
            Ok(Err(OpenError::Unreachable(cause))) => {
                future::ready(Err(OpenError::Unreachable(cause))).boxed()
            }
            Ok(outcome) => return outcome,
            Err(_) => first.boxed(),
        };
        tracing::error!("starting without the database; only checks by key work until it is ready");
        background.spawn(self.clone().keep_preparing(first));
        Ok(())
    }

    async fn keep_preparing(self, first: impl Future<Output = Result<(), OpenError>>) {
        let mut outcome = first.await;
        let mut last_cause = String::new();
        while let Err(error) = outcome {
            let cause = error.to_string();
            if cause != last_cause {
                tracing::error!(cause, "the database cannot be used yet");
            }
            last_cause = cause;
            tokio::time::sleep(SECOND).await;
            outcome = self.prepare().await;
        }
    }

    /// The last steps of startup. They run once the server listens, so that a replica that cannot start publishes no
    /// catalogue.
    async fn finish_start(self, clock: Clock, server: settings::Server) {
        while self.catalogue.offer_own(clock.now()).await.is_err() {
            tokio::time::sleep(SECOND).await;
        }
        // A failure is ignored, since the heartbeat job repeats this step.
        let _ = self.heartbeat.step().await;

        if let Ok(Some(warning)) = self.database.left_behind(&server).await {
            tracing::warn!("{warning}");
        }
        if let Ok(Some(encoding)) = self.database.narrow_encoding().await {
            tracing::warn!("{encoding}");
        }
    }
}

pub struct App {
    pub server: Server,
    pub parts: StoredParts,
    pub jobs: Jobs,
    /// The database work that startup began and did not wait for.
    starting: JoinSet<()>,
    background: JoinSet<()>,
    running_jobs: Option<Running>,
}

impl App {
    /// Starts the service, which then answers requests. The jobs do not start until [`App::run_jobs`].
    pub async fn start(settings: &Settings, clock: Clock) -> anyhow::Result<Self> {
        let check = CheckParts::new(settings, clock)?;
        let stored = StoredParts::open(settings, &check).await?;

        let mut background = JoinSet::new();
        stored.prepare_or_go_on(&mut background).await?;
        let doubts = [
            settings.mistakes(),
            settings.doubts(),
            check.store.credential().doubts(check.clock.now()),
        ];
        for doubt in doubts.concat() {
            tracing::warn!("{doubt}");
        }
        // Fetch a token now, so that a wrong secret shows in the log at once. It is not awaited, since the service must
        // start while Entra is down.
        let store = check.store.clone();
        background.spawn(async move { drop(store.token(Audience::Store).await) });

        let jobs = jobs(settings, &check, &stored)?;
        let console: fn(&mut ServiceConfig) = match settings.console.enabled {
            true => console::routes,
            false => |_| {},
        };
        let (server, serving) = Server::listen(
            &settings.server,
            http_parts(settings, &check, &stored, &jobs)?,
            console,
        )?;
        let mut starting = JoinSet::new();
        starting.spawn(
            stored
                .clone()
                .finish_start(check.clock.clone(), settings.server.clone()),
        );
        // Wait only briefly: with many customers, counting who would lose access under a new catalogue takes longer.
        // The stored catalogue is used meanwhile.
        if stored.database.is_prepared() {
            let _ = timeout(2 * SECOND, starting.join_next()).await;
        }
        tokio::spawn(serving);
        Ok(Self {
            server,
            parts: stored,
            jobs,
            starting,
            background,
            running_jobs: None,
        })
    }

    /// Waits for startup's database work, so that a test which counts or breaks SQL statements sees only its own.
    #[cfg(test)]
    pub async fn finish_starting(&mut self) {
        self.starting.join_next().await;
    }

    pub fn run_jobs(&mut self) {
        self.running_jobs = Some(self.jobs.spawn());
    }

    pub async fn stop(self) {
        drop(self.starting);
        drop(self.background);
        let last = async {
            // The jobs stop when `_running` is dropped. Other replicas then take over the work that they leased.
            if let Some(_running) = self.running_jobs {
                self.jobs.rest.due.send_deliveries(LAST_DELIVERIES).await;
            }
            self.parts.database.close().await;
        };
        self.server.drain(last).await;
    }
}

fn http_parts(
    settings: &Settings,
    check: &CheckParts,
    stored: &StoredParts,
    jobs: &Jobs,
) -> anyhow::Result<Parts> {
    let clock = || check.clock.clone();
    let staff = settings.auth.staff.as_ref();
    let staff = staff.map(|staff| Staff::new(staff, clock())).transpose();
    Ok(Parts {
        environment: settings.server.environment.0.clone(),
        body_timeout: settings.server.client_timeout,
        retention: settings.events.retention,
        webhooks: WebhookNames(settings.webhook_names()),
        authenticator: Authenticator::new(settings, stored.signing_keys.clone(), clock())
            .context(NO_HTTPS)?,
        staff: staff.context(NO_HTTPS)?,
        gate: Gate::new(&settings.cache, stored.customers.clone()),
        limits: Limits::new(settings, clock()),
        lifecycle: Lifecycle::default(),
        activity: jobs.rest.activity.clone(),
        due_work: jobs.rest.due.clone(),
        launches: Launches::new(clock()),
        metrics: check.metrics.clone(),
        clock: clock(),
        store: check.store.clone(),
        checker: check.checker.clone(),
        reports: Arc::new(Reports::new(
            settings.analytics.clone(),
            settings.cache.shares().reports,
            check.store.clone(),
            clock(),
        )),
        database: stored.database.clone(),
        catalogue: stored.catalogue.clone(),
        signing_keys: stored.signing_keys.clone(),
        customers: stored.customers.clone(),
        purchases: stored.purchases.clone(),
        directory: stored.directory.clone(),
    })
}

fn jobs(settings: &Settings, check: &CheckParts, stored: &StoredParts) -> anyhow::Result<Jobs> {
    let activity = Activity::new(check.clock.clone());
    let mut webhooks = Vec::new();
    for (name, webhook) in &settings.webhooks {
        webhooks.push(Arc::new(Webhook {
            activity: activity.clone(),
            name: name.0.clone(),
            sender: Sender::new(webhook, check.clock.clone())?,
            database: stored.database.clone(),
            clock: check.clock.clone(),
            metrics: check.metrics.clone(),
            receiver: Default::default(),
            delay: Default::default(),
        }));
    }
    let rechecks = Arc::new(Rechecks {
        activity: activity.clone(),
        customers: stored.customers.clone(),
        catalogue: stored.catalogue.clone(),
        database: stored.database.clone(),
        store: check.store.clone(),
        clock: check.clock.clone(),
        metrics: check.metrics.clone(),
        per_second: settings.jobs.per_second.into(),
    });
    let refunds = Arc::new(Refunds {
        activity: activity.clone(),
        purchases: stored.purchases.clone(),
        store: check.store.clone(),
        metrics: check.metrics.clone(),
        settings: settings.refunds,
        last_pass: Default::default(),
        left: Default::default(),
        clock: check.clock.clone(),
    });
    let consumes = Arc::new(PendingConsumes {
        purchases: stored.purchases.clone(),
        policy: if settings.consumables.finish_pending {
            Unattended::Repeat
        } else {
            Unattended::AbandonWhenOld
        },
    });
    let housekeeping = Arc::new(Housekeeping {
        database: stored.database.clone(),
        clock: check.clock.clone(),
        metrics: check.metrics.clone(),
        retention: settings.events.retention,
        consume_retention: settings.consumables.retention,
        webhooks: settings.webhook_names(),
    });
    let failed_links = Arc::new(FailedLinks {
        customers: stored.customers.clone(),
        database: stored.database.clone(),
        per_step: settings.jobs.per_second.into(),
    });
    let refunds = settings.refunds.enabled.then_some(refunds);
    let due = Arc::new(DueWork {
        activity: activity.clone(),
        customers: stored.customers.clone(),
        database: stored.database.clone(),
        webhooks: webhooks.clone(),
        consumes: consumes.clone(),
        refunds: refunds.clone(),
        looks_at_customers: settings.jobs.per_second > 0,
        metrics: check.metrics.clone(),
    });
    let rest = Arc::new(Rest {
        activity,
        due,
        database: stored.database.clone(),
        catalogue: stored.catalogue.clone(),
        heartbeat: stored.heartbeat.clone(),
        signing_keys: stored.signing_keys.clone(),
        longest_look: settings.database.connect_timeout,
        clock: check.clock.clone(),
    });
    Ok(Jobs {
        rest,
        catalogue: stored.catalogue.clone(),
        heartbeat: stored.heartbeat.clone(),
        rechecks,
        webhooks,
        refunds,
        consumes,
        failed_links,
        directory: stored.directory.clone(),
        housekeeping,
        signing_keys: stored.signing_keys.clone(),
    })
}
