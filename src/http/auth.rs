//! Who is calling. Each permission is an extractor, so a handler's signature says who may reach it.

use std::marker::PhantomData;

use actix_web::dev::Payload;
use actix_web::http::header::AUTHORIZATION;
use actix_web::web::Data;
use actix_web::{FromRequest, HttpRequest};
use aws_lc_rs::constant_time::verify_slices_are_equal;
use aws_lc_rs::digest::{Digest, SHA256, digest};
use futures_util::future::LocalBoxFuture;
use smol_str::SmolStr;

use super::extract::part;
use super::limits::{Expense, Limits, Payer};
use super::players::Players;
use crate::clock::Clock;
use crate::problem::{Code, Problem};
use crate::settings::{self, Scope};

pub struct Gate {
    services: Vec<Service>,
    players: Option<Players>,
}

pub struct Service {
    pub name: SmolStr,
    pub scope: Scope,
    /// Digests are compared in place of tokens, so that not even a token's length shows in the timing.
    pub token_digest: Digest,
}

impl Gate {
    pub fn new(settings: &settings::Auth, clock: Clock) -> reqwest::Result<Self> {
        let service = |(name, service): (&settings::Name, &settings::Service)| Service {
            name: name.0.clone(),
            scope: service.scopes.iter().copied().max().unwrap_or(Scope::Read),
            token_digest: digest(&SHA256, service.token.expose().as_bytes()),
        };
        let players = settings
            .players
            .clone()
            .map(|players| Players::new(players, clock))
            .transpose()?;
        Ok(Self {
            services: settings.services.iter().map(service).collect(),
            players,
        })
    }

    pub fn service_with_token(&self, token: &str) -> Option<&Service> {
        let given = digest(&SHA256, token.as_bytes());
        let matches = |service: &&Service| {
            verify_slices_are_equal(given.as_ref(), service.token_digest.as_ref()).is_ok()
        };
        // Not `find`, which would stop early.
        self.services
            .iter()
            .filter(matches)
            .fold(None, |_, service| Some(service))
    }

    pub fn service_named(&self, name: &str) -> Option<&Service> {
        self.services.iter().find(|service| service.name == name)
    }

    pub fn service(&self, request: &HttpRequest) -> Option<&Service> {
        self.service_with_token(bearer(request)?)
    }

    /// The `sub` of the player's token.
    pub async fn player(&self, request: &HttpRequest) -> Result<String, Problem> {
        let detail = match (&self.players, bearer(request)) {
            (Some(players), Some(token)) => return players.verify(token).await,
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
}

impl Service {
    pub fn require(&self, scope: Scope) -> Result<SmolStr, Problem> {
        if self.scope >= scope {
            return Ok(self.name.clone());
        }
        let name = &self.name;
        Err(Code::Forbidden.because(format!(
            "This needs the scope {scope}. Add it to auth.services.{name}.scopes."
        )))
    }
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

/// A caller of tickets and checks: anyone, unless `auth.players.required`.
pub struct Client {
    /// `None` for a service, which has no limit.
    payer: Option<(Data<Limits>, Payer)>,
}

impl Client {
    pub fn unlimited() -> Self {
        Self { payer: None }
    }

    pub fn limited(request: &HttpRequest) -> Result<Self, Problem> {
        let limits: &Data<Limits> = part(request)?;
        Ok(Self {
            payer: Some((limits.clone(), limits.payer(request))),
        })
    }

    pub fn charge(&self, expense: Expense) -> Result<(), Problem> {
        self.payer
            .as_ref()
            .map_or(Ok(()), |(limits, payer)| limits.charge(expense, *payer))
    }
}

impl FromRequest for Client {
    type Error = Problem;
    type Future = LocalBoxFuture<'static, Result<Self, Problem>>;

    fn from_request(request: &HttpRequest, _: &mut Payload) -> Self::Future {
        let request = request.clone();
        Box::pin(async move {
            let gate: &Data<Gate> = part(&request)?;
            if gate.service(&request).is_some() {
                return Ok(Self::unlimited());
            }
            if gate.players.as_ref().is_some_and(Players::are_required) {
                Box::pin(gate.player(&request)).await?;
            }
            Self::limited(&request)
        })
    }
}

pub trait Permission {
    const SCOPE: Scope;
}

pub struct Read;
pub struct Write;
pub struct Admin;

impl Permission for Read {
    const SCOPE: Scope = Scope::Read;
}

impl Permission for Write {
    const SCOPE: Scope = Scope::Write;
}

impl Permission for Admin {
    const SCOPE: Scope = Scope::Admin;
}

/// An internal service with the permission `P`.
pub struct Staff<P> {
    pub name: SmolStr,
    permission: PhantomData<P>,
}

impl<P: Permission> FromRequest for Staff<P> {
    type Error = Problem;
    type Future = LocalBoxFuture<'static, Result<Self, Problem>>;

    fn from_request(request: &HttpRequest, _: &mut Payload) -> Self::Future {
        let request = request.clone();
        Box::pin(async move {
            let gate: &Data<Gate> = part(&request)?;
            let Some(service) = gate.service(&request) else {
                gate.player(&request).await?;
                return Err(Code::Forbidden
                    .because("This route is for services. Send a token from auth.services."));
            };
            Ok(Self {
                name: service.require(P::SCOPE)?,
                permission: PhantomData,
            })
        })
    }
}
