//! Merging two customer ids that belong to one person.

use actix_web::web::Data;
use actix_web::{HttpResponse, post};
use serde::Deserialize;
use utoipa::ToSchema;

use super::problems::MergeProblems;
use crate::checker::{CheckOptions, Reload};
use crate::customers::{Actor, CustomerId};
use crate::domain::problem::{Code, Problem};
use crate::http::Parts;
use crate::http::access::{IdParameter, ServiceCaller, Write};
use crate::http::extract::Body;
use crate::http::reply::{Replier, Verdicts, json};

#[derive(Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
struct MergeRequest {
    /// The id to merge into this customer, which then stands for them too. If it is a guest's id, only the grants move.
    #[schema(min_length = 1, max_length = 256, example = "anonymous-7")]
    from: String,
    #[schema(min_length = 1, max_length = 1000, example = "Signed in")]
    reason: String,
}

/// Merge another id into this one
///
/// The other id's accounts, claims, grants, consumes, refunds and history move to this customer. It is safe to repeat.
#[utoipa::path(
    tag = "Customers",
    params(IdParameter),
    request_body = MergeRequest,
    responses((status = OK, description = "The two ids are one customer", body = Verdicts), MergeProblems),
    security(("bearer" = ["write"])),
)]
#[post("/v1/customers/{id}/merge")]
pub async fn merge(
    caller: ServiceCaller<Write>,
    id: CustomerId,
    body: Body,
    parts: Data<Parts>,
    replier: Replier,
) -> Result<HttpResponse, Problem> {
    let request: MergeRequest = body.json()?;
    let from = request.from.parse().map_err(|_| {
        Code::InvalidRequest
            .because("from: expected an id of 1 to 256 bytes, without control characters.")
    })?;
    let actor = Actor::new(&caller.name, Some(&request.reason))?;
    actor.required_reason()?;
    let customer = parts.customers.merge(&id, &from, &actor).await?;
    let rules = parts.catalogue.rules();
    let options = CheckOptions::new(&rules, Reload::WhenOld);
    let decisions = parts.customers.decide_after_write(customer, options).await;
    json(&replier.after_write(decisions, None, &id)?)
}
