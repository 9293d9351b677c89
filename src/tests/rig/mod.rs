//! Starts a simulator and replicas of the service.

mod catalogue;
mod customers;
pub mod database;
mod endpoint;
mod http;
mod relay;
mod store;

use std::net::{Ipv4Addr, SocketAddr};
use std::sync::Arc;
use std::time::Duration;

pub use endpoint::Endpoint;
pub use http::{Reply, Request};
pub use relay::signing_relay;
pub use serde_json::{Value, json};
pub use store::Microsoft;

use crate::app::App;
use crate::clock::Clock;
pub use crate::domain::time::{DAY, HOUR, MINUTE, SECOND};
use crate::settings::Settings;
use crate::simulator::Simulator;

pub const ADMIN: &str = "admin-token-admin-token-admin-token";
pub const HELPDESK: &str = "support-token-support-token-support";
pub const WRITER: &str = "write-token-write-token-write-token";
pub const READER: &str = "read-token-read-token-read-token-r";
pub const MONITOR: &str = "metrics-token-metrics-token-metrics";

/// What replicas share.
pub struct World {
    pub clock: Clock,
    pub microsoft: Microsoft,
    pub folder: tempfile::TempDir,
    pub database: url::Url,
    settings: String,
}

/// One replica.
pub struct Rig {
    pub app: App,
    pub world: Arc<World>,
    http: reqwest::Client,
}

impl std::ops::Deref for Rig {
    type Target = World;

    fn deref(&self) -> &World {
        &self.world
    }
}

impl World {
    pub async fn new(settings: &str) -> Arc<Self> {
        Self::with_clock(Clock::default(), settings).await
    }

    pub async fn with_clock(clock: Clock, settings: &str) -> Arc<Self> {
        let folder = tempfile::tempdir().unwrap();
        let simulator =
            Simulator::start(SocketAddr::from((Ipv4Addr::LOCALHOST, 0)), clock.clone()).unwrap();
        let database = database::create(folder.path()).await;
        Arc::new(Self {
            clock,
            database,
            microsoft: Microsoft::new(simulator),
            folder,
            settings: settings.to_owned(),
        })
    }

    /// A replica with `settings` over the world's.
    pub async fn try_replica(self: &Arc<Self>, settings: &str) -> anyhow::Result<Rig> {
        let simulated = self.microsoft.settings();
        self.start_replica(&simulated, settings, self.clock.clone())
            .await
    }

    /// A replica with `entitlements` in place of the simulator's, and a clock of its own.
    pub async fn replica_defining(self: &Arc<Self>, entitlements: &str, clock: Clock) -> Rig {
        let microsoft = crate::simulator::settings::microsoft(self.microsoft.simulator.address);
        self.start_replica(&microsoft, entitlements, clock)
            .await
            .unwrap()
            .once_ready()
            .await
    }

    async fn start_replica(
        self: &Arc<Self>,
        simulated: &str,
        settings: &str,
        clock: Clock,
    ) -> anyhow::Result<Rig> {
        Ok(Rig {
            app: App::start(&self.settings_with(simulated, settings)?, clock).await?,
            world: Arc::clone(self),
            http: http::client(),
        })
    }

    pub fn database_settings(&self) -> Settings {
        self.settings_with(&self.microsoft.settings(), "").unwrap()
    }

    fn settings_with(&self, simulated: &str, settings: &str) -> anyhow::Result<Settings> {
        let data_dir = json!(self.folder.path());
        let url = json!(self.database.as_str());
        let key = database::ENCRYPTION_KEY;
        let base = format!(
            r#"
            server = {{ listen = "127.0.0.1:0", workers = 1, data_dir = {data_dir}, drain_delay = "0s" }}
            database = {{ url = {url}, encryption_keys = ["{key}"] }}
            guests.database_wait = "1m"
            auth.services.support = {{ token = "{ADMIN}", scopes = ["admin"] }}
            auth.services.helpdesk = {{ token = "{HELPDESK}", scopes = ["support"] }}
            auth.services.backend = {{ token = "{WRITER}", scopes = ["write"] }}
            auth.services.matchmaker = {{ token = "{READER}", scopes = ["read"] }}
            auth.services.prometheus = {{ token = "{MONITOR}", scopes = ["metrics"] }}
            "#
        );
        let layers = [simulated, &base, &self.settings, settings];
        Ok(Settings::from_toml(&layers)?)
    }

    pub async fn replica(self: &Arc<Self>, settings: &str) -> Rig {
        self.try_replica(settings).await.unwrap().once_ready().await
    }

    pub fn advance(&self, span: Duration) {
        self.clock.advance(span);
    }
}

impl Rig {
    pub async fn start(settings: &str) -> Self {
        World::new(settings).await.replica("").await
    }

    /// On a busy machine, the start may not wait for the migrations.
    async fn once_ready(mut self) -> Self {
        self.app.finish_starting().await;
        self
    }

    pub async fn stop(self) {
        // With no connection left open, the server need not wait for one.
        drop(self.http);
        self.app.stop().await;
    }

    pub fn url(&self, path: &str) -> String {
        format!("http://{}{path}", self.app.server.address)
    }

    /// `line` is a method and a path, such as `GET /readyz`.
    pub fn call(&self, line: &str) -> Request {
        let (method, path) = line.split_once(' ').unwrap();
        Request(self.http.request(method.parse().unwrap(), self.url(path)))
    }

    pub async fn check(&self, entitlement: &str, keys: &Value) -> Reply {
        self.call(&format!("POST /v1/check/{entitlement}"))
            .json(keys)
            .await
    }

    pub async fn refresh(&self, entitlement: &str, keys: &Value) -> Reply {
        self.check(
            entitlement,
            &json!({ "keys": keys["keys"], "refresh": true }),
        )
        .await
    }

    /// The value of one series, written as in `/metrics` but without the prefix. Absent is 0.
    pub async fn metric(&self, series: &str) -> f64 {
        let text = self.call("GET /metrics").token(READER).await.text;
        let name = format!("entitled_{series} ");
        text.lines()
            .find_map(|line| line.strip_prefix(&name))
            .map_or(0.0, |value| value.parse().unwrap())
    }
}

/// Waits for work in the background to bring `condition` about.
pub async fn eventually(what: &str, condition: impl AsyncFn() -> bool) {
    let poll = async {
        while !condition().await {
            tokio::time::sleep(Duration::from_millis(5)).await;
        }
    };
    tokio::time::timeout(MINUTE, poll)
        .await
        .unwrap_or_else(|_| panic!("never happened: {what}"));
}
