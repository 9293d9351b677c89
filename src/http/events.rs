//! The feed of events, and the deliveries of them that have failed.

use actix_web::web::{Data, Path};
use actix_web::{HttpResponse, get, post};
use serde::{Deserialize, Serialize};
use smol_str::SmolStr;
use utoipa::{IntoParams, ToSchema};

use super::auth::{Admin, Read, Staff};
use super::extract::{Body, Query};
use super::openapi::{DeliveryProblems, FeedProblems};
use super::verdicts::json;
use crate::checker::Checker;
use crate::customers::{Cursor, Customers, Feed};
use crate::problem::{Code, Problem};
use crate::storage::{Database, FailedDelivery};
use crate::text;

pub struct WebhookNames(pub Vec<SmolStr>);

impl WebhookNames {
    fn require(&self, name: &str) -> Result<(), Problem> {
        let unknown = || {
            Code::NotFound.because("No webhook has this name. Use that of a [webhooks.NAME] table.")
        };
        self.0
            .iter()
            .find(|known| *known == name)
            .map(drop)
            .ok_or_else(unknown)
    }
}

#[derive(Deserialize, IntoParams)]
#[serde(deny_unknown_fields)]
#[into_params(parameter_in = Query)]
pub struct Paging {
    /// The `next` of the last reply. Without it, from the start.
    #[param(pattern = "^[0-9]*$")]
    after: Option<String>,
    #[param(minimum = 1, maximum = 1000, default = 100)]
    limit: Option<i64>,
}

impl Paging {
    fn parse(&self) -> Result<(Option<Cursor>, u16), Problem> {
        let limit = self
            .limit
            .unwrap_or(100)
            .try_into()
            .ok()
            .filter(|limit| (1..=1000).contains(limit));
        let after = self
            .after
            .as_deref()
            .filter(|after| !after.is_empty())
            .map(str::parse)
            .transpose()?;
        Ok((
            after,
            limit.ok_or_else(|| Code::InvalidRequest.because("limit: expected 1 to 1000."))?,
        ))
    }
}

/// Read the feed of events
#[utoipa::path(
    tag = "Events",
    params(Paging),
    responses((status = OK, description = "The events after the cursor", body = Feed), FeedProblems),
    security(("bearer" = ["read"])),
)]
#[get("/v1/events")]
pub async fn feed(
    _: Staff<Read>,
    paging: Query<Paging>,
    customers: Data<Customers>,
) -> Result<HttpResponse, Problem> {
    let (after, limit) = paging.0.parse()?;
    json(&customers.feed(after, limit).await?)
}

#[derive(Serialize, ToSchema)]
struct Failures {
    /// Oldest first.
    deliveries: Vec<FailedDelivery>,
    /// Pass it as `after` for more.
    next: String,
}

/// List a webhook's failed deliveries
#[utoipa::path(
    tag = "Events",
    params(("webhook", example = "billing"), Paging),
    responses((status = OK, description = "Those whose last attempt failed", body = Failures), DeliveryProblems),
    security(("bearer" = ["admin"])),
)]
#[get("/v1/webhooks/{webhook}/failures")]
pub async fn failures(
    _: Staff<Admin>,
    webhook: Path<String>,
    paging: Query<Paging>,
    names: Data<WebhookNames>,
    database: Data<Database>,
) -> Result<HttpResponse, Problem> {
    names.require(&webhook)?;
    let (after, limit) = paging.0.parse()?;
    let after = after.map_or(0, |cursor| cursor.0);
    let deliveries = database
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
    /// Without it, all that have failed, up to 10,000 a request.
    event_id: Option<String>,
}

#[derive(Serialize, ToSchema)]
struct Resent {
    /// How many are due again.
    resent: u64,
}

/// Send failed deliveries again
#[utoipa::path(
    tag = "Events",
    params(("webhook", example = "billing")),
    request_body(content = Option<ResendRequest>),
    responses((status = OK, description = "They start over, with all their retries", body = Resent), DeliveryProblems),
    security(("bearer" = ["admin"])),
)]
#[post("/v1/webhooks/{webhook}/resend")]
pub async fn resend(
    staff: Staff<Admin>,
    webhook: Path<String>,
    body: Body,
    names: Data<WebhookNames>,
    database: Data<Database>,
    checker: Data<Checker>,
) -> Result<HttpResponse, Problem> {
    names.require(&webhook)?;
    let event_id = body
        .json::<ResendRequest>()?
        .event_id
        .map(|id| text::excerpt(&id, 64));
    let resent = database
        .write()
        .await?
        .resend_deliveries(&webhook, event_id.as_deref(), checker.clock.now())
        .await?;
    tracing::info!(
        service = &*staff.name,
        webhook = &**webhook,
        resent,
        "failed deliveries were started over"
    );
    json(&Resent { resent })
}
