//! Grants that another billing system keeps under its own name.

use actix_web::web::{Data, Path};
use actix_web::{HttpResponse, delete, put};
use serde::Deserialize;
use utoipa::ToSchema;

use super::problems::GrantProblems;
use crate::customers::{Actor, CustomerId};
use crate::domain::customer::{Change, GrantedPeriod, Notice, Origin};
use crate::domain::problem::{Code, Problem};
use crate::domain::time::Time;
use crate::http::Parts;
use crate::http::access::{Granter, IdParameter, ServiceCaller};
use crate::http::extract::{Body, Query};
use crate::http::lenient;
use crate::http::reply::{Replier, Verdicts, json};

#[derive(Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
struct NamedGrantRequest {
    /// When access ends. Null means that it never does, and a time in the past ends it now.
    until: Option<Time>,
    #[schema(min_length = 1, max_length = 1000, example = "Web subscription sub_1")]
    reason: String,
    /// The date to show as "renews on". By default it is `until`.
    period_end: Option<Time>,
    #[serde(default, deserialize_with = "lenient::flag")]
    will_renew: Option<bool>,
    /// Orders requests that arrive out of order: if it is lower than the stored version, nothing changes.
    #[serde(default, deserialize_with = "lenient::whole")]
    version: Option<i64>,
}

#[derive(Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
struct NamedGrantRemoval {
    /// Why the grant is being deleted. It is kept in the record of actions.
    #[schema(max_length = 1000)]
    reason: Option<String>,
    /// Orders requests that arrive out of order: if it is lower than the stored version, nothing changes. The version
    /// is kept after the deletion, so that an older `PUT` changes nothing either.
    #[serde(default, deserialize_with = "lenient::whole")]
    version: Option<i64>,
}

/// Refuses every query parameter. A `version` put in the query would otherwise be ignored, and the request applied
/// however old it is.
#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct NoQuery {}

/// Set a named grant
///
/// The grant is kept alongside the customer's other grants and purchases. The customer is created if need be.
#[utoipa::path(
    tag = "Customers",
    params(IdParameter, ("entitlement", example = "pro"), ("name", example = "stripe", pattern = "^[A-Za-z0-9_-]{1,64}$")),
    request_body = NamedGrantRequest,
    responses((status = OK, description = "The grant is stored, unless a later version was", body = Verdicts), GrantProblems),
    security(("bearer" = ["grant"])),
)]
#[put("/v1/customers/{id}/grants/{entitlement}/{name}")]
pub async fn set_named_grant(
    caller: ServiceCaller<Granter>,
    _: Query<NoQuery>,
    id: CustomerId,
    path: Path<(String, String, String)>,
    body: Body,
    parts: Data<Parts>,
    replier: Replier,
) -> Result<HttpResponse, Problem> {
    let (_, entitlement, name) = path.into_inner();
    let request: NamedGrantRequest = body.json()?;
    if request.until.is_none() && request.period_end.is_some() {
        return Err(Code::InvalidRequest.because(
            "until: expected a time, since there is a period_end. Without one, access has no end.",
        ));
    }
    let actor = Actor::new(&caller.name, Some(&request.reason))?;
    let period = GrantedPeriod {
        details: actor.grant(request.until, parts.customers.clock.now())?,
        period_end: request.period_end.and_then(Time::finite),
        will_renew: request.will_renew.unwrap_or(false),
    };
    let change = Change::Grant(Notice {
        entitlement,
        name: Some(name.parse()?),
        version: request.version,
        period: Some(period),
        origin: Origin::Live,
    });
    let rules = parts.catalogue.rules();
    let decisions = parts
        .customers
        .act_and_decide(&id, change, &actor, &rules)
        .await?;
    json(&replier.after_write(decisions, None, &id)?)
}

/// Delete a named grant
#[utoipa::path(
    tag = "Customers",
    params(IdParameter, ("entitlement", example = "pro"), ("name", example = "stripe", pattern = "^[A-Za-z0-9_-]{1,64}$")),
    request_body(content = Option<NamedGrantRemoval>),
    responses((status = NO_CONTENT, description = "The grant is removed, unless a later version was stored"), GrantProblems),
    security(("bearer" = ["grant"])),
)]
#[delete("/v1/customers/{id}/grants/{entitlement}/{name}")]
pub async fn remove_named_grant(
    caller: ServiceCaller<Granter>,
    _: Query<NoQuery>,
    id: CustomerId,
    path: Path<(String, String, String)>,
    body: Body,
    parts: Data<Parts>,
) -> Result<HttpResponse, Problem> {
    let (_, entitlement, name) = path.into_inner();
    let NamedGrantRemoval { reason, version } = body.json()?;
    let actor = Actor::new(&caller.name, reason.as_deref())?;
    let change = Change::Grant(Notice {
        entitlement,
        name: Some(name.parse()?),
        version,
        period: None,
        origin: Origin::Live,
    });
    parts.customers.act(&id, change, &actor).await?;
    Ok(HttpResponse::NoContent().finish())
}
