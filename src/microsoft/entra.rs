//! Entra tokens by client credentials: one per audience, renewed ahead of expiry by one request.

use std::sync::Arc;
use std::time::Duration;

use parking_lot::Mutex;
use secrecy::{ExposeSecret, SecretString};
use tokio::sync::OwnedMutexGuard;
use tokio::time::{Instant, sleep, timeout_at};
use url::Url;

use super::credential::{Choice, Credential};
use super::entra_codes::explain_refusal;
use super::fields::Item;
use super::reply::Reply;
use super::transport::{Transport, pauses};
use super::{Api, Failure, Fault};
use crate::clock::Clock;
use crate::domain::time::{DAY, MINUTE, SECOND, Time};
use crate::settings;
use crate::telemetry::logging;

const RENEW_AHEAD: Duration = Duration::from_mins(10);
const LONGEST_BACK_OFF: Duration = Duration::from_secs(8);

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Audience {
    /// The bearer token for calls to the Store. It is never handed to a client.
    Store,
    CollectionsTicket,
    PurchaseTicket,
    Analytics,
}

impl Audience {
    pub fn uri(self) -> &'static str {
        match self {
            Self::Store => "https://onestore.microsoft.com",
            Self::CollectionsTicket => "https://onestore.microsoft.com/b2b/keys/create/collections",
            Self::PurchaseTicket => "https://onestore.microsoft.com/b2b/keys/create/purchase",
            Self::Analytics => "https://manage.devcenter.microsoft.com",
        }
    }

    /// The life that a token must have left to be used. A client needs time to use its ticket, while our own tokens are
    /// used until they expire.
    fn least_life(self) -> Duration {
        match self {
            Self::CollectionsTicket | Self::PurchaseTicket => 5 * MINUTE,
            Self::Store | Self::Analytics => Duration::ZERO,
        }
    }
}

#[derive(Clone)]
pub struct Token {
    text: Arc<SecretString>,
    pub expires_at: Time,
    asked_at: std::time::Instant,
    life: Duration,
}

impl Token {
    pub fn expose(&self) -> &str {
        self.text.expose_secret()
    }

    /// The token's remaining life, by whichever clock gives less: the time of day can be set back, and the monotonic
    /// clock stands still while a machine sleeps.
    fn time_left(&self, clock: &Clock) -> Duration {
        let age = clock.instant().duration_since(self.asked_at);
        let by_date = self.expires_at.since(clock.now());
        self.life.saturating_sub(age).min(by_date)
    }
}

/// Fetches and caches the tokens of one Entra app.
pub struct Entra {
    settings: settings::Microsoft,
    pub credential: Credential,
    transport: Arc<Transport>,
    clock: Clock,
    store: TokenCache,
    collections_ticket: TokenCache,
    purchase_ticket: TokenCache,
    analytics: TokenCache,
}

#[derive(Default)]
struct TokenCache {
    state: Mutex<TokenState>,
    /// Held for as long as a request for this audience is under way.
    fetching: Arc<tokio::sync::Mutex<()>>,
}

#[derive(Default)]
struct TokenState {
    token: Option<Token>,
    failure: Option<Failure>,
    /// The end of the back-off. Entra is not asked again before then.
    quiet_until: Option<std::time::Instant>,
    back_off: Duration,
    replaced_at: Option<std::time::Instant>,
}

impl Entra {
    pub(super) fn new(
        settings: settings::Microsoft,
        credential: Credential,
        transport: Arc<Transport>,
        clock: Clock,
    ) -> Self {
        Self {
            settings,
            credential,
            transport,
            clock,
            store: TokenCache::default(),
            collections_ticket: TokenCache::default(),
            purchase_ticket: TokenCache::default(),
            analytics: TokenCache::default(),
        }
    }

    fn cache(&self, audience: Audience) -> &TokenCache {
        match audience {
            Audience::Store => &self.store,
            Audience::CollectionsTicket => &self.collections_ticket,
            Audience::PurchaseTicket => &self.purchase_ticket,
            Audience::Analytics => &self.analytics,
        }
    }

    pub async fn token(
        self: &Arc<Self>,
        audience: Audience,
        deadline: Instant,
    ) -> Result<Token, Failure> {
        let late = |_| Fault::NoToken.because("Entra did not answer in time");
        timeout_at(deadline, self.cached_or_fetched(audience))
            .await
            .map_err(late)?
    }

