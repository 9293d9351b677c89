//! `entitled demo`: runs the service against a simulated Store, with sample customers.

mod customers;
mod tour;

use std::io::ErrorKind;
use std::net::{Ipv4Addr, SocketAddr, TcpListener};
use std::path::Path;

use anyhow::Context;
use customers::{Seeder, UNLINKED};
use serde_json::json;
use tour::tour;

use super::terminal::{say, stop_signal};
use crate::app::App;
use crate::clock::Clock;
use crate::settings::Settings;
use crate::simulator::{READY_MADE, Simulator, settings as simulated};
use crate::telemetry::logging;

const USUAL_PORT: u16 = 8080;
/// The port on which the client libraries' examples look for the simulator.
const USUAL_SIMULATOR_PORT: u16 = 8081;

#[derive(clap::Args)]
pub struct Options {
    /// The service's port on 127.0.0.1. Default: 8080, or a free one if that is taken
    #[arg(long)]
    port: Option<u16>,
}

pub async fn run(options: Options) -> anyhow::Result<()> {
    let stop = stop_signal()?;
    let folder = tempfile::Builder::new()
        .prefix("entitled-")
        .tempdir()
        .context("cannot make a temporary folder")?;
    let simulator_port = match options.port {
        Some(_) => 0,
        None => unless_taken(USUAL_SIMULATOR_PORT),
    };
    let simulator = Simulator::start(
        SocketAddr::from((Ipv4Addr::LOCALHOST, simulator_port)),
        Clock::default(),
    )?;
    let token = uuid::Uuid::new_v4().simple().to_string();
    let settings = write_files(
        folder.path(),
        &simulator,
        options.port.unwrap_or_else(|| unless_taken(USUAL_PORT)),
        &token,
    )?;
    let _log = logging::start(settings.log);
    let mut app = App::start(&settings, Clock::default()).await?;
    let seeder = Seeder {
        customers: &app.parts.customers,
        simulator: &simulator,
    };
    seeder.add_customers(Clock::default().now()).await?;
    app.run_jobs();
    say(tour(
        app.server.address,
        simulator.address,
        folder.path(),
        &token,
    ))?;
    stop.await;
    app.stop().await;
    simulator.stop().await;
    Ok(())
}

/// Returns `port` if it is free. Otherwise returns 0, which lets the system pick a port.
fn unless_taken(port: u16) -> u16 {
    let is_taken = TcpListener::bind((Ipv4Addr::LOCALHOST, port))
        .is_err_and(|error| error.kind() == ErrorKind::AddrInUse);
    if is_taken { 0 } else { port }
}

/// Writes each account's keys, the tour's request bodies and the settings into `folder`. Returns the settings.
fn write_files(
    folder: &Path,
    simulator: &Simulator,
    port: u16,
    token: &str,
) -> anyhow::Result<Settings> {
    simulator
        .add_account(UNLINKED, "subscriber")
        .map_err(anyhow::Error::msg)?;
    let order_id = simulator.buy_gems(UNLINKED).map_err(anyhow::Error::msg)?;
    tour::write_bodies(folder, &order_id)?;
    for account in READY_MADE.into_iter().chain([UNLINKED]) {
        let keys = simulator.keys(account);
        let body = json!({ "keys": [keys.purchase, keys.collections] });
        std::fs::write(folder.join(format!("{account}.json")), body.to_string())?;
    }
    let server = format!(
        r#"
[server]
listen = "127.0.0.1:{port}"
data_dir = {}
drain_delay = "0s"
"#,
        json!(folder.join("data")),
    );
    let document = [
        simulated::microsoft(simulator.address),
        simulated::entitlements_of_the_demo(),
        simulated::everything_else("demo", token),
        server,
    ]
    .concat();
    std::fs::write(folder.join("settings.toml"), &document)?;
    Ok(Settings::from_toml(&[&document])?)
}
