//! Viewing and erasing a customer, and their grants, claims and Store accounts.

use actix_web::web::{Data, Path};
use actix_web::{HttpResponse, delete, get, put};
use serde::Deserialize;
use utoipa::ToSchema;

use super::problems::{AdminProblems, GrantProblems};
use crate::checker::Reload;
use crate::customers::{Actor, CustomerId, Customers, View};
use crate::http::access::{Admin, IdParameter, ServiceCaller};
use crate::http::extract::Body;
use crate::http::reply::{Replier, Verdicts, json};
use crate::problem::Problem;
use crate::time::Time;

#[derive(Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
struct GrantRequest {
    /// Null is no end.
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
    /// For the record of actions.
    #[schema(max_length = 1000, example = "Asked for in ticket 1234")]
    reason: Option<String>,
}

fn actor(caller: &ServiceCaller<Admin>, body: &Body) -> Result<Actor, Problem> {
    Actor::new(&caller.name, body.json::<Reason>()?.reason.as_deref())
}

/// View everything held on a customer
#[utoipa::path(
    tag = "Support",
    params(IdParameter),
    responses((status = OK, description = "With each verdict explained, and never the keys", body = View), AdminProblems),
    security(("bearer" = ["admin"])),
)]
#[get("/v1/customers/{id}")]
pub async fn view(
    _: ServiceCaller<Admin>,
    id: CustomerId,
    customers: Data<Customers>,
) -> Result<HttpResponse, Problem> {
    json(&customers.view(&id, Reload::WhenOld).await?)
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
    customers: Data<Customers>,
) -> Result<HttpResponse, Problem> {
    customers.erase(&id, &actor(&caller, &body)?).await?;
    Ok(HttpResponse::NoContent().finish())
}

/// Grant an entitlement without a purchase
#[utoipa::path(
    tag = "Support",
    params(IdParameter, ("entitlement", example = "pro")),
    request_body = GrantRequest,
    responses((status = OK, description = "Granted, in place of any earlier grant", body = Verdicts), GrantProblems),
    security(("bearer" = ["admin"])),
)]
#[put("/v1/customers/{id}/grants/{entitlement}")]
pub async fn grant(
    caller: ServiceCaller<Admin>,
    id: CustomerId,
    path: Path<(String, String)>,
    body: Body,
    customers: Data<Customers>,
    replier: Replier,
) -> Result<HttpResponse, Problem> {
    let GrantRequest { until, reason } = body.json()?;
    let decisions = customers
        .grant(
            &id,
            &path.1,
            until,
            &Actor::new(&caller.name, Some(&reason))?,
        )
        .await?;
    json(&replier.after_write(decisions, None, &id)?)
}

/// Remove a grant
#[utoipa::path(
    tag = "Support",
    params(IdParameter, ("entitlement", example = "pro")),
    request_body(content = Option<Reason>),
    responses((status = NO_CONTENT, description = "The customer has no such grant now"), GrantProblems),
    security(("bearer" = ["admin"])),
)]
#[delete("/v1/customers/{id}/grants/{entitlement}")]
pub async fn remove_grant(
    caller: ServiceCaller<Admin>,
    id: CustomerId,
    path: Path<(String, String)>,
    body: Body,
    customers: Data<Customers>,
) -> Result<HttpResponse, Problem> {
    customers
        .remove_grant(&id, &path.1, &actor(&caller, &body)?)
        .await?;
    Ok(HttpResponse::NoContent().finish())
}

/// Free a customer's claims
#[utoipa::path(
    tag = "Support",
    params(IdParameter),
    request_body(content = Option<Reason>),
    responses((status = NO_CONTENT, description = "They go to whoever else is next linked or read"), AdminProblems),
    security(("bearer" = ["admin"])),
)]
#[delete("/v1/customers/{id}/claims")]
pub async fn free_claims(
    caller: ServiceCaller<Admin>,
    id: CustomerId,
    body: Body,
    customers: Data<Customers>,
) -> Result<HttpResponse, Problem> {
    customers.free_claims(&id, &actor(&caller, &body)?).await?;
    Ok(HttpResponse::NoContent().finish())
}

/// Remove one of a customer's Store accounts
#[utoipa::path(
    tag = "Support",
    params(IdParameter, ("account", description = "An `account_id` from the customer's view", example = "3fa94c0b7d12")),
    request_body(content = Option<Reason>),
    responses((status = NO_CONTENT, description = "Its keys are gone, and so are its claims"), AdminProblems),
    security(("bearer" = ["admin"])),
)]
#[delete("/v1/customers/{id}/accounts/{account}")]
pub async fn remove_account(
    caller: ServiceCaller<Admin>,
    id: CustomerId,
    path: Path<(String, String)>,
    body: Body,
    customers: Data<Customers>,
) -> Result<HttpResponse, Problem> {
    customers
        .remove_account(&id, &path.1, &actor(&caller, &body)?)
        .await?;
    Ok(HttpResponse::NoContent().finish())
}
