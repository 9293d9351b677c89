//! The webhooks, and their deliveries that have failed.

use actix_web::web::{Data, Path};
use actix_web::{HttpResponse, get, post};
use serde::{Deserialize, Serialize};
use smol_str::SmolStr;
use utoipa::ToSchema;

use super::paging::Paging;
use super::problems::{DeliveryProblems, ListProblems};
use crate::clock::Clock;
use crate::customers::Actor;
use crate::domain::problem::{Code, Problem};
use crate::domain::time::Time;
use crate::http::access::{Admin, ServiceCaller, Support};
use crate::http::extract::{Body, Query};
use crate::http::reply::json;
use crate::storage::{ActionName, ActionOutcome, Database, DeliveryCounts, FailedDelivery};
use crate::text;

pub struct WebhookNames(pub Vec<SmolStr>);

impl WebhookNames {
    pub async fn health(&self, database: &Database) -> Result<Vec<WebhookHealth>, Problem> {
        let mut connection = database.read().await?;
        let mut all = Vec::new();
        for name in &self.0 {
            let counts = connection.delivery_counts(name).await?;
            all.push(WebhookHealth {
                name: name.to_string(),
                stopped: connection.webhook_state(name).await?.is_stopped,
                counts,
            });
        }
        Ok(all)
    }

    /// Starts one failed delivery over, or up to 10,000. Says how many.
    pub async fn resend(
        &self,
        database: &Database,
        name: &str,
        event_id: Option<&str>,
        actor: &Actor,
        now: Time,
    ) -> Result<u64, Problem> {
        self.require(name)?;
        let event_id = event_id.map(|id| text::excerpt(id, 64));
        let mut connection = database.begin().await?;
        let resent = connection
            .resend_deliveries(name, event_id.as_deref(), now)
            .await?;
        let starts_it = event_id.is_none() && connection.webhook_state(name).await?.is_stopped;
        if resent > 0 || starts_it {
            connection.start_webhook(name).await?;
            let detail = match &event_id {
                Some(event_id) => format!("{resent} to {name}: {event_id}"),
                None => format!("{resent} to {name}"),
            };
            let action = actor.action(ActionName::Resend, detail, ActionOutcome::Done, now);
            connection.add_action_once("", &action).await?;
        }
        connection.commit().await?;
        Ok(resent)
    }

    pub fn require(&self, name: &str) -> Result<(), Problem> {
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

#[derive(Serialize, ToSchema)]
pub struct WebhookHealth {
    pub name: String,
    /// Its receiver has answered 410, so nothing is sent until a resend.
    pub stopped: bool,
    #[serde(flatten)]
    pub counts: DeliveryCounts,
}

#[derive(Serialize, ToSchema)]
struct Webhooks {
    webhooks: Vec<WebhookHealth>,
}

/// List the webhooks
#[utoipa::path(
    tag = "Events",
    responses((status = OK, description = "Each with its pending and failing deliveries", body = Webhooks), ListProblems),
    security(("bearer" = ["support"])),
)]
#[get("/v1/webhooks")]
pub async fn list_webhooks(
    _: ServiceCaller<Support>,
    names: Data<WebhookNames>,
    database: Data<Database>,
) -> Result<HttpResponse, Problem> {
    json(&Webhooks {
        webhooks: names.health(&database).await?,
    })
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
    security(("bearer" = ["support"])),
)]
#[get("/v1/webhooks/{webhook}/failures")]
pub async fn failures(
    _: ServiceCaller<Support>,
    webhook: Path<String>,
    paging: Query<Paging>,
    names: Data<WebhookNames>,
    database: Data<Database>,
) -> Result<HttpResponse, Problem> {
    names.require(&webhook)?;
    let after = paging.0.after()?.map_or(0, |cursor| cursor.number);
    let limit = paging.0.limit()?;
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
    caller: ServiceCaller<Admin>,
    webhook: Path<String>,
    body: Body,
    names: Data<WebhookNames>,
    database: Data<Database>,
    clock: Data<Clock>,
) -> Result<HttpResponse, Problem> {
    let ResendRequest { event_id } = body.json()?;
    let actor = Actor::new(&caller.name, None)?;
    let resent = names
        .resend(
            &database,
            &webhook,
            event_id.as_deref(),
            &actor,
            clock.now(),
        )
        .await?;
    json(&Resent { resent })
}
