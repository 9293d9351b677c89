//! One request to Microsoft: its deadline, the limit on concurrent ones, and its metrics.

use std::sync::Arc;
use std::time::Duration;

use backon::{BackoffBuilder, ExponentialBuilder};
use reqwest::{Client, RequestBuilder};
use tokio::time::{Instant, timeout_at};

use super::capacity::Capacity;
use super::lanes::Lanes;
use super::reply::Reply;
use super::{Failure, Fault};
use crate::clock::Clock;
use crate::domain::store_key::KeyKind;
use crate::net::open_files::OpenFiles;
use crate::net::outbound;
use crate::settings;
use crate::telemetry::metrics::Metrics;
use crate::telemetry::request::{Backend, waiting_for};

pub(super) const LONGEST_REPLY: usize = 2 * 1024 * 1024;

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, strum::IntoStaticStr)]
#[strum(serialize_all = "snake_case")]
pub enum Api {
    Entra,
    Recurrences,
    Collections,
    Renew,
    Change,
    Consume,
    Clawback,
    Queue,
    Analytics,
}

impl Api {
    /// The API that lists what this kind of key shows.
    pub fn querying(kind: KeyKind) -> Self {
        match kind {
            KeyKind::Purchase => Self::Recurrences,
            KeyKind::Collections => Self::Collections,
        }
    }

    fn is_query(self) -> bool {
        matches!(self, Self::Recurrences | Self::Collections)
    }

    pub fn name(self) -> &'static str {
        self.into()
    }
}

pub(super) struct Transport {
    pub capacity: Capacity,
    lanes: Lanes,
    clock: Clock,
    metrics: Arc<Metrics>,
}

/// The pauses between attempts. There are few, because the Store allows a user about 100 queries in 5 minutes.
pub(super) fn pauses() -> impl Iterator<Item = Duration> + Send {
    ExponentialBuilder::new()
        .with_min_delay(Duration::from_millis(50))
        .with_max_times(3)
        .with_jitter()
        .build()
}

impl Transport {
    pub fn new(
        settings: &settings::Microsoft,
        clock: Clock,
        metrics: Arc<Metrics>,
    ) -> anyhow::Result<Self> {
        let hosts = [
            &settings.login_url,
            &settings.purchase_url,
            &settings.collections_url,
        ];
        let wanted = usize::from(settings.max_concurrent_requests.get());
        let limit = wanted.min(OpenFiles::claim().for_microsoft());
        if limit < wanted {
            tracing::warn!(
                limit,
                "the hard limit on open files lowers microsoft.max_concurrent_requests"
            );
        }
        Ok(Self {
            capacity: Capacity::new(limit, settings.deadline),
            lanes: Lanes::new(hosts.map(settings::Endpoint::url), limit)?,
            clock,
            metrics,
        })
    }

    /// A client for building requests.
    pub fn http(&self) -> &Client {
        self.lanes.any()
    }

    /// Sends one request within the concurrency limit, counts it, and logs it if it fails.
    pub async fn attempt(
        &self,
        api: Api,
        request: RequestBuilder,
        deadline: Instant,
    ) -> Result<Reply, Failure> {
        let result = self.exchange_in_turn(api, request, deadline).await;
        match &result {
            Ok(_) => self.count(api, "ok"),
            Err(failure) => self.report(api, failure),
        }
        result
    }

    async fn exchange_in_turn(
        &self,
        api: Api,
        request: RequestBuilder,
        deadline: Instant,
    ) -> Result<Reply, Failure> {
        let permit = self
            .capacity
            .permit(deadline)
            .await
            .ok_or_else(Failure::overloaded)?;
        let sent_at = Instant::now();
        let result = self
            .exchange(api, request, deadline)
            .await
            .and_then(Reply::into_success);
        if api.is_query() {
            match &result {
                Ok(_) => self.capacity.note_latency(sent_at.elapsed()),
                // Our own queue used up some of the request's time, so the Store is not to blame.
                Err(failure) if failure.fault == Fault::Timeout && permit.has_queued => {
                    return Err(Failure::overloaded());
                }
                Err(_) => {}
            }
        }
        result
    }

    pub fn count(&self, api: Api, outcome: &'static str) {
        self.metrics
            .upstream_requests
            .get_or_create(&[("api", api.name()), ("outcome", outcome)])
            .inc();
    }

    /// Counts and logs a failed request.
    pub fn report(&self, api: Api, failure: &Failure) {
        let outcome: &str = failure.fault.into();
        self.count(api, outcome);
        self.metrics.failed_upstream_requests.inc();
        let ms_cv = failure.correlation.as_deref();
        tracing::warn!(api = api.name(), outcome, cause = %failure, ms_cv, "a request to Microsoft failed");
    }

    /// Sends one request without waiting for a permit, and returns the reply whatever its status.
    pub async fn exchange(
        &self,
        api: Api,
        request: RequestBuilder,
        deadline: Instant,
    ) -> Result<Reply, Failure> {
        let broken = |error: reqwest::Error| {
            let fault = if error.is_connect() {
                Fault::NoConnection
            } else {
                Fault::Interrupted
            };
            fault.because(outbound::cause(error))
        };
        let exchange = async {
            let lane = self.lanes.take();
            let request = request.build().map_err(broken)?;
            let response = lane.execute(request).await.map_err(broken)?;
            let mut reply = Reply::head(response.status(), response.headers(), self.clock.now());
            match outbound::read_body(response, LONGEST_REPLY)
                .await
                .map_err(broken)?
            {
                Some(body) => reply.body = body,
                None if reply.status.is_success() => return Err(reply.invalid("it is over 2 MiB")),
                None => {}
            }
            Ok(reply)
        };
        let _waiting = waiting_for(Backend::Store);
        let started = Instant::now();
        let result = timeout_at(deadline, exchange).await;
        self.metrics
            .upstream_seconds
            .get_or_create(&[("api", api.name())])
            .observe(started.elapsed().as_secs_f64());
        result.unwrap_or_else(|_| Err(Fault::Timeout.because("the deadline passed")))
    }
}
