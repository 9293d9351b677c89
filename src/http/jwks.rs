//! The public keys that verify signed verdicts.

use actix_web::web::Data;
use actix_web::{HttpResponse, get};

use super::openapi::KeySetProblems;
use super::verdicts::json;
use crate::problem::Problem;
use crate::signing::Signer;

/// Get the keys that verify signed verdicts
#[utoipa::path(
    tag = "Checking keys",
    responses((status = OK, description = "A JSON Web Key Set of P-256 keys", body = Object), KeySetProblems),
)]
#[get("/.well-known/jwks.json")]
pub async fn key_set(signer: Data<Signer>) -> Result<HttpResponse, Problem> {
    json(&signer.public_keys().await?)
}
