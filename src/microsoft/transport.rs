//! One request to Microsoft: its token, its deadline, its retries, and what its reply means.

use std::sync::Arc;
use std::time::Duration;

use backon::{BackoffBuilder, ExponentialBuilder};
use reqwest::header::{HeaderMap, RETRY_AFTER};
use reqwest::{Client, RequestBuilder, StatusCode};
use serde::de::DeserializeOwned;
use serde_json::Value;
use tokio::sync::Semaphore;
use tokio::time::{Instant, sleep, timeout_at};

use super::{Audience, Entra, Failure, Fault, Token};
use crate::clock::Clock;
use crate::metrics::Metrics;
use crate::time::{HOUR, SECOND, Time};
use crate::{outbound, settings, text};

const LONGEST_REPLY: usize = 2 * 1024 * 1024;
const DEFAULT_RETRY_AFTER: Duration = Duration::from_secs(30);

#[derive(Clone, Copy, Debug, PartialEq, Eq, strum::IntoStaticStr)]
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
    pub fn name(self) -> &'static str {
        self.into()
    }
}

pub(super) struct Transport {
    pub http: Client,
    pub clock: Clock,
    pub metrics: Arc<Metrics>,
    pub permits: Semaphore,
}

#[derive(Clone, Copy)]
pub(super) struct Call<'a> {
    pub api: Api,
    pub entra: &'a Arc<Entra>,
    pub audience: Audience,
    pub deadline: Instant,
    pub effect: Effect,
}

/// What a request changes at Microsoft.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Effect {
    None,
    /// The same, however often it arrives.
    Idempotent,
    /// More each time, so it is never sent again once it may have arrived.
    Cumulative,
}

pub(super) struct Reply {
    pub status: StatusCode,
    pub body: Vec<u8>,
    pub correlation: Option<String>,
    retry_after: Option<Duration>,
}

/// The pauses between attempts. Few, because the Store allows a user about 100 queries in 5 minutes.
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
    ) -> reqwest::Result<Self> {
        let hosts = [
            &settings.login_url,
            &settings.purchase_url,
            &settings.collections_url,
        ];
        let http = outbound::client(hosts.map(settings::Endpoint::url))?;
        Ok(Self {
            http,
            clock,
            metrics,
            permits: Semaphore::new(settings.max_concurrent_requests.get().into()),
        })
    }

    /// Sends what `request` builds until it succeeds, fails for good, or the deadline passes.
    pub async fn call(
        &self,
        call: Call<'_>,
        request: impl Fn(&Client, &Token) -> RequestBuilder,
    ) -> Result<Reply, Failure> {
        let mut token = call.entra.token(call.audience, call.deadline).await?;
        let mut may_replace_token = true;
        let mut pauses = pauses();
        // That a later attempt clearly failed does not undo one that may have been applied.
        let mut uncertain = None;
        loop {
            let failure = match self
                .attempt(call.api, request(&self.http, &token), call.deadline)
                .await
            {
                Ok(reply) => return Ok(reply),
                Err(failure) => failure,
            };
            if call.effect != Effect::None && failure.fault.leaves_outcome_unknown() {
                uncertain = Some(failure.clone());
            }
            if failure.fault == Fault::Unauthorized && std::mem::take(&mut may_replace_token) {
                match timeout_at(call.deadline, call.entra.replace(call.audience, &token)).await {
                    Ok(Some(replacement)) => token = replacement,
                    _ => return Err(uncertain.unwrap_or(failure)),
                }
            } else if failure.fault.is_outage()
                && (call.effect != Effect::Cumulative || uncertain.is_none())
                && let Some(pause) = pauses
                    .next()
                    .filter(|&pause| Instant::now() + pause < call.deadline)
            {
                sleep(pause).await;
            } else {
                return Err(uncertain.unwrap_or(failure));
            }
        }
    }

    /// One request, counted, and logged if it fails.
    pub async fn attempt(
        &self,
        api: Api,
        request: RequestBuilder,
        deadline: Instant,
    ) -> Result<Reply, Failure> {
        let result = match timeout_at(deadline, self.permits.acquire()).await {
            Ok(_permit) => self
                .exchange(api, request, deadline)
                .await
                .and_then(Reply::into_success),
            Err(_) => Err(Fault::Overloaded
                .because("microsoft.max_concurrent_requests were already under way")),
        };
        match &result {
            Ok(_) => self.count(api, "ok"),
            Err(failure) => self.report(api, failure),
        }
        result
    }

    pub fn count(&self, api: Api, outcome: &'static str) {
        self.metrics
            .upstream_requests
            .get_or_create(&[("api", api.name()), ("outcome", outcome)])
            .inc();
    }

    pub fn report(&self, api: Api, failure: &Failure) {
        let outcome: &str = failure.fault.into();
        self.count(api, outcome);
        let ms_cv = failure.correlation.as_deref();
        tracing::warn!(api = api.name(), outcome, cause = %failure, ms_cv, "a request to Microsoft failed");
    }

    /// One request, whatever its status.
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
            let response = request.send().await.map_err(broken)?;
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
        let started = Instant::now();
        let result = timeout_at(deadline, exchange).await;
        self.metrics
            .upstream_seconds
            .get_or_create(&[("api", api.name())])
            .observe(started.elapsed().as_secs_f64());
        result.unwrap_or_else(|_| Err(Fault::Timeout.because("the deadline passed")))
    }
}

