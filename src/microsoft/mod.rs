//! Microsoft's APIs, one file each, over one transport.

mod collections;
mod entra;
mod failure;
mod fields;
mod key;
mod paging;
mod recurrences;
mod transport;

use std::sync::Arc;

use aws_lc_rs::digest::{SHA256, digest};
use tokio::time::Instant;

pub use entra::{Audience, Entra, Token};
pub use failure::{Failure, Fault};
pub use key::{KeyDigest, KeyKind, StoreKey};
pub use paging::Answer;
pub use transport::Api;
use transport::{Call, Transport};

use crate::clock::Clock;
use crate::metrics::Metrics;
use crate::settings::{self, Settings};
use crate::verdict::{Listing, Scope};

/// The Store, as one publisher's app in one sandbox sees it.
pub struct Store {
    settings: settings::Microsoft,
    transport: Arc<Transport>,
    entra: Arc<Entra>,
    products: Vec<Listing>,
    /// Of a query for `products`.
    scope: Scope,
}

impl Store {
    pub fn new(settings: &Settings, clock: Clock, metrics: Arc<Metrics>) -> reqwest::Result<Self> {
        let microsoft = settings.microsoft.clone();
        let transport = Arc::new(Transport::new(&microsoft, clock, metrics)?);
        let products = settings.rulebook().products();
        let sandbox = microsoft.sandbox.as_deref().unwrap_or("RETAIL");
        let asked: Vec<_> = products.iter().map(Listing::to_string).collect();
        let scope = Scope {
            realm: fingerprint(&format!("{} {sandbox}", key::bare_id(&microsoft.client_id))),
            products: fingerprint(&format!("{} {}", microsoft.collections_api, asked.join(" "))),
        };
        let entra = Arc::new(Entra::new(microsoft.clone(), Arc::clone(&transport)));
        Ok(Self { settings: microsoft, transport, entra, products, scope })
    }

    pub fn entra(&self) -> &Arc<Entra> {
        &self.entra
    }

    pub fn client_id(&self) -> &str {
        &self.settings.client_id
    }

    /// What a query with this kind of key asks.
    pub fn scope(&self, kind: KeyKind) -> Scope {
        match kind {
            KeyKind::Purchase => Scope { products: 0, ..self.scope },
            KeyKind::Collections => self.scope,
        }
    }

    /// When work that starts now must end.
    pub fn deadline(&self) -> Instant {
        Instant::now() + self.settings.deadline
    }

    /// Everything that `key` shows.
    pub async fn query(&self, key: &StoreKey) -> Answer {
        match key.kind {
            KeyKind::Purchase => self.subscriptions(key).await,
            KeyKind::Collections => self.products(key, &self.products).await,
        }
    }

    /// A call with the Store's token that is safe to repeat.
    fn call(&self, api: Api) -> Call<'_> {
        Call {
            api,
            entra: &self.entra,
            audience: Audience::Store,
            deadline: self.deadline(),
            repeatable: true,
        }
    }

    /// Adds the sandbox to a request's body, where one is set.
    fn in_sandbox(&self, mut body: serde_json::Value) -> serde_json::Value {
        if let (Some(sandbox), Some(members)) = (&self.settings.sandbox, body.as_object_mut()) {
            members.insert("sbx".into(), sandbox.as_str().into());
        }
        body
    }
}

/// Stored with records, so it must give the same value in every release.
fn fingerprint(text: &str) -> u32 {
    let hash = digest(&SHA256, text.to_ascii_lowercase().as_bytes());
    hash.as_ref().first_chunk().map_or(0, |bytes| u32::from_be_bytes(*bytes))
}

/// One item of a query's reply, as a record.
#[cfg(any(test, fuzzing))]
pub fn read_record(kind: KeyKind, item: &serde_json::Value) -> crate::verdict::Record {
    match kind {
        KeyKind::Purchase => recurrences::read(fields::Item(item)),
        KeyKind::Collections => collections::read(fields::Item(item)),
    }
}
