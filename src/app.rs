//! Builds the parts and joins them. `serve`, `demo` and the tests all start the service here.

use std::sync::Arc;

use actix_web::web::Data;
use anyhow::Context;
use tokio::task::JoinSet;

use crate::checker::Checker;
use crate::clock::Clock;
use crate::customers::Customers;
use crate::http::{self, Gate, Limits, Server, WebhookNames};
use crate::jobs::{Housekeeping, Jobs, Rechecks, Refunds, Webhook};
use crate::metrics::Metrics;
use crate::microsoft::{Audience, Store};
use crate::outbound;
use crate::reports::Reports;
use crate::settings::{self, Name, Settings};
use crate::signing::Signer;
use crate::storage::{Database, OpenError};
use crate::time::SECOND;

const NO_HTTPS: &str = "cannot set up HTTPS; are the system's CA certificates installed?";

pub struct App {
    pub server: Server,
    pub customers: Arc<Customers>,
    pub jobs: Jobs,
    database: Arc<Database>,
    background: Vec<JoinSet<()>>,
}

pub fn checker(
    settings: &Settings,
    clock: Clock,
    metrics: Arc<Metrics>,
) -> anyhow::Result<Checker> {
    let store = Store::new(settings, clock.clone(), Arc::clone(&metrics)).context(NO_HTTPS)?;
    Checker::new(settings.rulebook(), store, settings.cache, clock, metrics)
        .context("cannot get random bytes")
}

impl App {
    /// Answers requests. The jobs wait for [`App::run_jobs`].
    pub async fn start(settings: &Settings, clock: Clock) -> anyhow::Result<Self> {
        let metrics = Arc::new(Metrics::default());
        let checker = Arc::new(checker(settings, clock.clone(), metrics.clone())?);
        let database = Arc::new(Database::open(settings, metrics.clone()).await?);
        let signer = Arc::new(Signer::new(
            settings.tokens.clone(),
            database.clone(),
            clock.clone(),
        ));
        let customers = Arc::new(Customers::new(settings, checker.clone(), database.clone()));

        let mut background = JoinSet::new();
        match prepare(&database, &signer).await {
            Err(cause @ OpenError::Unreachable(_)) => {
                tracing::error!(%cause, "starting without the database; only checks by key work until it is back");
                background.spawn(keep_preparing(database.clone(), signer.clone()));
            }
            prepared => prepared?,
        }
        // Not awaited, since the service must start while Entra is down. A wrong secret is in the log at once.
        let store = checker.store.clone();
        background.spawn(async move { drop(store.token(Audience::Store).await) });

        let jobs = jobs(settings, &customers, &database, &signer, &metrics)?;
        let parts = http::Parts {
            reports: Data::new(Reports::new(
                settings.analytics.clone(),
                checker.store.clone(),
                clock.clone(),
            )),
            checker: checker.into(),
            customers: customers.clone().into(),
            database: database.clone().into(),
            signer: signer.into(),
            gate: Data::new(Gate::new(&settings.auth, clock).context(NO_HTTPS)?),
            limits: Data::new(Limits::new(settings)),
            metrics: metrics.into(),
            webhooks: Data::new(WebhookNames(settings.webhook_names())),
            has_console: settings.console.enabled,
        };
        let server = Server::start(&settings.server, parts)?;
        Ok(Self {
            server,
            customers,
            jobs,
            database,
            background: vec![background],
        })
    }

    pub fn run_jobs(&mut self) {
        self.background.push(self.jobs.spawn());
    }

    pub async fn stop(self) {
        // Other replicas take over what the jobs had leased.
        drop(self.background);
        self.server.drain(self.database.close()).await;
    }
}

async fn prepare(database: &Database, signer: &Signer) -> Result<(), OpenError> {
    database.prepare().await?;
    signer
        .refresh()
        .await
        .map_err(|problem| OpenError::Unreachable(problem.to_string()))
}

async fn keep_preparing(database: Arc<Database>, signer: Arc<Signer>) {
    let mut last_cause = String::new();
    while let Err(error) = prepare(&database, &signer).await {
        let cause = error.to_string();
        if cause != last_cause {
            tracing::error!(cause, "the database cannot be used yet");
        }
        last_cause = cause;
        tokio::time::sleep(SECOND).await;
    }
    tracing::info!("the database is ready");
}

fn jobs(
    settings: &Settings,
    customers: &Arc<Customers>,
    database: &Arc<Database>,
    signer: &Arc<Signer>,
    metrics: &Arc<Metrics>,
) -> anyhow::Result<Jobs> {
    let shared = || {
        (
            database.clone(),
            customers.checker.clock.clone(),
            metrics.clone(),
        )
    };
    let webhook = |(name, webhook): (&Name, &settings::Webhook)| {
        let (database, clock, metrics) = shared();
        let http = outbound::client([&webhook.url]).context(NO_HTTPS)?;
        anyhow::Ok(Arc::new(Webhook {
            name: name.0.clone(),
            settings: webhook.clone(),
            http,
            database,
            clock,
            metrics,
        }))
    };
    let webhooks = settings
        .webhooks
        .iter()
        .map(webhook)
        .collect::<Result<_, _>>()?;
    let (database, clock, metrics) = shared();
    let per_second = settings.jobs.per_second.into();
    let rechecks = Rechecks {
        customers: customers.clone(),
        database: database.clone(),
        metrics: metrics.clone(),
        per_second,
    };
    let refunds = Refunds {
        customers: customers.clone(),
        metrics: metrics.clone(),
        poll: settings.refunds.poll,
    };
    let housekeeping = Housekeeping {
        database,
        clock,
        metrics,
        retention: settings.events.retention,
        webhooks: settings.webhook_names(),
    };
    Ok(Jobs {
        rechecks: rechecks.into(),
        webhooks,
        refunds: settings.refunds.enabled.then(|| refunds.into()),
        housekeeping: housekeeping.into(),
        signer: signer.clone(),
    })
}
