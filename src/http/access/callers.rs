//! The kinds of caller. Each is an extractor, so a handler's signature says who may reach it.

use std::marker::PhantomData;

use actix_web::dev::Payload;
use actix_web::web::Data;
use actix_web::{FromRequest, HttpRequest};
use futures_util::future::LocalBoxFuture;
use smol_str::SmolStr;

use super::limits::{Budget, ClientAddress};
use crate::customers::CustomerId;
use crate::domain::problem::{Code, Problem};
use crate::http::Parts;
use crate::http::extract::parts_of;
use crate::settings::Scope;

/// A caller of tickets and checks: anyone, unless `auth.players.required`.
pub struct PublicCaller {
    /// The rate limits, and the address to charge. `None` for a service, which has no limit.
    limit: Option<(Data<Parts>, ClientAddress)>,
}

impl PublicCaller {
    pub async fn of(request: &HttpRequest) -> Result<Self, Problem> {
        let authenticator = &parts_of(request)?.authenticator;
        if let Some(service) = authenticator.service(request) {
            service.require(Scope::Read)?;
            return Ok(Self::unlimited());
        }
        if authenticator.requires_sign_in() {
            Box::pin(authenticator.player(request)).await?;
        }
        Self::limited(request)
    }

    pub fn unlimited() -> Self {
        Self { limit: None }
    }

    pub fn limited(request: &HttpRequest) -> Result<Self, Problem> {
        let parts = parts_of(request)?;
        Ok(Self {
            limit: Some((parts.clone(), parts.limits.address(request))),
        })
    }

    pub fn charge(&self, budget: Budget) -> Result<(), Problem> {
        match &self.limit {
            Some((parts, address)) => parts.limits.charge(budget, *address),
            None => Ok(()),
        }
    }

    /// Charges for a read that needs the database. `player` is `None` when a check by key looks up its guest.
    pub fn charge_for_read(&self, player: Option<&CustomerId>) -> Result<(), Problem> {
        match &self.limit {
            Some((parts, address)) => parts.limits.charge_for_read(player, *address),
            None => Ok(()),
        }
    }
}

impl FromRequest for PublicCaller {
    type Error = Problem;
    type Future = LocalBoxFuture<'static, Result<Self, Problem>>;

    fn from_request(request: &HttpRequest, _: &mut Payload) -> Self::Future {
        let request = request.clone();
        Box::pin(async move { Self::of(&request).await })
    }
}

/// A scope as a type, so that a handler can require it in its signature, as in `ServiceCaller<Admin>`.
pub trait Permission {
    const SCOPE: Scope;
}

pub struct Monitor;
pub struct Cron;
pub struct Read;
pub struct Write;
pub struct Granter;
pub struct Support;
pub struct Admin;

impl Permission for Monitor {
    const SCOPE: Scope = Scope::Metrics;
}

impl Permission for Cron {
    const SCOPE: Scope = Scope::Jobs;
}

impl Permission for Read {
    const SCOPE: Scope = Scope::Read;
}

impl Permission for Write {
    const SCOPE: Scope = Scope::Write;
}

impl Permission for Granter {
    const SCOPE: Scope = Scope::Grant;
}

impl Permission for Support {
    const SCOPE: Scope = Scope::Support;
}

impl Permission for Admin {
    const SCOPE: Scope = Scope::Admin;
}

/// An internal service with the permission `P`.
pub struct ServiceCaller<P> {
    pub name: SmolStr,
    permission: PhantomData<P>,
}

impl<P: Permission> FromRequest for ServiceCaller<P> {
    type Error = Problem;
    type Future = LocalBoxFuture<'static, Result<Self, Problem>>;

    fn from_request(request: &HttpRequest, _: &mut Payload) -> Self::Future {
        let request = request.clone();
        Box::pin(async move {
            let authenticator = &parts_of(&request)?.authenticator;
            let Some(service) = authenticator.service(&request) else {
                authenticator.player(&request).await?;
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
