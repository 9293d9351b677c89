//! The Entra tokens from which a client makes its Store ID keys.

use actix_web::web::Data;
use actix_web::{HttpResponse, get};
use serde::Serialize;
use utoipa::ToSchema;

use super::problems::TicketProblems;
use crate::domain::problem::Problem;
use crate::domain::time::Time;
use crate::http::Parts;
use crate::http::access::{Budget, PublicCaller};
use crate::http::reply::json;
use crate::microsoft::Token;

/// The tickets from which a client makes its Store ID keys. Each has at least 5 minutes left. If Entra refuses just
/// one, that one is null.
#[derive(Serialize, ToSchema)]
struct Tickets<'a> {
    /// The ticket to pass to `GetCustomerCollectionsIdAsync`.
    #[schema(required, example = "eyJ0eXAiOiJKV1Qi...")]
    collections: Option<&'a str>,
    /// The ticket to pass to `GetCustomerPurchaseIdAsync`.
    #[schema(required, example = "eyJ0eXAiOiJKV1Qi...")]
    purchase: Option<&'a str>,
    /// When the first of the tickets expires.
    expires_at: Time,
}

/// Get the tickets that make Store ID keys
#[utoipa::path(
    tag = "Checking keys",
    responses((status = OK, description = "At least one ticket", body = Tickets), TicketProblems),
    security((), ("bearer" = [])),
)]
#[get("/v1/tickets")]
pub async fn tickets(client: PublicCaller, parts: Data<Parts>) -> Result<HttpResponse, Problem> {
    client.charge(Budget::Tickets)?;

    let (purchase, collections) = parts.store.tickets().await;
    let expires_at = match (&collections, &purchase) {
        (Ok(one), Ok(other)) => one.expires_at.min(other.expires_at),
        (Ok(only), Err(_)) | (Err(_), Ok(only)) => only.expires_at,
        (Err(failure), Err(_)) => return Err(failure.problem()),
    };
    json(&Tickets {
        collections: collections.as_ref().ok().map(Token::expose),
        purchase: purchase.as_ref().ok().map(Token::expose),
        expires_at,
    })
}
