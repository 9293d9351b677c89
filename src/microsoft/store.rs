//! The client that every API's file adds its methods to.

use std::sync::Arc;

use anyhow::Context;
use bytes::Bytes;
use futures_util::future::join_all;
use parking_lot::Mutex;
use reqwest::header::{CONTENT_TYPE, HeaderValue};
use serde_json::Value;
use tokio::time::Instant;
use url::Url;

use super::call::{Call, Effect};
use super::credential::Credential;
use super::entra::Entra;
use super::health::Health;
use super::reply::Reply;
use super::transport::Transport;
use super::{Api, Audience, Failure, Fault, History, Need, Token};
use crate::clock::Clock;
use crate::domain::problem::Problem;
use crate::domain::store_key::StoreKey;
use crate::net::outbound::NO_HTTPS;
use crate::settings::{self, Endpoint, Settings};
use crate::telemetry::metrics::Metrics;

/// The Store, as one publisher's app in one sandbox sees it.
pub struct Store {
    pub(super) settings: settings::Microsoft,
    pub(super) clock: Clock,
    pub(super) transport: Arc<Transport>,
    entra: Arc<Entra>,
    /// The Entra app for analytics. It may be a separate one, since analytics needs the Manager role.
    pub(super) analytics_entra: Arc<Entra>,
    /// The refund queue's URL, which carries its credential, and when it was fetched.
    pub(super) queue_address: Mutex<Option<(Endpoint, std::time::Instant)>>,
    pub(super) health: Health,
}

impl Store {
    pub fn new(settings: &Settings, clock: Clock, metrics: Arc<Metrics>) -> anyhow::Result<Self> {
        let microsoft = settings.microsoft.clone();
        let transport = Transport::new(&microsoft, clock.clone(), metrics).context(NO_HTTPS)?;
        let transport = Arc::new(transport);
        let sign_in_as = |app, credential| {
            Arc::new(Entra::new(
                app,
                credential,
                transport.clone(),
                clock.clone(),
            ))
        };
        let entra = sign_in_as(microsoft.clone(), Credential::new(&microsoft)?);
        let analytics_entra = match analytics_app(settings) {
            Some((app, credential)) => sign_in_as(app, credential),
            None => entra.clone(),
        };
        Ok(Self {
            settings: microsoft,
            clock,
            transport,
            entra,
            analytics_entra,
            queue_address: Mutex::default(),
            health: Health::default(),
        })
    }

    pub fn credential(&self) -> &Credential {
        &self.entra.credential
    }

    pub async fn token(&self, audience: Audience) -> Result<Token, Failure> {
        let entra = if audience == Audience::Analytics {
            &self.analytics_entra
        } else {
            &self.entra
        };
        entra.token(audience, self.deadline()).await
    }

    /// The purchase ticket and the collections ticket.
    pub async fn tickets(&self) -> (Result<Token, Failure>, Result<Token, Failure>) {
        let (purchase, collections) = tokio::join!(
            self.token(Audience::PurchaseTicket),
            self.token(Audience::CollectionsTicket)
        );
        let failure = purchase.as_ref().and(collections.as_ref()).err();
        self.health
            .note(Need::Tickets, failure, None, self.clock.now());
        (purchase, collections)
    }

    /// Tests Entra by asking for new tokens, even if some are cached or it has just failed.
    pub async fn check_entra(&self) {
        let audiences = [
            Audience::Store,
            Audience::PurchaseTicket,
            Audience::CollectionsTicket,
        ];
        let results = join_all(audiences.map(|it| self.entra.fetch_afresh(it))).await;
        let failure = results.iter().find_map(|it| it.as_ref().err());
        self.health
            .note(Need::Tickets, failure, None, self.clock.now());
    }

    /// Tries each client secret, for the doctor. In normal use, a secret that works hides one that does not.
    pub async fn try_both_secrets(&self) -> Vec<(&'static str, Result<Token, Failure>)> {
        self.entra.try_both_secrets().await
    }

    /// Refuses a new query that could not finish in time, when `running` others have been admitted.
    pub fn admit(&self, api: Api, running: usize) -> Result<(), Problem> {
        if self.transport.capacity.admits(running) {
            return Ok(());
        }
        // Counted but not logged, since a crowd would flood the log.
        self.transport.count(api, Fault::Overloaded.into());
        let need = if api == Api::Recurrences {
            Need::Subscriptions
        } else {
            Need::Products
        };
        self.health
            .note(need, Some(&Failure::overloaded()), None, self.clock.now());
        Err(Failure::overloaded().problem())
    }

    pub fn history(&self, need: Need) -> History {
        self.health.of(need).lock().clone()
    }

    /// Drops the copy of `key` that the health history may hold, when its customer is erased.
    pub fn forget(&self, key: &StoreKey) {
        self.health.forget(key);
    }

    /// How many requests the jobs may start now.
    pub fn room_for_jobs(&self) -> usize {
        self.transport.capacity.room_for_jobs()
    }

    /// The deadline for work that starts now.
    pub(super) fn deadline(&self) -> Instant {
        Instant::now() + self.settings.deadline
    }

    /// A call with the Store's token that changes nothing.
    pub(super) fn call(&self, api: Api) -> Call<'_> {
        Call {
            api,
            entra: &self.entra,
            audience: Audience::Store,
            deadline: self.deadline(),
            effect: Effect::None,
        }
    }

    pub(super) async fn post(
        &self,
        call: Call<'_>,
        url: &Url,
        body: &Value,
    ) -> Result<Reply, Failure> {
        // Copy into a buffer of the exact size: a grown one can be twice as large, and thousands are held while the
        // Store is slow.
        let body = Bytes::copy_from_slice(body.to_string().as_bytes());
        self.transport
            .call(call, |http, token| {
                http.post(url.clone())
                    .bearer_auth(token.expose())
                    .header(CONTENT_TYPE, HeaderValue::from_static("application/json"))
                    .body(body.clone())
            })
            .await
    }

    /// Like [`Self::post`], for a call that changes something. Its outcome counts towards [`Need::Changes`].
    pub(super) async fn post_change(
        &self,
        call: Call<'_>,
        url: &Url,
        body: &Value,
    ) -> Result<Reply, Failure> {
        let reply = self.post(call, url, body).await;
        // These statuses refuse what was asked, such as more coins than there are. The API itself is working.
        let is_a_no = |it: &Failure| matches!(it.fault, Fault::Refused(400 | 404 | 409));
        let failure = reply.as_ref().err().filter(|it| !is_a_no(it));
        self.health
            .note(Need::Changes, failure, None, self.clock.now());
        reply
    }

    /// Adds the sandbox to a request's body, where one is set.
    pub(super) fn in_sandbox(&self, mut body: Value) -> Value {
        if let Some(sandbox) = &self.settings.sandbox
            && let Some(members) = body.as_object_mut()
        {
            members.insert("sbx".into(), sandbox.as_str().into());
        }
        body
    }
}

/// The Entra app that is set for analytics alone, if one is.
fn analytics_app(settings: &Settings) -> Option<(settings::Microsoft, Credential)> {
    let app = settings::Microsoft {
        client_id: settings.analytics.client_id.clone()?,
        ..settings.microsoft.clone()
    };
    let secret = settings.analytics.client_secret.clone()?;
    Some((app, Credential::secrets(secret, None)))
}
