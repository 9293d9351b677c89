//! Keys in, verdicts out. Nothing is stored.

use actix_web::web::{Data, Path};
use actix_web::{HttpResponse, post};
use serde::Deserialize;
use utoipa::ToSchema;

use super::auth::Client;
use super::extract::Body;
use super::limits::Expense;
use super::long_text::LongText;
use super::openapi::CheckProblems;
use super::verdicts::{OneVerdict, Replier, Verdicts};
use crate::checker::{Ask, Checker, Reload};
use crate::problem::Problem;

#[derive(Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
pub struct KeysRequest<'a> {
    /// The purchase key, the collections key or both, in any order.
    #[serde(borrow)]
    #[schema(value_type = Vec<String>, min_items = 1, max_items = 2, example = json!(["eyJ0eXAiOiJKV1Qi..."]))]
    pub keys: Vec<LongText<'a>>,
    /// Skip the cache, as after a purchase. Honoured once in 5 s per key.
    pub refresh: Option<bool>,
    /// Add the verdict as a signed JWT.
    pub token: Option<bool>,
    /// Copied into the token.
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
    client: Client,
    entitlement: Path<String>,
    body: Body,
    checker: Data<Checker>,
    replier: Replier,
) -> Result<HttpResponse, Problem> {
    check(&client, Some(&entitlement), &body, &checker, &replier).await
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
    client: Client,
    body: Body,
    checker: Data<Checker>,
    replier: Replier,
) -> Result<HttpResponse, Problem> {
    check(&client, None, &body, &checker, &replier).await
}

async fn check(
    client: &Client,
    name: Option<&str>,
    body: &Body,
    checker: &Checker,
    replier: &Replier,
) -> Result<HttpResponse, Problem> {
    let wanted = checker.rules.select(name)?;
    let request: KeysRequest = body.json()?;
    let pen = replier.pen(request.token, request.nonce.as_deref()).await?;
    let budget = || client.charge(Expense::UncachedCheck);
    let ask = Ask {
        budget: Some(&budget),
        ..Ask::new(wanted, reload(request.refresh))
    };
    let decisions = checker.check(&request.keys, ask).await?.decide();
    replier.after_read(decisions, name.is_some(), pen, None)
}
