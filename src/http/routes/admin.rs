//! Viewing and erasing a customer, and their label, grants, claims and Store accounts.

use actix_web::web::{Data, Path};
use actix_web::{HttpResponse, delete, get, put};
use serde::Deserialize;
use utoipa::ToSchema;

use super::problems::{AdminProblems, GrantProblems};
use crate::checker::Reload;
use crate::customers::{Actor, CustomerId, Label};
use crate::domain::customer::{AccountId, Change, Notice};
use crate::domain::problem::Problem;
use crate::domain::time::Time;
use crate::http::Parts;
use crate::http::access::{Admin, IdParameter, ServiceCaller, Support, Write};
use crate::http::extract::Body;
use crate::http::reply::{Replier, Verdicts, json};
use crate::support::{self, Export, View};

#[derive(Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
struct GrantRequest {
    /// When the grant ends. Null means that it never does.
    until: Option<Time>,
    #[schema(
        min_length = 1,
        max_length = 1000,
        example = "Compensation for ticket 1234"
    )]
    reason: String,
}

#[derive(Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
struct Reason {
    /// Why this is being done. It is kept in the record of actions.
    #[schema(max_length = 1000, example = "Asked for in ticket 1234")]
    reason: Option<String>,
}

fn actor<P>(caller: &ServiceCaller<P>, body: &Body) -> Result<Actor, Problem> {
    Actor::new(&caller.name, body.json::<Reason>()?.reason.as_deref())
}

/// View everything held on a customer
#[utoipa::path(
    tag = "Support",
    params(IdParameter),
    responses((status = OK, description = "The customer, with each verdict explained, and never the keys", body = View), AdminProblems),
    security(("bearer" = ["support"])),
)]
#[get("/v1/customers/{id}")]
pub async fn view(
    _: ServiceCaller<Support>,
    id: CustomerId,
    parts: Data<Parts>,
) -> Result<HttpResponse, Problem> {
    json(&support::view(&parts.customers, &id, Reload::WhenOld).await?)
}

/// Export all that is held on a customer
#[utoipa::path(
    tag = "Support",
    params(IdParameter),
    responses((status = OK, description = "The customer, with their whole history, and never the keys", body = Export), AdminProblems),
    security(("bearer" = ["support"])),
)]
#[get("/v1/customers/{id}/export")]
pub async fn export(
    _: ServiceCaller<Support>,
    id: CustomerId,
    parts: Data<Parts>,
) -> Result<HttpResponse, Problem> {
    let file = support::export(&parts.purchases, &id).await?;
    Ok(HttpResponse::Ok()
        .content_type("application/json")
        .streaming(file.into_json()))
}

#[derive(Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
struct LabelRequest {
    /// The new label. Null or an empty string removes the label.
    #[schema(required, max_length = 256, example = "BraveOtter12")]
    #[serde(deserialize_with = "Option::deserialize")]
    label: Option<String>,
}

/// Set the text that support can find a customer by
#[utoipa::path(
    tag = "Customers",
    params(IdParameter),
    request_body = LabelRequest,
    responses((status = NO_CONTENT, description = "The label is set"), AdminProblems),
    security(("bearer" = ["write"])),
)]
#[put("/v1/customers/{id}/label")]
pub async fn set_label(
    _: ServiceCaller<Write>,
    id: CustomerId,
    body: Body,
    parts: Data<Parts>,
) -> Result<HttpResponse, Problem> {
    let LabelRequest { label } = body.json()?;
    parts
        .customers
        .set_label(&id, &Label::parse(&label.unwrap_or_default())?)
        .await?;
    Ok(HttpResponse::NoContent().finish())
}

/// Erase a customer
#[utoipa::path(
    tag = "Support",
    params(IdParameter),
    request_body(content = Option<Reason>),
    responses((status = NO_CONTENT, description = "Erased"), AdminProblems),
    security(("bearer" = ["admin"])),
)]
#[delete("/v1/customers/{id}")]
pub async fn erase(
    caller: ServiceCaller<Admin>,
    id: CustomerId,
    body: Body,
    parts: Data<Parts>,
) -> Result<HttpResponse, Problem> {
    let actor = actor(&caller, &body)?;
    parts.customers.act(&id, Change::Erase, &actor).await?;
    Ok(HttpResponse::NoContent().finish())
}