    async fn cached_or_fetched(self: &Arc<Self>, audience: Audience) -> Result<Token, Failure> {
        let fetching = &self.cache(audience).fetching;
        if let Ok(token) = self.cached(audience) {
            if token.time_left(&self.clock) <= RENEW_AHEAD.min(token.life / 2)
                && let Ok(turn) = Arc::clone(fetching).try_lock_owned()
            {
                self.start_fetch(audience, turn);
            }
            return Ok(token);
        }
        let turn = Arc::clone(fetching).lock_owned().await;
        if self.cached(audience).is_err()
            && let Some(fetch) = self.start_fetch(audience, turn)
        {
            let _ = fetch.await;
        }
        self.cached(audience)
    }

    pub(super) fn has_run_out(&self, token: &Token) -> bool {
        token.time_left(&self.clock).is_zero()
    }

    /// Gets a token other than the one that the Store `refused`. The Store refuses a junk key in the same way as a bad
    /// token, so Entra is asked at most once a minute.
    pub(super) async fn replace(
        self: &Arc<Self>,
        audience: Audience,
        refused: &Token,
    ) -> Option<Token> {
        let other = || {
            self.cached(audience)
                .ok()
                .filter(|token| !Arc::ptr_eq(&token.text, &refused.text))
        };
        let cache = self.cache(audience);
        let turn = Arc::clone(&cache.fetching).lock_owned().await;
        let now = self.clock.instant();
        if other().is_none()
            && cache
                .state
                .lock()
                .replaced_at
                .is_none_or(|at| now.duration_since(at) >= MINUTE)
        {
            let fetch = self.start_fetch(audience, turn)?;
            cache.state.lock().replaced_at = Some(now);
            let _ = fetch.await;
        }
        other()
    }

    /// Asks Entra for a new token, despite the cache and any back-off. If that fails, the cached token stays in use.
    pub(super) async fn fetch_afresh(&self, audience: Audience) -> Result<(), Failure> {
        let _turn = self.cache(audience).fetching.lock().await;
        let result = self.fetch(audience).await;
        self.keep(audience, result);
        self.cache(audience)
            .state
            .lock()
            .failure
            .clone()
            .map_or(Ok(()), Err)
    }

    fn cached(&self, audience: Audience) -> Result<Token, Failure> {
        let state = self.cache(audience).state.lock();
        if let Some(token) = &state.token
            && let time_left = token.time_left(&self.clock)
            && time_left > audience.least_life()
        {
            return Ok(Token {
                expires_at: self.clock.now() + time_left,
                ..token.clone()
            });
        }
        let too_short = || Fault::NoToken.because("Entra's token expires too soon to be used");
        Err(state.failure.clone().unwrap_or_else(too_short))
    }

    /// Fetches in a task of its own, so that a caller who gives up does not cancel the fetch. `None` while backing off.
    fn start_fetch(
        self: &Arc<Self>,
        audience: Audience,
        turn: OwnedMutexGuard<()>,
    ) -> Option<tokio::task::JoinHandle<()>> {
        if self.cache(audience).state.lock().quiet_until > Some(self.clock.instant()) {
            return None;
        }
        let entra = Arc::clone(self);
        let fetch = async move {
            let result = entra.fetch(audience).await;
            entra.keep(audience, result);
            drop(turn);
        };
        Some(logging::spawn(fetch))
    }

    /// Caches a fetched token, or notes the failure and backs off.
    fn keep(&self, audience: Audience, result: Result<Token, Failure>) {
        let now = self.clock.instant();
        let mut state = self.cache(audience).state.lock();
        match result {
            Ok(token) => {
                // Judge by its lifetime, not its expiry: if the clock jumped during the request, the next token will be
                // fine, and needs no back-off.
                let is_too_short = token.life <= audience.least_life();
                let quiet_until = is_too_short.then(|| now + LONGEST_BACK_OFF);
                *state = TokenState {
                    token: Some(token),
                    quiet_until,
                    replaced_at: state.replaced_at,
                    ..TokenState::default()
                };
            }
            Err(failure) => {
                tracing::error!(audience = audience.uri(), cause = %failure, "Entra gave no token");
                state.back_off = (state.back_off * 2).clamp(SECOND, LONGEST_BACK_OFF);
                let asked_for = if let Fault::Throttled(wait) = failure.fault {
                    wait
                } else {
                    Duration::ZERO
                };
                state.quiet_until = Some(now + state.back_off.max(asked_for));
                state.failure = Some(Failure {
                    fault: Fault::NoToken,
                    ..failure
                });
            }
        }
    }

