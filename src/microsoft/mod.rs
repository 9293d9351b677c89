//! Microsoft's APIs, one file each, over one transport.

mod analytics;
mod change;
mod clawback;
mod collections;
mod consume;
mod entra;
mod failure;
mod fields;
mod key;
mod paging;
mod recurrences;
mod renewal;
#[cfg(test)]
mod samples;
mod transport;

use std::sync::Arc;

use aws_lc_rs::digest::{SHA256, digest};
use tokio::time::Instant;

pub use analytics::{AnalyticsRow, Report};
pub use change::Change;
pub use clawback::{MESSAGES_PER_BATCH, Message, Refund};
use entra::Entra;
pub use entra::{Audience, Token};
pub use failure::{Failure, Fault};
#[cfg(fuzzing)]
pub use fields::{parse_date, parse_time_span};
pub use key::{KeyDigest, KeyKind, StoreKey};
pub use paging::Answer;
pub use transport::Api;
use transport::{Call, Effect, Reply, Transport};

use crate::clock::Clock;
use crate::metrics::Metrics;
use crate::settings::{self, Settings};
use crate::verdict::{Listing, Scope};

const RETAIL: &str = "RETAIL";

/// The Store, as one publisher's app in one sandbox sees it.
pub struct Store {
    settings: settings::Microsoft,
    transport: Arc<Transport>,
    entra: Arc<Entra>,
    /// Analytics needs the Manager role, so it may have an app of its own.
    analytics_entra: Arc<Entra>,
    queue: clawback::QueueAddress,
    products: Vec<Listing>,
    /// Of a query for `products`.
    scope: Scope,
}

impl Store {
    pub fn new(settings: &Settings, clock: Clock, metrics: Arc<Metrics>) -> reqwest::Result<Self> {
        let microsoft = settings.microsoft.clone();
        let transport = Arc::new(Transport::new(&microsoft, clock, metrics)?);
        let products = settings.rulebook().products();
        let sandbox = microsoft.sandbox.as_deref().unwrap_or(RETAIL);
        let asked: Vec<_> = products.iter().map(Listing::to_string).collect();
        let scope = Scope {
            realm: fingerprint(&format!("{} {sandbox}", key::bare_id(&microsoft.client_id))),
            products: fingerprint(&format!(
                "{} {}",
                microsoft.collections_api,
                asked.join(" ")
            )),
        };
        let entra = Arc::new(Entra::new(microsoft.clone(), Arc::clone(&transport)));
        let analytics_entra = match settings
            .analytics
            .client_id
            .clone()
            .zip(settings.analytics.client_secret.clone())
        {
            Some((client_id, client_secret)) => {
                let app = settings::Microsoft {
                    client_id,
                    client_secret,
                    secondary_client_secret: None,
                    ..microsoft.clone()
                };
                Arc::new(Entra::new(app, Arc::clone(&transport)))
            }
            None => Arc::clone(&entra),
        };
        Ok(Self {
            settings: microsoft,
            transport,
            entra,
            analytics_entra,
            queue: Default::default(),
            products,
            scope,
        })
    }

    pub async fn token(&self, audience: Audience) -> Result<Token, Failure> {
        let entra = if audience == Audience::Analytics {
            &self.analytics_entra
        } else {
            &self.entra
        };
        entra.token(audience, self.deadline()).await
    }

    pub fn sandbox(&self) -> &str {
        self.settings.sandbox.as_deref().unwrap_or(RETAIL)
    }

    /// How many more requests could start before half of all that may be under way are. The rest is for callers.
    pub fn room_for_jobs(&self) -> usize {
        let kept = usize::from(self.settings.max_concurrent_requests.get() / 2);
        self.transport
            .permits
            .available_permits()
            .saturating_sub(kept)
    }

    pub fn client_id(&self) -> &str {
        &self.settings.client_id
    }

    /// What a query with this kind of key asks.
    pub fn scope(&self, kind: KeyKind) -> Scope {
        match kind {
            KeyKind::Purchase => Scope {
                products: 0,
                ..self.scope
            },
            KeyKind::Collections => self.scope,
        }
    }

    /// When work that starts now must end.
    fn deadline(&self) -> Instant {
        Instant::now() + self.settings.deadline
    }

    /// Everything that `key` shows.
    pub async fn query(&self, key: &StoreKey) -> Answer {
        match key.kind {
            KeyKind::Purchase => self.subscriptions(key).await,
            KeyKind::Collections => self.products(key, &self.products).await,
        }
    }

    /// A call with the Store's token that changes nothing.
    fn call(&self, api: Api) -> Call<'_> {
        Call {
            api,
            entra: &self.entra,
            audience: Audience::Store,
            deadline: self.deadline(),
            effect: Effect::None,
        }
    }

    async fn post(
        &self,
        call: Call<'_>,
        url: &url::Url,
        body: &serde_json::Value,
    ) -> Result<Reply, Failure> {
        self.transport
            .call(call, |http, token| {
                http.post(url.clone())
                    .bearer_auth(token.expose())
                    .json(body)
            })
            .await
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
    hash.as_ref()
        .first_chunk()
        .map_or(0, |bytes| u32::from_be_bytes(*bytes))
}

/// One item of a query's reply, as a record.
#[cfg(test)]
pub fn read_record(kind: KeyKind, item: &serde_json::Value) -> crate::verdict::Record {
    match kind {
        KeyKind::Purchase => recurrences::read(fields::Item(item)),
        KeyKind::Collections => collections::read(fields::Item(item)),
    }
}
