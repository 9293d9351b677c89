//! `entitled demo`

use std::io::ErrorKind;
use std::net::{Ipv4Addr, SocketAddr, TcpListener};
use std::path::Path;

use anyhow::Context;
use serde_json::json;

use super::{say, stop_signal};
use crate::app::App;
use crate::clock::Clock;
use crate::logging;
use crate::settings::Settings;
use crate::simulator::{APPLICATION_ID, READY_MADE, Simulator};

const USUAL_PORT: u16 = 8080;

#[derive(clap::Args)]
pub struct Options {
    /// The service's port on 127.0.0.1. Default: 8080, or a free one if that is taken
    #[arg(long)]
    port: Option<u16>,
}

pub async fn run(options: Options) -> anyhow::Result<()> {
    let stop = stop_signal()?;
    let folder =
        tempfile::Builder::new().prefix("entitled-").tempdir().context("cannot make a temporary folder")?;
    let simulator = Simulator::start(SocketAddr::from((Ipv4Addr::LOCALHOST, 0)), Clock::default())?;
    let token = uuid::Uuid::new_v4().simple().to_string();
    let settings = write_files(folder.path(), &simulator, options.port.unwrap_or_else(default_port), &token)?;
    logging::start(settings.log);
    let app = App::start(&settings, Clock::default()).await?;
    say(tour(app.server.address, simulator.address, folder.path(), &token))?;
    stop.await;
    app.stop().await;
    simulator.stop().await;
    Ok(())
}

fn default_port() -> u16 {
    let is_taken = TcpListener::bind((Ipv4Addr::LOCALHOST, USUAL_PORT))
        .is_err_and(|error| error.kind() == ErrorKind::AddrInUse);
    if is_taken { 0 } else { USUAL_PORT }
}

/// Writes each account's keys and the settings, and gives the settings.
fn write_files(folder: &Path, simulator: &Simulator, port: u16, token: &str) -> anyhow::Result<Settings> {
    for account in READY_MADE {
        let keys = simulator.keys(account);
        let body = json!({ "keys": [keys.purchase, keys.collections] });
        std::fs::write(folder.join(format!("{account}.json")), body.to_string())?;
    }
    let document = format!(
        r#"{}
[server]
listen = "127.0.0.1:{port}"
data_dir = {}
drain_delay = "0s"

[auth.services.demo]
token = "{token}"
scopes = ["admin"]

[refunds]
enabled = true

[analytics]
application_id = "{APPLICATION_ID}"
"#,
        simulator.settings(),
        json!(folder.join("data")),
    );
    std::fs::write(folder.join("settings.toml"), &document)?;
    Ok(Settings::from_toml(&[&document])?)
}

fn tour(service: SocketAddr, simulator: SocketAddr, folder: &Path, token: &str) -> String {
    let quoted = |word: String| if word.contains(' ') { format!("\"{word}\"") } else { word };
    let body = |account: &str| quoted(format!("@{}", folder.join(format!("{account}.json")).display()));
    let (active, in_grace, on_hold) = (body("active"), body("in_grace"), body("on_hold"));
    let accounts = READY_MADE.join(", ");
    let _ = token;
    format!(
        r#"entitled is at http://{service}, with a simulated Microsoft Store at http://{simulator}.
Paste these into another terminal. Ctrl-C stops the demo and removes its files.

A subscriber:
  curl http://{service}/v1/check/pro -d {active}

A failed payment, within its grace and after it:
  curl http://{service}/v1/check/pro -d {in_grace}
  curl http://{service}/v1/check/pro -d {on_hold}

Every entitlement at once:
  curl http://{service}/v1/check -d {active}

That folder has settings.toml, and keys for: {accounts}."#
    )
}
