//! Builds the parts and joins them. `serve`, `demo` and the tests all start the service here.

use std::sync::Arc;
use std::time::Duration;

use actix_web::web::ServiceConfig;
use anyhow::Context;
use futures_util::{FutureExt, future};
use tokio::task::JoinSet;
use tokio::time::timeout;

use crate::analytics::Reports;
use crate::catalogue::{Rollout, coming_losses, stranded_grants};
use crate::checker::{Checker, QueryRunner};
use crate::clock::Clock;
use crate::console;
use crate::customers::{
    CustomerCache, Customers, EventSettings, LinksUnderWay, Loader, Repository, Storage,
    UnsavedLinks,
};
use crate::directory::Directory;
use crate::domain::customer::{ModelSettings, Sharing};
use crate::domain::time::SECOND;
use crate::domain::verdict::Rulebook;
use crate::http::access::{Authenticator, Limits, Staff};
use crate::http::{Launches, Lifecycle, Parts, Server, WebhookNames};
use crate::jobs::{
    ClockWatch, FailedLinks, Heartbeat, Housekeeping, Jobs, PendingConsumes, Rechecks, Refunds,
    Running, Sender, Webhook,
};
use crate::microsoft::{Audience, Store};
use crate::net::outbound::NO_HTTPS;
use crate::purchases::{Purchases, Unattended};
use crate::settings::{self, Settings};
use crate::storage::{Database, OpenError, Purpose};
use crate::telemetry::metrics::Metrics;
use crate::tokens::SigningKeys;

/// How long the start waits for the database.
const DATABASE_WAIT: Duration = Duration::from_secs(3);

/// What checking keys takes. It needs no database, so commands use it alone.
#[derive(Clone)]
pub struct CheckParts {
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
        let store = Store::new(settings, &rules, clock.clone(), metrics.clone())?;
        let store = Arc::new(store);
        let runner = QueryRunner::new(
            settings,
            rules.clone(),
            store.clone(),
            clock.clone(),
            metrics.clone(),
        )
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

/// The parts that rest on the database.
#[derive(Clone)]
pub struct StoredParts {
    pub database: Arc<Database>,
    pub signing_keys: Arc<SigningKeys>,
    pub rollout: Arc<Rollout>,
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
        let model = ModelSettings {
            rules: rules.clone(),
            sharing: Sharing {
                slots: settings.sharing.max_customers.into(),
                transfer_after: settings.sharing.transfer_after,
            },
            lapse_after: settings.jobs.lapse_after,
        };
        let signing_keys = Arc::new(SigningKeys::new(settings, database.clone(), clock.clone()));
        let rollout = Arc::new(Rollout::new(
            &model,
            settings.product_list(),
            database.clone(),
            clock.clone(),
            metrics.clone(),
        ));
        let shares = settings.cache.shares();
        let storage = Storage {
            database: database.clone(),
            cache: CustomerCache::new(shares.customers + shares.owners),
            rollout: rollout.clone(),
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
        let repository = Arc::new(Repository::new(storage, model.clone()));
        let heartbeat = Arc::new(Heartbeat {
            rollout: rollout.clone(),
            checker: checker.clone(),
            database: database.clone(),
            clock: clock.clone(),
            clock_watch: ClockWatch::new(clock.clone()),
            repository: repository.clone(),
            shares,
        });
        let customers = Arc::new(Customers {
            repository: repository.clone(),
            loader: Arc::new(Loader::new(repository.clone())),
            unsaved_links: UnsavedLinks::default(),
            links_under_way: LinksUnderWay::default(),
            checker: checker.clone(),
            store: store.clone(),
            settings: model,
            clock: clock.clone(),
        });
        let purchases = Arc::new(Purchases {
            customers: customers.clone(),
            repository: repository.clone(),
            database: database.clone(),
            checker: checker.clone(),
            store: store.clone(),
            rules: rules.clone(),
            consumables: settings.consumables.products.clone(),
            clock: clock.clone(),
            metrics: metrics.clone(),
        });
        let directory = Arc::new(Directory::new(
            database.clone(),
            rules.clone(),
            clock.clone(),
        ));
        Ok(Self {
            database,
            signing_keys,
            rollout,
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
        let (location, is_new) = (self.database.location(), self.database.is_new());
        let state = if is_new { "new, and empty" } else { "ready" };
        tracing::info!(location, is_new, "the database is {state}");
        Ok(())
    }

    /// Waits a moment for the first attempt, so that a mistake in the settings stops the start. An outage does not.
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
        // The job repeats it.
        let _ = self.heartbeat.step().await;
    }
}

pub struct App {
    pub server: Server,
    pub parts: StoredParts,
    pub jobs: Jobs,
    /// What the start has asked of the database, and not waited for.
    starting: [JoinSet<()>; 2],
    background: JoinSet<()>,
    running_jobs: Option<Running>,
}

impl App {
    /// Answers requests. The jobs wait for [`App::run_jobs`].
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
        // Not awaited, since the service must start while Entra is down. A wrong secret is in the log at once.
        let store = check.store.clone();
        background.spawn(async move { drop(store.token(Audience::Store).await) });

