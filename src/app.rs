//! Builds the parts and joins them. `serve`, `demo` and the tests all start the service here.

use std::sync::Arc;

use actix_web::web::Data;
use anyhow::Context;

use crate::checker::Checker;
use crate::clock::Clock;
use crate::http::{self, Gate, Limits, Server};
use crate::metrics::Metrics;
use crate::microsoft::{Audience, Store};
use crate::settings::Settings;

const NO_HTTPS: &str = "cannot set up HTTPS; are the system's CA certificates installed?";

pub struct App {
    pub server: Server,
}

pub fn checker(settings: &Settings, clock: Clock, metrics: Arc<Metrics>) -> anyhow::Result<Checker> {
    let store = Store::new(settings, clock.clone(), Arc::clone(&metrics)).context(NO_HTTPS)?;
    Ok(Checker::new(settings.rulebook(), store, settings.cache, clock, metrics))
}

impl App {
    pub async fn start(settings: &Settings, clock: Clock) -> anyhow::Result<Self> {
        let metrics = Arc::new(Metrics::default());
        let checker = Arc::new(checker(settings, clock.clone(), Arc::clone(&metrics))?);
        let parts = http::Parts {
            checker: Arc::clone(&checker).into(),
            gate: Data::new(Gate::new(&settings.auth, clock).context(NO_HTTPS)?),
            limits: Data::new(Limits::new(settings)),
            metrics: metrics.into(),
        };
        let server = Server::start(&settings.server, parts)?;
        // Not awaited, since the service must start while Entra is down. A wrong secret is in the log at once.
        let store = Arc::clone(&checker.store);
        tokio::spawn(async move { store.entra().token(Audience::Store, store.deadline()).await.is_ok() });
        Ok(Self { server })
    }

    pub async fn stop(self) {
        self.server.drain().await;
    }
}
