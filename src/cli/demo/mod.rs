//! `entitled demo`

use std::io::ErrorKind;
use std::net::{Ipv4Addr, SocketAddr, TcpListener};
use std::path::Path;
use std::sync::Arc;

use anyhow::Context;
use serde_json::json;

use super::terminal::{say, stop_signal};
use crate::app::App;
use crate::checker::{CheckOptions, Reload};
use crate::clock::Clock;
use crate::customers::{Actor, Customers};
use crate::logging;
use crate::problem::Problem;
use crate::settings::Settings;
use crate::simulator::{APPLICATION_ID, READY_MADE, Simulator};
use crate::time::{DAY, Time};
use crate::verdict::Rulebook;

const USUAL_PORT: u16 = 8080;
/// An account whose purchases no customer has claimed yet.
const UNLINKED: &str = "alice";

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
    let simulator = Simulator::start(SocketAddr::from((Ipv4Addr::LOCALHOST, 0)), Clock::default())?;
    let token = uuid::Uuid::new_v4().simple().to_string();
    let settings = write_files(
        folder.path(),
        &simulator,
        options.port.unwrap_or_else(default_port),
        &token,
    )?;
    logging::start(settings.log);
    let mut app = App::start(&settings, Clock::default()).await?;
    add_customers(
        &app.parts.customers,
        &settings.rulebook(),
        &simulator,
        Clock::default().now(),
    )
    .await?;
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

fn default_port() -> u16 {
    let is_taken = TcpListener::bind((Ipv4Addr::LOCALHOST, USUAL_PORT))
        .is_err_and(|error| error.kind() == ErrorKind::AddrInUse);
    if is_taken { 0 } else { USUAL_PORT }
}

/// Writes each account's keys and the settings, and gives the settings.
fn write_files(
    folder: &Path,
    simulator: &Simulator,
    port: u16,
    token: &str,
) -> anyhow::Result<Settings> {
    simulator
        .add_subscriber(UNLINKED)
        .map_err(anyhow::Error::msg)?;
    for account in READY_MADE.into_iter().chain([UNLINKED]) {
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

/// Each account is a customer of the same name. One more shares an account, and one has only a grant.
async fn add_customers(
    customers: &Arc<Customers>,
    rules: &Rulebook,
    simulator: &Simulator,
    now: Time,
) -> Result<(), Problem> {
    let options = CheckOptions::new(&rules.entitlements, Reload::WhenOld);
    for (customer, account) in READY_MADE
        .map(|account| (account, account))
        .into_iter()
        .chain([("claimed", "active")])
    {
        let keys = simulator.keys(account);
        customers
            .link(
                &customer.parse()?,
                &[keys.purchase, keys.collections],
                options,
            )
            .await?;
    }
    let until = now + 30 * DAY;
    customers
        .grant(
            &"granted".parse()?,
            "pro",
            Some(until),
            &Actor::new("demo", Some("Press review copy"))?,
        )
        .await
        .map(drop)
}

fn tour(service: SocketAddr, simulator: SocketAddr, folder: &Path, token: &str) -> String {
    let quoted = |word: String| {
        if word.contains(' ') {
            format!("\"{word}\"")
        } else {
            word
        }
    };
    let body = |account: &str| {
        quoted(format!(
            "@{}",
            folder.join(format!("{account}.json")).display()
        ))
    };
    let active = body("active");
    let in_grace = body("in_grace");
    let on_hold = body("on_hold");
    let accounts = READY_MADE.join(", ");
    let alice = format!("http://{service}/v1/customers/alice");
    let bearer = format!(r#"-H "Authorization: Bearer {token}""#);
    let keys = body(UNLINKED);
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

Link a customer's keys once, then ask by id, with the answer as a signed token too:
  curl -X PUT {alice}/keys {bearer} -d {keys}
  curl "{alice}/entitlements/pro?token=true" {bearer}

What other services have been told:
  curl "http://{service}/v1/events?limit=2" {bearer}

The support console is at http://{service}/console
  Token: {token}
  Customers: {accounts}, claimed, granted

That folder has settings.toml, and a file of keys for each customer but the last two."#
    )
}
