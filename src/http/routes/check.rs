//! Checks by key: the caller sends Store ID keys, and gets verdicts.

use actix_web::web::{Data, Path};
use actix_web::{HttpResponse, post};
use serde::Deserialize;
use utoipa::ToSchema;

use super::problems::CheckProblems;
use crate::checker::{CheckOptions, Reload};
use crate::domain::problem::Problem;
use crate::http::Parts;
use crate::http::access::{Budget, PublicCaller};
use crate::http::extract::Body;
use crate::http::lenient;
use crate::http::long_text::LongText;
use crate::http::reply::{OneVerdict, Replier, Shape, Subject, Verdicts};

#[derive(Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
pub struct KeysRequest<'a> {
    /// The purchase key, the collections key or both, in any order. If Windows failed to make a key, send what it
    /// returned: an empty string or null.
    #[serde(borrow)]
    #[schema(value_type = Vec<Option<String>>, min_items = 1, max_items = 2, example = json!(["eyJ0eXAiOiJKV1Qi..."]))]
    pub keys: Vec<LongText<'a>>,
    /// Skip the cache, as after a purchase. Honoured once in 5 s per key.
    #[serde(default, deserialize_with = "lenient::flag")]
    pub refresh: Option<bool>,
    /// Add the verdict as a signed JWT.
    #[serde(default, deserialize_with = "lenient::flag")]
    pub token: Option<bool>,
    /// Text of your choice, which is copied into the signed token.
    #[schema(max_length = 256)]
    pub nonce: Option<String>,
}

pub fn reload(refresh: Option<bool>) -> Reload {
    if refresh == Some(true) {
        Reload::Refresh
    } else {
        Reload::WhenOld
    }
}

/// Check one entitlement
#[utoipa::path(
    tag = "Checking keys",
    params(("entitlement", example = "pro")),
    request_body = KeysRequest,
    responses((status = OK, description = "A definite yes or no", body = OneVerdict), CheckProblems),
    security((), ("bearer" = [])),
)]
#[post("/v1/check/{entitlement}")]
pub async fn check_one(
    client: PublicCaller,
    entitlement: Path<String>,
    body: Body,
    parts: Data<Parts>,

    replier: Replier,
) -> Result<HttpResponse, Problem> {
    check(&client, Some(&entitlement), &body, &parts, &replier).await
}

/// Check every entitlement
#[utoipa::path(
    tag = "Checking keys",
    request_body = KeysRequest,
    responses((status = OK, description = "At least one entitlement is decided", body = Verdicts), CheckProblems),
    security((), ("bearer" = [])),
)]
#[post("/v1/check")]
pub async fn check_all(
    client: PublicCaller,
    body: Body,
    parts: Data<Parts>,

    replier: Replier,
) -> Result<HttpResponse, Problem> {
    check(&client, None, &body, &parts, &replier).await
}

async fn check(
    client: &PublicCaller,
    name: Option<&str>,
    body: &Body,
    parts: &Parts,
    replier: &Replier,
) -> Result<HttpResponse, Problem> {
    let rules = parts.catalogue.rules();
    let entitlements = rules.select(name)?;
    let request: KeysRequest = body.json()?;
    let signer = replier
        .token_signer(request.token, request.nonce.as_deref())
        .await?;
    let charge = || client.charge(Budget::UncachedCheck);
    let options = CheckOptions {
        charge: Some(&charge),
        entitlements,
        ..CheckOptions::new(&rules, reload(request.refresh))
    };
    let charge_for_database = || client.charge_for_read(None);
    let checked = parts
        .customers
        .check_by_key(&request.keys, options, &charge_for_database)
        .await?;
    replier.after_read(
        checked.decisions,
        Shape::of(name),
        signer,
        Subject::Guest(checked.guest.as_ref()),
    )
}
