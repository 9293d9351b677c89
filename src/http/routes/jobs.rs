//! Runs the background work that is due, for a host that runs the process only during requests.

use std::time::Duration;

use actix_web::web::Data;
use actix_web::{HttpResponse, post};
use serde::Deserialize;
use utoipa::IntoParams;

use super::problems::JobsProblems;
use crate::domain::problem::{Code, Problem};
use crate::http::access::{Cron, ServiceCaller};
use crate::http::extract::Query;
use crate::http::reply::json;
use crate::http::{Parts, lenient};
use crate::jobs::Report;

#[derive(Deserialize, IntoParams)]
#[serde(deny_unknown_fields)]
#[into_params(parameter_in = Query)]
pub struct RunQuery {
    /// The time limit, in seconds. The default is 25, since many cron services give up after 30 s.
    #[serde(default, deserialize_with = "lenient::whole")]
    #[param(minimum = 1, maximum = 280)]
    seconds: Option<u32>,
}

/// Run the background work that is due
///
/// That work is key renewals, re-checks, webhook deliveries, consumes, refunds and retention. Two calls at once are
/// safe.
#[utoipa::path(
    tag = "Operations",
    params(RunQuery),
    responses((status = OK, description = "Nothing more is due, or the time is up", body = Report), JobsProblems),
    security(("bearer" = ["jobs"])),
)]
#[post("/v1/jobs/run")]
pub async fn run_jobs(
    _: ServiceCaller<Cron>,
    query: Query<RunQuery>,
    parts: Data<Parts>,
) -> Result<HttpResponse, Problem> {
    let seconds = query.0.seconds.unwrap_or(25);
    if !(1..=280).contains(&seconds) {
        return Err(Code::InvalidRequest.because("seconds: expected from 1 to 280."));
    }
    json(
        &parts
            .due_work
            .run(Duration::from_secs(seconds.into()))
            .await?,
    )
}