/// Grant an entitlement without a purchase
#[utoipa::path(
    tag = "Support",
    params(IdParameter, ("entitlement", example = "pro")),
    request_body = GrantRequest,
    responses((status = OK, description = "Granted, in place of any earlier grant", body = Verdicts), GrantProblems),
    security(("bearer" = ["support"])),
)]
#[put("/v1/customers/{id}/grants/{entitlement}")]
pub async fn grant(
    caller: ServiceCaller<Support>,
    id: CustomerId,
    path: Path<(String, String)>,
    body: Body,
    parts: Data<Parts>,
    replier: Replier,
) -> Result<HttpResponse, Problem> {
    let GrantRequest { until, reason } = body.json()?;
    let actor = Actor::new(&caller.name, Some(&reason))?;
    let details = actor.grant(until, parts.now())?;
    let change = Change::Grant(Notice::unnamed(&path.1, Some(details)));
    let rules = parts.catalogue.rules();
    let decisions = parts
        .customers
        .act_and_decide(&id, change, &actor, &rules)
        .await?;
    json(&replier.after_write(decisions, None, &id)?)
}

/// Remove a grant
#[utoipa::path(
    tag = "Support",
    params(IdParameter, ("entitlement", example = "pro")),
    request_body(content = Option<Reason>),
    responses((status = NO_CONTENT, description = "The customer has no such grant now"), GrantProblems),
    security(("bearer" = ["support"])),
)]
#[delete("/v1/customers/{id}/grants/{entitlement}")]
pub async fn remove_grant(
    caller: ServiceCaller<Support>,
    id: CustomerId,
    path: Path<(String, String)>,
    body: Body,
    parts: Data<Parts>,
) -> Result<HttpResponse, Problem> {
    let change = Change::Grant(Notice::unnamed(&path.1, None));
    parts
        .customers
        .act(&id, change, &actor(&caller, &body)?)
        .await?;
    Ok(HttpResponse::NoContent().finish())
}

/// Free a customer's claims
#[utoipa::path(
    tag = "Support",
    params(IdParameter),
    request_body(content = Option<Reason>),
    responses((status = NO_CONTENT, description = "The claims are released to the next other customer who needs them"), AdminProblems),
    security(("bearer" = ["support"])),
)]
#[delete("/v1/customers/{id}/claims")]
pub async fn free_claims(
    caller: ServiceCaller<Support>,
    id: CustomerId,
    body: Body,
    parts: Data<Parts>,
) -> Result<HttpResponse, Problem> {
    let actor = actor(&caller, &body)?;
    parts.customers.act(&id, Change::FreeClaims, &actor).await?;
    Ok(HttpResponse::NoContent().finish())
}

/// Give a customer the claim on one purchase
///
/// The customer's keys must show the purchase. Whoever had the claim loses it.
#[utoipa::path(
    tag = "Support",
    params(IdParameter, ("purchase_id", example = "mdr:0:bc0cb6960acd4515a0e1d638192d77b7")),
    request_body(content = Option<Reason>),
    responses((status = OK, description = "The customer holds the claim, until they leave it unused for sharing.transfer_after", body = Verdicts), AdminProblems),
    security(("bearer" = ["support"])),
)]
#[put("/v1/customers/{id}/claims/{purchase_id}")]
pub async fn give_claim(
    caller: ServiceCaller<Support>,
    id: CustomerId,
    path: Path<(String, String)>,
    body: Body,
    parts: Data<Parts>,
    replier: Replier,
) -> Result<HttpResponse, Problem> {
    let actor = actor(&caller, &body)?;
    let change = Change::GiveClaim(path.into_inner().1);
    let rules = parts.catalogue.rules();
    let decisions = parts
        .customers
        .act_and_decide(&id, change, &actor, &rules)
        .await?;
    json(&replier.after_write(decisions, None, &id)?)
}

/// Remove one of a customer's Store accounts
#[utoipa::path(
    tag = "Support",
    params(IdParameter, ("account", description = "An `account_id` from the customer's view", example = "3fa94c0b7d12")),
    request_body(content = Option<Reason>),
    responses((status = NO_CONTENT, description = "The account's keys and claims are removed"), AdminProblems),
    security(("bearer" = ["admin"])),
)]
#[delete("/v1/customers/{id}/accounts/{account}")]
pub async fn remove_account(
    caller: ServiceCaller<Admin>,
    id: CustomerId,
    path: Path<(String, String)>,
    body: Body,
    parts: Data<Parts>,
) -> Result<HttpResponse, Problem> {
    let change = Change::RemoveAccount(AccountId(path.into_inner().1.into()));
    parts
        .customers
        .act(&id, change, &actor(&caller, &body)?)
        .await?;
    Ok(HttpResponse::NoContent().finish())
}