    /// Tries each of two secrets, and returns each outcome with the name of its setting. No token is cached.
    pub(super) async fn try_both_secrets(&self) -> Vec<(&'static str, Result<Token, Failure>)> {
        let Some(secrets) = self.credential.two_secrets() else {
            return Vec::new();
        };
        let mut outcomes = Vec::new();
        for choice in [Choice::Preferred, Choice::Other] {
            let deadline = Instant::now() + self.settings.deadline;
            let outcome = self.fetch_with(Audience::Store, choice, deadline).await;
            outcomes.push((secrets.setting_of(choice), outcome));
        }
        outcomes
    }

    /// Fetches a token. With two secrets, it tries the one that worked last, and the other if Entra refuses that.
    async fn fetch(&self, audience: Audience) -> Result<Token, Failure> {
        let deadline = Instant::now() + self.settings.deadline;
        let result = self.fetch_with(audience, Choice::Preferred, deadline).await;
        if let Err(failure) = &result
            && failure.fault == Fault::Unauthorized
            && let Some(secrets) = self.credential.two_secrets()
        {
            let token = self.fetch_with(audience, Choice::Other, deadline).await?;
            let refused = secrets.setting_of(Choice::Preferred);
            secrets.prefer_the_other();
            tracing::warn!(refused, cause = %failure, "Entra refused one client secret; using the other");
            return Ok(token);
        }
        result
    }

    async fn fetch_with(
        &self,
        audience: Audience,
        choice: Choice,
        deadline: Instant,
    ) -> Result<Token, Failure> {
        let mut pauses = pauses();
        loop {
            let asked_at = (self.clock.now(), self.clock.instant());
            let attempt = || self.ask(audience, choice, deadline);
            let reply = self.transport.repeat_if_silent(Api::Entra, attempt).await;
            let result = reply.and_then(|reply| read_token(reply, asked_at));
            let outcome = result
                .as_ref()
                .map_or_else(|failure| failure.fault.into(), |_| "ok");
            self.transport.count(Api::Entra, outcome);
            match (result, pauses.next()) {
                (Err(failure), Some(pause))
                    if failure.fault.is_outage() && Instant::now() + pause < deadline =>
                {
                    sleep(pause).await;
                }
                (result, _) => return result,
            }
        }
    }

    async fn ask(
        &self,
        audience: Audience,
        choice: Choice,
        deadline: Instant,
    ) -> Result<Reply, Failure> {
        let url = self.token_url(audience);
        let client_id = &self.settings.client_id;
        let now = self.clock.now();
        let mut form = self
            .credential
            .proof(choice, client_id, &url, now, deadline)
            .await?;
        form.push(("grant_type", "client_credentials".into()));
        form.push(("client_id", client_id.clone()));
        form.push(match audience {
            Audience::Analytics => ("resource", audience.uri().into()),
            _ => ("scope", format!("{}/.default", audience.uri())),
        });
        let request = self.transport.http().post(url).form(&form);
        self.transport.exchange(Api::Entra, request, deadline).await
    }

    fn token_url(&self, audience: Audience) -> Url {
        let settings::Microsoft {
            login_url,
            tenant_id,
            ..
        } = &self.settings;
        match audience {
            // The analytics token is documented for the v1 endpoint only.
            Audience::Analytics => login_url.join([tenant_id, "oauth2", "token"]),
            _ => login_url.join([tenant_id, "oauth2", "v2.0", "token"]),
        }
    }
}

fn read_token(
    reply: Reply,
    (asked_on, asked_at): (Time, std::time::Instant),
) -> Result<Token, Failure> {
    if matches!(reply.status.as_u16(), 400 | 401 | 403) {
        return Err(reply.failure(
            Fault::Unauthorized,
            explain_refusal(&reply.json().unwrap_or_default()),
        ));
    }
    let reply = reply.into_success()?;
    let body = reply.value()?;
    let granted = Item(&body);
    // The v2 endpoint gives a number, and v1 strings.
    let seconds = |name| Some(Duration::from_secs(granted.number(name).ok()?? as u64));
    let until_its_end = || Some((Time::from_seconds(0) + seconds("expires_on")?).since(asked_on));
    let life = seconds("expires_in").or_else(until_its_end);
    let life = life.ok_or_else(|| reply.invalid("expires_in is not a number"))?;
    let life = life.min(DAY);
    let access_token = granted.text("access_token");
    let access_token = access_token.filter(|it| it.bytes().all(|byte| byte.is_ascii_graphic()));
    let access_token = access_token.ok_or_else(|| reply.invalid("access_token is not a token"))?;
    Ok(Token {
        text: Arc::new(access_token.into()),
        expires_at: asked_on + life,
        asked_at,
        life,
    })
}