impl Reply {
    fn head(status: StatusCode, headers: &HeaderMap, now: Time) -> Self {
        let header = |name| headers.get(name).and_then(|value| value.to_str().ok());
        let retry_after =
            header(RETRY_AFTER.as_str()).and_then(|value| parse_retry_after(value, now));
        Self {
            status,
            body: Vec::new(),
            correlation: header("ms-cv").map(|cv| text::excerpt(cv, 128)),
            retry_after,
        }
    }

    pub fn json<T: DeserializeOwned>(&self) -> Result<T, Failure> {
        let text = text::decode(&self.body).map_err(|_| self.invalid("it is not text"))?;
        serde_json::from_str(&text).map_err(|error| {
            self.invalid(if error.is_data() {
                "its JSON has an unexpected shape"
            } else {
                "it is not JSON"
            })
        })
    }

    pub fn invalid(&self, cause: &str) -> Failure {
        self.failure(Fault::InvalidReply, cause)
    }

    pub fn failure(&self, fault: Fault, cause: impl Into<String>) -> Failure {
        Failure {
            correlation: self.correlation.clone(),
            ..fault.because(cause)
        }
    }

    pub fn into_success(self) -> Result<Self, Failure> {
        if self.status.is_success() {
            return Ok(self);
        }
        let envelope: Value = self.json().unwrap_or_default();
        let fault = match self.status {
            StatusCode::UNAUTHORIZED if blames_key(&self.body) => Fault::KeyRejected,
            StatusCode::UNAUTHORIZED => Fault::Unauthorized,
            StatusCode::TOO_MANY_REQUESTS => Fault::Throttled(
                self.retry_after
                    .or_else(|| wait_in_message(&envelope))
                    .unwrap_or(DEFAULT_RETRY_AFTER),
            ),
            status if status.is_server_error() => Fault::ServerError,
            status => Fault::Refused(status.as_u16()),
        };
        let code = (envelope
            .pointer("/innererror/code")
            .or(envelope.get("code"))
            .and_then(Value::as_str))
        .filter(|code| code.len() <= 64 && code.bytes().all(|byte| byte.is_ascii_alphanumeric()));
        Err(self.failure(
            fault,
            format!("HTTP {} {}", self.status.as_u16(), code.unwrap_or_default()).trim_end(),
        ))
    }
}

fn blames_key(body: &[u8]) -> bool {
    let body = String::from_utf8_lossy(body).to_ascii_lowercase();
    body.contains("b2b key") || body.contains("inconsistentclientid")
}

/// Seconds or an HTTP date. Capped, so that one wild value cannot lock a user out for long.
fn parse_retry_after(value: &str, now: Time) -> Option<Duration> {
    let wait = value
        .trim()
        .parse()
        .map(Duration::from_secs)
        .ok()
        .or_else(|| {
            let date = chrono::DateTime::parse_from_rfc2822(value.trim()).ok()?;
            Some(Time::from_seconds(date.timestamp()).since(now))
        });
    wait.map(|wait| wait.clamp(SECOND, HOUR))
}

/// Partner Center's APIs put the wait in prose: "Try again in 52 seconds."
fn wait_in_message(envelope: &Value) -> Option<Duration> {
    let (_, rest) = envelope.get("message")?.as_str()?.split_once("again in ")?;
    let (seconds, _) = rest.split_once(" second")?;
    Some(Duration::from_secs(seconds.parse().ok()?).clamp(SECOND, HOUR))
}
