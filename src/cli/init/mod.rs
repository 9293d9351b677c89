//! `entitled init`: writes a first settings file, and the secret files that it names.

mod document;
mod next_steps;
mod product_groups;
mod tiers;

use std::net::SocketAddr;
use std::path::Path;

use anyhow::{Context, anyhow, ensure};
use document::{App, CLIENT_SECRET_FILE, SERVICES};
use next_steps::{KEYS_FILE, SETTINGS_FILE};
use product_groups::{ProductGroups, Wanted};
use url::Url;

use super::new_file::{NewFile, keep_all, require_absent};
use super::secret;
use super::simulate::USUAL_ADDRESS;
use super::terminal::{ask, ask_secret, program, say};
use crate::domain::time::SECOND;
use crate::net::outbound;
use crate::settings::{self, Endpoint, Microsoft};
use crate::simulator;

#[derive(clap::Args)]
pub struct Options {
    /// The Entra app's Directory (tenant) ID
    #[arg(long, value_name = "ID", conflicts_with = "simulator")]
    tenant_id: Option<String>,
    /// The Entra app's Application (client) ID
    #[arg(long, value_name = "ID", conflicts_with = "simulator")]
    client_id: Option<String>,
    /// A development sandbox, such as XDKS.1. Default: RETAIL
    #[arg(long, value_name = "NAME", conflicts_with = "simulator")]
    sandbox: Option<String>,
    /// Write settings for a running `entitled simulate`, instead of for Microsoft
    #[arg(long, value_name = "ADDRESS", require_equals = true, num_args = 0..=1, default_missing_value = USUAL_ADDRESS)]
    simulator: Option<SocketAddr>,
    /// The URL at which to look up the Store IDs, instead of Microsoft's display catalog
    #[arg(long, value_name = "URL", env = "ENTITLED_MICROSOFT__CATALOG_URL")]
    catalog_url: Option<Endpoint>,
    /// The Store IDs that you sell, such as 9NBLGGH52Q8X. Write pro=9NBLGGH52Q8X to name the entitlement yourself
    #[arg(value_name = "STORE_ID")]
    store_ids: Vec<String>,
}

/// Everything that is to be written, once nothing is left to ask.
struct Setup {
    app: App,
    client_secret: Option<String>,
    groups: ProductGroups,
    /// A simulated payer's keys, as a JSON request body. Only set with `--simulator`.
    keys: Option<String>,
}

pub async fn run(options: Options) -> anyhow::Result<()> {
    require_absent(Path::new(SETTINGS_FILE))?;
    let mut setup = match options.simulator {
        Some(address) => for_simulator(address, &options.store_ids).await?,
        None => for_microsoft(options).await?,
    };

    setup.groups.ask_for_tiers()?;

    let mut secrets = Vec::new();
    for service in SERVICES {
        secrets.push((service.token_file, secret::token()?));
    }
    secrets.extend(
        setup
            .client_secret
            .map(|secret| (CLIENT_SECRET_FILE, secret)),
    );
    secrets.extend(setup.keys.map(|keys| (KEYS_FILE, keys)));
    let (kept, new): (Vec<_>, Vec<_>) = secrets
        .iter()
        .partition(|(name, _)| Path::new(name).exists());

    let mut files = Vec::new();
    for (name, content) in &new {
        files.push(NewFile::private(name, content)?);
    }
    files.push(NewFile::public(
        SETTINGS_FILE,
        &document::write(&setup.app, &setup.groups),
    )?);
    keep_all(files)?;

    let names =
        |files: Vec<&(&'static str, String)>| Vec::from_iter(files.iter().map(|(name, _)| *name));
    Ok(say(next_steps::write(
        &setup.app,
        &setup.groups,
        &names(new),
        &names(kept),
    ))?)
}

async fn for_microsoft(options: Options) -> anyhow::Result<Setup> {
    let tenant_id = given_or_asked(options.tenant_id, "--tenant-id", "Directory (tenant) ID")?;
    let client_id = given_or_asked(options.client_id, "--client-id", "Application (client) ID")?;
    let sandbox = options
        .sandbox
        .map(|name| identifier(&name, "--sandbox", "sandbox"))
        .transpose()?;
    let mut store_ids = options.store_ids;
    if store_ids.is_empty() {
        store_ids.extend(ask(
            "The Store IDs of what you sell, with spaces between them",
        )?);
    }
    let wanted = Wanted::parse_all(&store_ids)?;

    let mut client_secret = None;
    if !Path::new(CLIENT_SECRET_FILE).exists() {
        client_secret =
            ask_secret("The client secret's Value, which is not shown (Enter to add it later)")?;
    }
    let microsofts = || Microsoft::CATALOG_URL.parse().map_err(anyhow::Error::msg);
    let catalog = options.catalog_url.clone().map_or_else(microsofts, Ok)?;
    Ok(Setup {
        app: App {
            tenant_id,
            client_id,
            sandbox,
            catalog_url: options.catalog_url,
            simulator: None,
        },
        client_secret,
        groups: ProductGroups::fill(&catalog, wanted).await?,
        keys: None,
    })
}

async fn for_simulator(address: SocketAddr, store_ids: &[String]) -> anyhow::Result<Setup> {
    ensure!(
        address.ip().is_loopback(),
        "--simulator: expected an address on this machine, such as {USUAL_ADDRESS}"
    );
    let all_it_sells = [simulator::PRO, simulator::DLC, simulator::GEMS].map(String::from);
    let wanted = Wanted::parse_all(if store_ids.is_empty() {
        &all_it_sells
    } else {
        store_ids
    })?;
    let keys = simulated_keys(address).await.with_context(|| {
        format!(
            "no simulator answers at {address}. Start `{} simulate` in another terminal first",
            program()
        )
    })?;
    let catalog = format!("http://{address}/catalog")
        .parse()
        .map_err(anyhow::Error::msg)?;
    Ok(Setup {
        app: App {
            tenant_id: simulator::TENANT_ID.into(),
            client_id: simulator::CLIENT_ID.into(),
            sandbox: None,
            catalog_url: None,
            simulator: Some(address),
        },
        client_secret: None,
        groups: ProductGroups::fill(&catalog, wanted).await?,
        keys: Some(keys),
    })
}

async fn simulated_keys(simulator: SocketAddr) -> anyhow::Result<String> {
    let url: Url = format!("http://{simulator}/control/accounts/active/keys").parse()?;
    let request = outbound::client([&url])?.post(url).timeout(5 * SECOND);
    let keys = async { request.send().await?.error_for_status()?.text().await };
    keys.await.map_err(|error| anyhow!(outbound::cause(error)))
}

fn given_or_asked(given: Option<String>, flag: &str, what: &str) -> anyhow::Result<String> {
    let written = match given {
        Some(given) => given,
        None => ask(&format!("The Entra app's {what}"))?.with_context(|| {
            format!("{flag} is missing. It is the {what} on the Entra app's Overview page. With no account yet, use --simulator")
        })?,
    };
    identifier(&written, flag, what)
}

fn identifier(written: &str, flag: &str, what: &str) -> anyhow::Result<String> {
    let id = settings::without_braces(written);
    // The error does not quote the value, since people do paste the client secret here.
    ensure!(
        settings::is_identifier(id),
        "{flag}: expected the {what}, which has only letters, digits, - and ."
    );
    Ok(id.to_owned())
}
