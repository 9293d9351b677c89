//! The webhooks, and their deliveries that have failed.

use actix_web::web::{Data, Path};
use actix_web::{HttpResponse, get, post};
use serde::{Deserialize, Serialize};
use utoipa::ToSchema;

use super::paging::Paging;
use super::problems::{DeliveryProblems, ListProblems};
use crate::customers::Actor;
use crate::domain::problem::Problem;
use crate::http::Parts;
use crate::http::WebhookHealth;
use crate::http::access::{Admin, ServiceCaller, Support};
use crate::http::extract::{Body, Query};
use crate::http::reply::json;
use crate::storage::FailedDelivery;

#[derive(Serialize, ToSchema)]
struct Webhooks {
    webhooks: Vec<WebhookHealth>,
}

/// List the webhooks
#[utoipa::path(
    tag = "Events",
    responses((status = OK, description = "Each webhook, with its pending and failing deliveries", body = Webhooks), ListProblems),
    security(("bearer" = ["support"])),
)]
#[get("/v1/webhooks")]
pub async fn list_webhooks(
    _: ServiceCaller<Support>,
    parts: Data<Parts>,
) -> Result<HttpResponse, Problem> {
    json(&Webhooks {
        webhooks: parts.webhooks.health(&parts.database).await?,
    })
}

#[derive(Serialize, ToSchema)]
struct Failures {
    /// The failed deliveries, oldest first.
    deliveries: Vec<FailedDelivery>,
    /// The cursor to pass as `after` for the next page.
    next: String,
}

/// List a webhook's failed deliveries
#[utoipa::path(
    tag = "Events",
    params(("webhook", example = "billing"), Paging),
    responses((status = OK, description = "The deliveries whose last attempt failed", body = Failures), DeliveryProblems),
    security(("bearer" = ["support"])),
)]
#[get("/v1/webhooks/{webhook}/failures")]
pub async fn failures(
    _: ServiceCaller<Support>,
    webhook: Path<String>,
    paging: Query<Paging>,
    parts: Data<Parts>,
) -> Result<HttpResponse, Problem> {
    parts.webhooks.require(&webhook)?;
    let after = paging.0.after()?.map_or(0, |cursor| cursor.number);
    let limit = paging.0.limit()?;
    let deliveries = parts
        .database
        .read()
        .await?
        .failed_deliveries(&webhook, after, limit)
        .await?;
    json(&Failures {
        next: deliveries
            .last()
            .map_or(after, |last| last.version)
            .to_string(),
        deliveries,
    })
}

#[derive(Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
struct ResendRequest {
    /// The event to send again. Without it, all failed deliveries are sent again, up to 10,000 per request.
    event_id: Option<String>,
}

#[derive(Serialize, ToSchema)]
struct Resent {
    /// How many deliveries were queued to be sent again.
    resent: u64,
}

/// Send failed deliveries again
#[utoipa::path(
    tag = "Events",
    params(("webhook", example = "billing")),
    request_body(content = Option<ResendRequest>),
    responses((status = OK, description = "The deliveries start over, with all their retries", body = Resent), DeliveryProblems),
    security(("bearer" = ["admin"])),
)]
#[post("/v1/webhooks/{webhook}/resend")]
pub async fn resend(
    caller: ServiceCaller<Admin>,
    webhook: Path<String>,
    body: Body,
    parts: Data<Parts>,
) -> Result<HttpResponse, Problem> {
    let ResendRequest { event_id } = body.json()?;
    let actor = Actor::new(&caller.name, None)?;
    let resent = parts
        .webhooks
        .resend(
            &parts.database,
            &webhook,
            event_id.as_deref(),
            &actor,
            parts.clock.now(),
        )
        .await?;
    json(&Resent { resent })
}
