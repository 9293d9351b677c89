//! Spreads requests over several HTTP clients.
//!
//! A client keeps one HTTP/2 connection to a host, and servers commonly allow 100 requests on it at once. The rest
//! would queue inside the client, where the wait looks like the Store's.

use std::sync::Arc;

use reqwest::Client;
use url::Url;

use crate::net::outbound;

const REQUESTS_PER_LANE: usize = 90;
/// How many idle connections a lane keeps to a host that speaks HTTP/1.1. See
/// [`OpenFiles`](crate::net::open_files::OpenFiles).
const IDLE_PER_LANE: usize = REQUESTS_PER_LANE / 2;

pub(super) struct Lanes {
    first: Arc<Client>,
    others: Vec<Arc<Client>>,
}

impl Lanes {
    pub fn new(hosts: [&Url; 3], requests: usize) -> anyhow::Result<Self> {
        let clients = outbound::Clients::to(hosts)?;
        let lane = || {
            let builder = clients.builder().pool_max_idle_per_host(IDLE_PER_LANE);
            builder.build().map(Arc::new)
        };
        let others = (0..requests / REQUESTS_PER_LANE).map(|_| lane());
        Ok(Self {
            first: lane()?,
            others: others.collect::<Result<_, _>>()?,
        })
    }

    /// A client for building a request, which any lane can then send.
    pub fn any(&self) -> &Client {
        &self.first
    }

    /// The first lane with room, so that a quiet service keeps few connections. Hold it until the reply is read.
    pub fn take(&self) -> Arc<Client> {
        let mut all = std::iter::once(&self.first).chain(&self.others);
        let with_room = all.find(|lane| Arc::strong_count(lane) <= REQUESTS_PER_LANE);
        Arc::clone(with_room.unwrap_or(&self.first))
    }
}
