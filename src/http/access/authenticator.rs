//! Identifies services and players by their bearer tokens.

use std::sync::Arc;

use actix_web::HttpRequest;
use actix_web::http::header::AUTHORIZATION;
use aws_lc_rs::constant_time::verify_slices_are_equal;
use aws_lc_rs::digest::{Digest, SHA256, digest};
use smol_str::SmolStr;

use super::bearers::{Bearer, Bearers};
use super::sign_in::{Person, SignIn, Whose};
use crate::clock::Clock;
use crate::domain::problem::{Code, Problem};
use crate::settings::{self, Scope, Settings};
use crate::telemetry::request;
use crate::text;
use crate::tokens::SigningKeys;

pub struct Authenticator {
    services: Vec<Service>,
    players: Option<SignIn>,
    signing_keys: Arc<SigningKeys>,
    verified: Bearers,
}

pub struct Service {
    pub name: SmolStr,
    scopes: Vec<Scope>,
    /// Digests are compared in place of tokens, so that not even a token's length shows in the timing.
    pub token_digest: Digest,
}

impl Authenticator {
    pub fn new(
        settings: &Settings,
        signing_keys: Arc<SigningKeys>,
        clock: Clock,
    ) -> anyhow::Result<Self> {
        let service = |(name, service): (&settings::Name, &settings::Service)| Service {
            name: name.0.clone(),
            scopes: service.scopes.clone(),
            token_digest: digest_of(service.token.expose()),
        };
        let players = settings
            .auth
            .players
            .clone()
            .map(|players| SignIn::new(Whose::Players, players, clock))
            .transpose()?;
        Ok(Self {
            services: settings.auth.services.iter().map(service).collect(),
            players,
            signing_keys,
            verified: Bearers::new(settings.cache.shares().tokens)?,
        })
    }

    pub fn service_with_token(&self, token: &str) -> Option<&Service> {
        let given = digest_of(token);
        let matches = |service: &&Service| {
            verify_slices_are_equal(given.as_ref(), service.token_digest.as_ref()).is_ok()
        };
        // Not `find`: it would stop at the match, and the timing would show that.
        self.services
            .iter()
            .filter(matches)
            .fold(None, |_, service| Some(service))
    }

    pub fn service_named(&self, name: &str) -> Option<&Service> {
        self.services.iter().find(|service| service.name == name)
    }

    pub fn service(&self, request: &HttpRequest) -> Option<&Service> {
        let service = self.service_with_token(bearer(request)?)?;
        request::note(|notes| notes.is_from_a_service = true);
        Some(service)
    }

    /// Whether the ticket and check routes, which are otherwise public, need a token.
    pub fn requires_sign_in(&self) -> bool {
        self.players.as_ref().is_some_and(SignIn::is_required)
    }

    pub fn is_sign_in_failing(&self) -> bool {
        self.players.as_ref().is_some_and(SignIn::is_failing)
    }

    pub async fn player(&self, request: &HttpRequest) -> Result<Person, Problem> {
        let detail = match (&self.players, bearer(request)) {
            (Some(players), Some(token)) => return self.verify_player(players, token).await,
            (None, _) if self.services.is_empty() => {
                "This route is closed, as the settings have no [auth.services.NAME] table."
            }
            (None, Some(_)) => "The token is not that of any service in auth.services.",
            (_, None) => {
                "Send Authorization: Bearer with a token from auth.services, or a player's where auth.players is set."
            }
        };
        Err(Code::Unauthenticated.because(detail))
    }

    /// Verifies the request's token for the gate, which takes a player's token or a signed verdict.
    pub async fn bearer(&self, request: &HttpRequest) -> Result<Bearer, Problem> {
        let Some(token) = bearer(request) else {
            return Err(Code::Unauthenticated.because(
                "Send Authorization: Bearer with a signed verdict or a player's token, or Store ID keys in Entitled-Keys.",
            ));
        };
        match self.remembered(token) {
            Some(bearer) => Ok(bearer),
            // Boxed, so that the usual request does not carry this large future.
            None => Box::pin(self.verify_bearer(token)).await,
        }
    }

    /// What `token` stood for when it was verified, unless it has since expired or its signing key has been withdrawn.
    fn remembered(&self, token: &str) -> Option<Bearer> {
        let bearer = self.verified.get(token)?;
        let still_holds = match &bearer {
            Bearer::Player(person) => self.players.as_ref()?.still_accepts(person),
            Bearer::Verdict(verdict) => self.signing_keys.still_accepts(verdict),
        };
        still_holds.then_some(bearer)
    }

    async fn verify_bearer(&self, token: &str) -> Result<Bearer, Problem> {
        if let Some(verdict) = self.signing_keys.verify(token).await? {
            let bearer = Bearer::Verdict(Arc::new(verdict));
            self.verified.insert(token, bearer.clone());
            return Ok(bearer);
        }
        let detail = match &self.players {
            _ if self.service_with_token(token).is_some() => {
                "A service's token names no player. Pass on the player's own token, or their Entitled-Keys."
            }
            Some(players) => return self.verify_player(players, token).await.map(Bearer::Player),
            None => "The token is not a signed verdict, and auth.players names no sign-in.",
        };
        Err(Code::Unauthenticated.because(detail))
    }

    async fn verify_player(&self, players: &SignIn, token: &str) -> Result<Person, Problem> {
        if let Some(Bearer::Player(person)) = self.remembered(token) {
            return Ok(person);
        }
        let (person, _) = players.verify(token).await?;
        self.verified.insert(token, Bearer::Player(person.clone()));
        Ok(person)
    }
}

impl Service {
    pub fn has(&self, scope: Scope) -> bool {
        self.scopes.iter().any(|own| own.includes(scope))
    }

    /// Returns the service's name if it has `scope`, and `forbidden` otherwise.
    pub fn require(&self, scope: Scope) -> Result<SmolStr, Problem> {
        if self.has(scope) {
            return Ok(self.name.clone());
        }
        let name = &self.name;
        Err(Code::Forbidden.because(format!(
            "This needs the scope {scope}. Add it to auth.services.{name}.scopes."
        )))
    }
}

/// Hashes a token without any quotes around it. A caller that reads it from a variable may have kept them.
fn digest_of(token: &str) -> Digest {
    digest(&SHA256, text::unquote(token).as_bytes())
}

fn bearer(request: &HttpRequest) -> Option<&str> {
    let (scheme, token) = request
        .headers()
        .get(AUTHORIZATION)?
        .to_str()
        .ok()?
        .split_once(' ')?;
    scheme.eq_ignore_ascii_case("bearer").then(|| token.trim())
}
