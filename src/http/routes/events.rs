//! The feed of events.

use actix_web::web::Data;
use actix_web::{HttpResponse, get};

use super::paging::Paging;
use super::problems::FeedProblems;
use crate::domain::problem::Problem;
use crate::feed::{Feed, read_feed};
use crate::http::Parts;
use crate::http::access::{Read, ServiceCaller};
use crate::http::extract::Query;
use crate::http::reply::json;

/// Read the feed of events
#[utoipa::path(
    tag = "Events",
    params(Paging),
    responses((status = OK, description = "The events after the cursor", body = Feed), FeedProblems),
    security(("bearer" = ["read"])),
)]
#[get("/v1/events")]
pub async fn feed(
    _: ServiceCaller<Read>,
    paging: Query<Paging>,
    parts: Data<Parts>,
) -> Result<HttpResponse, Problem> {
    json(&read_feed(&parts.database, paging.0.after()?, paging.0.limit()?).await?)
}
