//! What every outgoing HTTP request shares: no redirects, bounded replies, and errors without the URL.

use std::error::Error;
use std::time::Duration;

use reqwest::{Client, Response, redirect};
use url::{Host, Url};

/// A client for the hosts of `destinations`.
pub fn client<'a>(destinations: impl IntoIterator<Item = &'a Url>) -> reqwest::Result<Client> {
    let builder = Client::builder()
        .user_agent(concat!("entitled/", env!("CARGO_PKG_VERSION")))
        .redirect(redirect::Policy::none())
        .connect_timeout(Duration::from_secs(3))
        .pool_idle_timeout(Duration::from_secs(50));
    if destinations
        .into_iter()
        .all(|url| url.scheme() == "http" && is_loopback(url))
    {
        // The simulator must work behind a company proxy, and on a machine without CA certificates.
        builder.no_proxy().tls_certs_only([]).build()
    } else {
        builder.build()
    }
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

/// The innermost cause. The outer ones quote the URL, which can carry a credential.
pub fn cause(error: reqwest::Error) -> String {
    let error = error.without_url();
    let chain = std::iter::successors(Some(&error as &dyn Error), |&error| error.source());
    chain.last().map(ToString::to_string).unwrap_or_default()
}
