//! The public keys that verify signed verdicts.

use actix_web::web::Data;
use actix_web::{HttpResponse, get};

use super::problems::KeySetProblems;
use crate::domain::problem::Problem;
use crate::http::Parts;
use crate::http::reply::json;

/// Get the keys that verify signed verdicts
#[utoipa::path(
    tag = "Checking keys",
    responses((status = OK, description = "A JSON Web Key Set of P-256 keys", body = Object), KeySetProblems),
)]
#[get("/.well-known/jwks.json")]
pub async fn key_set(parts: Data<Parts>) -> Result<HttpResponse, Problem> {
    json(&parts.signing_keys.public_keys().await?)
}
