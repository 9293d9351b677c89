//! What every outgoing HTTP request shares: no redirects, bounded replies, and errors without the URL.

use std::error::Error;
use std::time::Duration;

use reqwest::header::{HeaderMap, RETRY_AFTER};
use reqwest::{Client, ClientBuilder, Response, redirect};
use rustls::{ClientConfig, RootCertStore};
use rustls_platform_verifier::BuilderVerifierExt;
use url::{Host, Url};

use crate::domain::time::{HOUR, SECOND, Time};

pub const NO_HTTPS: &str = "cannot set up HTTPS; are the system's CA certificates installed?";

/// Makes clients that share one copy of the CA certificates.
pub struct Clients {
    tls: ClientConfig,
    is_local: bool,
}

impl Clients {
    pub fn to<'a>(destinations: impl IntoIterator<Item = &'a Url>) -> Result<Self, rustls::Error> {
        let mut destinations = destinations.into_iter();
        // The simulator must work behind a company proxy, and on a machine without CA certificates.
        let is_local = destinations.all(|url| url.scheme() == "http" && is_loopback(url));
        let provider = rustls::crypto::aws_lc_rs::default_provider();
        let tls = ClientConfig::builder_with_provider(provider.into())
            .with_safe_default_protocol_versions()?;
        let tls = if is_local {
            tls.with_root_certificates(RootCertStore::empty())
        } else {
            tls.with_platform_verifier()?
        };
        let mut tls = tls.with_no_client_auth();
        tls.alpn_protocols = vec![b"h2".into(), b"http/1.1".into()];
        Ok(Self { tls, is_local })
    }

    pub fn builder(&self) -> ClientBuilder {
        let builder = Client::builder()
            .user_agent(concat!("entitled/", env!("CARGO_PKG_VERSION")))
            .redirect(redirect::Policy::none())
            .tls_backend_preconfigured(self.tls.clone())
            .connect_timeout(3 * SECOND)
            .pool_idle_timeout(50 * SECOND)
            // Every attempt shares an HTTP/2 connection, so a dead one must be found before the deadline.
            .http2_keep_alive_interval(3 * SECOND)
            .http2_keep_alive_timeout(2 * SECOND);
        if self.is_local {
            builder.no_proxy()
        } else {
            builder
        }
    }
}

/// A client for the hosts of `destinations`.
pub fn client<'a>(destinations: impl IntoIterator<Item = &'a Url>) -> anyhow::Result<Client> {
    Ok(Clients::to(destinations)?.builder().build()?)
}

pub fn is_loopback(url: &Url) -> bool {
    match url.host() {
        Some(Host::Domain(name)) => name == "localhost",
        Some(Host::Ipv4(address)) => address.is_loopback(),
        Some(Host::Ipv6(address)) => address.is_loopback(),
        None => false,
    }
}

/// The body, or `None` if it is longer than `limit`.
pub async fn read_body(mut response: Response, limit: usize) -> reqwest::Result<Option<Vec<u8>>> {
    let mut body = Vec::new();
    while let Some(chunk) = response.chunk().await? {
        if body.len() + chunk.len() > limit {
            return Ok(None);
        }
        body.extend_from_slice(&chunk);
    }
    Ok(Some(body))
}

/// Reads `Retry-After`, in seconds or as a date. The wait is capped, so that one absurd value cannot hold anything up
/// for long.
pub fn retry_after(headers: &HeaderMap, now: Time) -> Option<Duration> {
    let written = headers.get(RETRY_AFTER)?.to_str().ok()?.trim();
    let wait = match written.parse() {
        Ok(seconds) => Duration::from_secs(seconds),
        Err(_) => {
            let date = chrono::DateTime::parse_from_rfc2822(written).ok()?;
            Time::from_seconds(date.timestamp()).since(now)
        }
    };
    Some(wait.clamp(SECOND, HOUR))
}

/// An error's innermost cause. The outer ones quote the URL, which can carry a credential.
pub fn cause(error: reqwest::Error) -> String {
    let error = error.without_url();
    let chain = std::iter::successors(Some(&error as &dyn Error), |&error| error.source());
    chain.last().map(ToString::to_string).unwrap_or_default()
}
