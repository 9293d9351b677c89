//! The customer whom a request is about, and whether its caller may ask.

use std::future::{Ready, ready};
use std::marker::PhantomData;

use actix_web::dev::Payload;
use actix_web::{FromRequest, HttpRequest};
use futures_util::future::LocalBoxFuture;
use percent_encoding::percent_decode_str;

use super::PublicCaller;
use super::callers::Permission;
use crate::customers::{CustomerId, Requester};
use crate::domain::problem::{Code, Problem};
use crate::http::extract::parts_of;

/// The `{id}` of `/v1/customers/{id}`, for the OpenAPI document.
#[derive(utoipa::IntoParams)]
#[into_params(parameter_in = Path)]
#[expect(dead_code, reason = "the extractors below read the path itself")]
pub struct IdParameter {
    /// 1 to 256 bytes without control characters, percent-encoded. A player writes `me`.
    #[param(example = "player-42", min_length = 1, max_length = 256)]
    id: String,
}

/// Reads the customer id from the raw path. The router's copy is decoded lossily, so two ids could name one customer.
fn id_in_path(request: &HttpRequest) -> Result<CustomerId, Problem> {
    let encoded = request.uri().path().split('/').nth(3).unwrap_or_default();
    percent_decode_str(encoded)
        .decode_utf8()
        .map_err(|_| CustomerId::invalid())?
        .parse()
}

impl FromRequest for CustomerId {
    type Error = Problem;
    type Future = Ready<Result<Self, Problem>>;

    fn from_request(request: &HttpRequest, _: &mut Payload) -> Self::Future {
        ready(id_in_path(request))
    }
}

/// A caller who may reach the customer in the path: a service with the permission `P`, or the player themselves.
pub struct CustomerCaller<P> {
    pub id: CustomerId,
    pub client: PublicCaller,
    pub requester: Requester,
    permission: PhantomData<P>,
}

impl<P: Permission> FromRequest for CustomerCaller<P> {
    type Error = Problem;
    type Future = LocalBoxFuture<'static, Result<Self, Problem>>;

    fn from_request(request: &HttpRequest, _: &mut Payload) -> Self::Future {
        let request = request.clone();
        Box::pin(async move {
            let authenticator = &parts_of(&request)?.authenticator;
            if let Some(service) = authenticator.service(&request) {
                service.require(P::SCOPE)?;
                return Ok(Self {
                    id: id_in_path(&request)?,
                    client: PublicCaller::unlimited(),
                    requester: Requester::Service,
                    permission: PhantomData,
                });
            }
            let player = Box::pin(authenticator.player(&request)).await?;
            if id_in_path(&request)?.as_str() != "me" {
                return Err(Code::Forbidden
                    .because("A player can reach only themselves. Use the id \"me\"."));
            }
            Ok(Self {
                id: player.id,
                requester: Requester::Player {
                    token_issued_at: player.token_issued_at,
                },
                client: PublicCaller::limited(&request)?,
                permission: PhantomData,
            })
        })
    }
}
