//! `entitled health`, for container images that have no curl.

use std::net::{Ipv4Addr, Ipv6Addr, SocketAddr};
use std::time::Duration;

use anyhow::anyhow;
use url::Url;

use super::config::Config;
use super::terminal::say;
use crate::net::outbound;
use crate::settings;

#[derive(clap::Args)]
pub struct Options {
    #[command(flatten)]
    config: Config,
    /// The URL of the instance to ask, such as http://127.0.0.1:8080. Default: the address in server.listen
    #[arg(long, value_parser = web_url)]
    url: Option<Url>,
}

fn web_url(text: &str) -> Result<Url, &'static str> {
    let url = text
        .parse()
        .ok()
        .filter(|url: &Url| matches!(url.scheme(), "http" | "https"));
    url.ok_or("expected a URL such as http://127.0.0.1:8080")
}

pub async fn run(options: Options) -> anyhow::Result<()> {
    let (base, client) = match options.url {
        Some(url) => (url.clone(), outbound::client([&url])?),
        None => own_instance(&options.config.load_local()?.server)?,
    };
    let url = base.join("readyz")?;
    let response = client
        .get(url.clone())
        .timeout(Duration::from_secs(3))
        .send()
        .await;
    let status = response
        .map_err(|error| anyhow!("no answer from {url}: {}", outbound::cause(error)))?
        .status();
    anyhow::ensure!(status.is_success(), "{url} answered {status}");
    Ok(say("ready")?)
}

fn own_instance(server: &settings::Server) -> anyhow::Result<(Url, reqwest::Client)> {
    let mut address = server.listen;
    match address {
        SocketAddr::V4(_) if address.ip().is_unspecified() => {
            address.set_ip(Ipv4Addr::LOCALHOST.into())
        }
        SocketAddr::V6(_) if address.ip().is_unspecified() => {
            address.set_ip(Ipv6Addr::LOCALHOST.into())
        }
        _ => {}
    }
    let scheme = if server.tls_certificate_file.is_some() {
        "https"
    } else {
        "http"
    };
    // The certificate names the public host, not this address, and the probe sends nothing secret.
    let client = reqwest::Client::builder()
        .no_proxy()
        .tls_danger_accept_invalid_certs(true)
        .build()?;
    Ok((format!("{scheme}://{address}").parse()?, client))
}
