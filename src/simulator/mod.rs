//! A stand-in for Entra and the Store, as strict as Microsoft documents them to be.
//!
//! It shares no wire type with the service, so that one mistake cannot hide in both. `docs/simulator.md` is its manual.

mod accounts;
mod add_ons;
mod analytics;
mod api;
mod assertions;
mod call;
mod catalog;
mod clawback;
mod collections;
mod consume;
mod control;
mod entra;
mod faults;
mod guards;
mod identity;
mod key_routes;
mod keys;
mod life;
mod orders;
mod recurrences;
mod replay;
mod reply;
mod reset;
mod routes;
pub mod settings;
mod shop;
mod state;

use std::io;
use std::net::SocketAddr;

use actix_web::dev::ServerHandle;
use actix_web::web::{self, Data};
use actix_web::{App, HttpServer};
use parking_lot::Mutex;

pub use accounts::READY_MADE;
pub use add_ons::{DLC, GEMS, PRO};
#[cfg(test)]
pub use identity::APPLICATION_ID;
pub use identity::{CLIENT_ID, CLIENT_SECRET, TENANT_ID};
pub use keys::Keys;
#[cfg(test)]
pub use keys::sign;
pub use replay::REPLAYED;
use routes::routes;
use state::{State, World};

use crate::clock::Clock;

/// A running simulator.
pub struct Simulator {
    pub address: SocketAddr,
    world: Data<World>,
    server: ServerHandle,
}

impl Simulator {
    pub fn start(listen: SocketAddr, clock: Clock) -> io::Result<Self> {
        let state = State::new(clock.now().to_utc());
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
            // A client's pool may open a connection long before its first use. That must not get a 408.
            .client_request_timeout(std::time::Duration::from_mins(2))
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

    /// Makes the account [`REPLAYED`] answer as the Store did in a doctor's `report`. Returns the TOML settings that
    /// the report was made with.
    pub fn replay(&self, report: &str) -> Result<String, String> {
        let replay = replay::Replay::parse(report, self.world.now())?;
        let settings = replay.settings();
        let mut state = self.world.state.lock();
        state.accounts.entry(REPLAYED.into()).or_default();
        state.replay = Some(replay);
        Ok(settings)
    }

    /// Adds the account `name`, with its own purchases modelled on those of the ready-made account `like`.
    pub fn add_account(&self, name: &str, like: &str) -> Result<(), String> {
        let mut state = self.world.state.lock();
        let account = state.accounts.entry(name.to_owned()).or_default();
        account.hold(name, accounts::Holdings::like(like), self.world.now())
    }

    /// Buys one pack of gems for the account `name`. Returns the order's id.
    pub fn buy_gems(&self, name: &str) -> Result<String, String> {
        let mut state = self.world.state.lock();
        let account = state.accounts.entry(name.to_owned()).or_default();
        let line = orders::Order::default().place(account, self.world.now())?;
        Ok(line.order_id)
    }

    /// New keys for `account`.
    pub fn keys(&self, account: &str) -> Keys {
        keys::Mint::default().both(account, 0, self.world.now())
    }

    pub async fn stop(&self) {
        self.server.stop(false).await;
    }
}
