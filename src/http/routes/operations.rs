//! Probes and metrics. The probes depend on neither Microsoft nor the database: an outage of theirs must not empty
//! the load balancer.

use actix_web::web::{Data, Json};
use actix_web::{HttpResponse, get};
use serde::Serialize;
use utoipa::ToSchema;

use super::problems::{ProbeProblems, ServiceProblems};
use crate::domain::problem::Problem;
use crate::http::Parts;
use crate::http::access::{Monitor, ServiceCaller};
use crate::http::lifecycle::draining;

#[derive(Serialize, ToSchema)]
struct Health {
    #[schema(example = "ok")]
    status: &'static str,
}

/// Whether the process is alive
#[utoipa::path(tag = "Operations", responses((status = OK, description = "Alive", body = Health)))]
#[get("/healthz")]
pub async fn alive() -> Json<Health> {
    Json(Health { status: "ok" })
}

/// Whether this replica takes traffic
#[utoipa::path(tag = "Operations", responses((status = OK, description = "Ready", body = Health), ProbeProblems))]
#[get("/readyz")]
pub async fn ready(parts: Data<Parts>) -> Result<Json<Health>, Problem> {
    if parts.lifecycle.is_draining() {
        Err(draining())
    } else {
        Ok(Json(Health { status: "ok" }))
    }
}

/// Prometheus metrics
#[utoipa::path(
    tag = "Operations",
    responses(
        (status = OK, description = "OpenMetrics text"),
        ServiceProblems,
    ),
    security(("bearer" = ["metrics"])),
)]
#[get("/metrics")]
pub async fn metrics(
    _: ServiceCaller<Monitor>,
    parts: Data<Parts>,
) -> Result<HttpResponse, Problem> {
    parts
        .metrics
        .cache_bytes
        .set(parts.checker.cached_bytes().try_into().unwrap_or(i64::MAX));
    let text = parts.metrics.render().map_err(Problem::internal)?;
    Ok(HttpResponse::Ok()
        .content_type("application/openmetrics-text; version=1.0.0; charset=utf-8")
        .body(text))
}
