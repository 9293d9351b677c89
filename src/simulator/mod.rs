//! A stand-in for Entra and the Store, as strict as Microsoft documents them to be.
//!
//! It shares no wire type with the service, so that one mistake cannot hide in both. `docs/simulator.md` is its manual.

mod accounts;
mod analytics;
mod call;
mod clawback;
mod collections;
mod control;
mod entra;
mod faults;
mod keys;
mod recurrences;

use std::collections::{BTreeMap, HashMap};
use std::io;
use std::net::SocketAddr;

use actix_web::dev::ServerHandle;
use actix_web::web::{self, Data, ServiceConfig};
use actix_web::{App, HttpServer};
use chrono::{DateTime, Utc};
use parking_lot::Mutex;
use serde::Deserialize;

pub use accounts::{DLC, PRO, READY_MADE};
use call::{Api, route};
pub use keys::Keys;

use crate::clock::Clock;

pub const TENANT_ID: &str = "51317a70-0000-4000-8000-00000000000a";
pub const CLIENT_ID: &str = "51317a70-0000-4000-8000-00000000000b";
pub const CLIENT_SECRET: &str = "simulated-client-secret";
pub const APPLICATION_ID: &str = "9NSIMAPP0001";

/// A running simulator.
pub struct Simulator {
    pub address: SocketAddr,
    world: Data<World>,
    server: ServerHandle,
}

struct World {
    clock: Clock,
    state: Mutex<State>,
}

#[derive(Default)]
struct State {
    options: Options,
    accounts: HashMap<String, accounts::Account>,
    faults: Vec<faults::Fault>,
    calls: BTreeMap<Api, u64>,
    queue: Vec<clawback::Message>,
    analytics: Vec<accounts::Item>,
}

/// What `PUT /control/options` sets.
#[derive(Deserialize)]
#[serde(default, deny_unknown_fields)]
struct Options {
    client_secrets: Vec<String>,
    expired_client_secrets: Vec<String>,
    token_lifetime_seconds: u32,
    /// Store tokens made under another number are refused.
    token_generation: u32,
    /// Per account and API in 5 minutes; 0 is no limit.
    query_limit: u32,
    /// Pages are cut to this, whatever is asked for.
    largest_page: usize,
    /// Where `sastoken` points, in place of the built-in queue.
    queue_url: Option<String>,
}

impl Default for Options {
    fn default() -> Self {
        Self {
            client_secrets: vec![CLIENT_SECRET.into()],
            expired_client_secrets: Vec::new(),
            token_lifetime_seconds: 3599,
            token_generation: 0,
            query_limit: 100,
            largest_page: 200,
            queue_url: None,
        }
    }
}

impl World {
    fn now(&self) -> DateTime<Utc> {
        self.clock.now().to_utc()
    }
}

impl Simulator {
    pub fn start(listen: SocketAddr, clock: Clock) -> io::Result<Self> {
        let now = clock.now().to_utc();
        let state = State {
            accounts: accounts::ready_made(now),
            analytics: analytics::sample(now),
            ..State::default()
        };
        let world = Data::new(World {
            clock,
            state: Mutex::new(state),
        });
        let shared = world.clone();
        let app = move || {
            App::new()
                .app_data(shared.clone())
                .app_data(web::PayloadConfig::new(16 << 20))
                .configure(routes)
        };
        let server = HttpServer::new(app)
            .workers(1)
            .keep_alive(std::time::Duration::from_mins(2));
        let server = server.disable_signals().bind(listen)?;
        let address = server.addrs().first().copied().unwrap_or(listen);
        let server = server.run();
        let handle = server.handle();
        tokio::spawn(server);
        Ok(Self {
            address,
            world,
            server: handle,
        })
    }

    /// A settings file that points the service here.
    pub fn settings(&self) -> String {
        let base = format!("http://{}", self.address);
        format!(
            r#"[microsoft]
tenant_id = "{TENANT_ID}"
client_id = "{CLIENT_ID}"
client_secret = "{CLIENT_SECRET}"
login_url = "{base}/login"
purchase_url = "{base}/purchase"
collections_url = "{base}/collections"
analytics_url = "{base}/analytics"

[entitlements.pro]
subscriptions = ["{PRO}"]

[entitlements.dlc]
products = ["{DLC}"]
"#
        )
    }

    pub fn add_subscriber(&self, name: &str) -> Result<(), String> {
        let mut state = self.world.state.lock();
        state.accounts.entry(name.to_owned()).or_default().hold(
            name,
            accounts::Holdings::subscriber(),
            self.world.now(),
        )
    }

    /// New keys for `account`.
    pub fn keys(&self, account: &str) -> Keys {
        keys::Mint::default().both(account, 0, self.world.now())
    }

    pub async fn stop(self) {
        self.server.stop(false).await;
    }
}

/// Each of Microsoft's hosts is a path prefix here, so a request sent to the wrong one fails.
fn routes(config: &mut ServiceConfig) {
    use web::{delete, get, post};
    config
        .route(
            "/login/{tenant}/oauth2/v2.0/token",
            route(post(), Api::Entra, entra::token_v2),
        )
        .route(
            "/login/{tenant}/oauth2/token",
            route(post(), Api::Entra, entra::token_v1),
        )
        .route(
            "/purchase/v7.0/users/me/keys",
            route(post(), Api::Keys, keys::create),
        )
        .route(
            "/collections/v7.0/beneficiaries/me/keys",
            route(post(), Api::Keys, keys::create),
        )
        .route(
            "/{host:purchase|collections}/v6.0/b2b/keys/renew",
            route(post(), Api::Renew, keys::renew),
        )
        .route(
            "/purchase/v8.0/b2b/recurrences/query",
            route(post(), Api::Recurrences, recurrences::query),
        )
        .route(
            "/purchase/v8.0/b2b/recurrences/{id}/change",
            route(post(), Api::Change, recurrences::change),
        )
        .route(
            "/collections/v9.0/collections/publisherQuery",
            route(post(), Api::Collections, collections::query_v9),
        )
        .route(
            "/collections/v6.0/collections/query",
            route(post(), Api::Collections, collections::query_v6),
        )
        .route(
            "/collections/v8.0/collections/consume",
            route(post(), Api::Consume, collections::consume),
        )
        .route(
            "/purchase/v8.0/b2b/clawback/sastoken",
            route(get(), Api::Clawback, clawback::sas_token),
        )
        .route(
            "/queue/refunds/messages",
            route(get(), Api::Queue, clawback::receive),
        )
        .route(
            "/queue/refunds/messages/{id}",
            route(delete(), Api::Queue, clawback::delete),
        )
        .route(
            "/analytics/v1.0/my/analytics/subscriptions",
            route(get(), Api::Analytics, analytics::subscriptions),
        )
        .configure(control::routes);
}