        let mut warnings = JoinSet::new();
        warnings.spawn(warn_of_lost_data(
            stored.database.clone(),
            check.clone(),
            settings.server.clone(),
        ));

        let jobs = jobs(settings, &check, &stored)?;
        let server = start_server(settings, &check, &stored)?;
        // Only now, so that a replica that cannot start never takes over the announcing. The job repeats it.
        let mut first_heartbeat = JoinSet::new();
        first_heartbeat.spawn(stored.heartbeat.clone().step().map(drop));
        let _ = timeout(SECOND, first_heartbeat.join_next()).await;
        Ok(Self {
            server,
            parts: stored,
            jobs,
            starting: [warnings, first_heartbeat],
            background,
            running_jobs: None,
        })
    }

    /// So that a test which counts or breaks statements meets only its own.
    #[cfg(test)]
    pub async fn finish_starting(&mut self) {
        for task in &mut self.starting {
            task.join_next().await;
        }
    }

    pub fn run_jobs(&mut self) {
        self.running_jobs = Some(self.jobs.spawn());
    }

    pub async fn stop(self) {
        // Other replicas take over what the jobs had leased.
        drop(self.starting);
        drop(self.background);
        drop(self.running_jobs);
        self.server.drain(self.parts.database.close()).await;
    }
}

async fn warn_of_lost_data(database: Arc<Database>, check: CheckParts, server: settings::Server) {
    loop {
        if let Ok(losses) = coming_losses(&database, &check.rules, check.clock.now()).await
            && let Ok(left_behind) = database.left_behind(&server).await
            && let Ok(stranded) = stranded_grants(&database, &check.rules, check.clock.now()).await
            && let Ok(encoding) = database.narrow_encoding().await
        {
            let encoding = encoding.map(|error| error.to_string());
            for warning in losses
                .iter()
                .chain(&left_behind)
                .chain(&stranded)
                .chain(&encoding)
            {
                tracing::warn!("{warning}");
            }
            return;
        }
        tokio::time::sleep(5 * SECOND).await;
    }
}

fn start_server(
    settings: &Settings,
    check: &CheckParts,
    stored: &StoredParts,
) -> anyhow::Result<Server> {
    let clock = || check.clock.clone();
    let staff = settings.auth.staff.as_ref();
    let staff = staff.map(|staff| Staff::new(staff, clock())).transpose();
    let parts = Parts {
        environment: settings.server.environment.0.clone(),
        body_timeout: settings.server.client_timeout,
        retention: settings.events.retention,
        webhooks: WebhookNames(settings.webhook_names()),
        authenticator: Authenticator::new(&settings.auth, clock()).context(NO_HTTPS)?,
        staff: staff.context(NO_HTTPS)?,
        limits: Limits::new(settings, clock()),
        lifecycle: Lifecycle::default(),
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
        signing_keys: stored.signing_keys.clone(),
        customers: stored.customers.clone(),
        purchases: stored.purchases.clone(),
        directory: stored.directory.clone(),
    };
    let console: fn(&mut ServiceConfig) = match settings.console.enabled {
        true => console::routes,
        false => |_| {},
    };
    Ok(Server::start(&settings.server, parts, console)?)
}

fn jobs(settings: &Settings, check: &CheckParts, stored: &StoredParts) -> anyhow::Result<Jobs> {
    let mut webhooks = Vec::new();
    for (name, webhook) in &settings.webhooks {
        webhooks.push(Arc::new(Webhook {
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
        customers: stored.customers.clone(),
        rollout: stored.rollout.clone(),
        database: stored.database.clone(),
        store: check.store.clone(),
        clock: check.clock.clone(),
        metrics: check.metrics.clone(),
        per_second: settings.jobs.per_second.into(),
    });
    let refunds = Arc::new(Refunds {
        purchases: stored.purchases.clone(),
        store: check.store.clone(),
        metrics: check.metrics.clone(),
        settings: settings.refunds,
        last_pass: Default::default(),
        untraced_since: Default::default(),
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
    Ok(Jobs {
        heartbeat: stored.heartbeat.clone(),
        rechecks,
        webhooks,
        refunds: settings.refunds.enabled.then_some(refunds),
        consumes,
        failed_links,
        directory: stored.directory.clone(),
        housekeeping,
        signing_keys: stored.signing_keys.clone(),
    })
}
