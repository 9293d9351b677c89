//! What happens around every request: its id, its problem reply, its metrics and its log line.

use std::sync::Arc;
use std::time::{Duration, Instant};

use actix_web::body::{BoxBody, MessageBody};
use actix_web::dev::{ServiceRequest, ServiceResponse};
use actix_web::http::header::{self, HeaderName, HeaderValue};
use actix_web::http::{ConnectionType, Method};
use actix_web::middleware::Next;
use actix_web::web::Data;

use super::Parts;
use super::connections::Connection;
use super::correlation::{REQUEST_ID, request_id, trace_id};
use super::lifecycle::draining;
use super::problem;
use super::routes::gate;
use crate::domain::problem::{Code, Problem};
use crate::telemetry::metrics::Answered;
use crate::telemetry::request::{Backend, Notes, Request, Stopwatch, waiting_for, within};

const SERVER_TIMING: HeaderName = HeaderName::from_static("server-timing");
/// An answer that takes this long is logged.
const SLOW: Duration = Duration::from_secs(1);
/// The most bytes of URL and headers together. A sign-in's token and cookies seldom come to a quarter of this.
const LONGEST_HEAD: usize = 32 * 1024;

pub async fn observe(
    parts: Data<Parts>,
    mut request: ServiceRequest,
    next: Next<impl MessageBody + 'static>,
) -> actix_web::Result<ServiceResponse<BoxBody>> {
    // Some load balancers probe with HEAD. It is routed as GET, and the server still leaves the body out. The gate
    // treats every method as GET, so that not even a CORS preflight gets a 200 from it unchecked.
    if request.method() == Method::HEAD || is_for_the_gate(&request) {
        request.head_mut().method = Method::GET;
    }
    // The server closes a connection that has asked for an upgrade, as Java's client does, so the reply says so.
    let asked_for_upgrade = request.head().upgrade();
    let id_header = request_id(request.headers());
    let id = id_header.to_str().unwrap_or_default();
    let about = Request::new(id, trace_id(request.headers()));
    let connection = Connection::of(request.request())?;
    let answering = answer(&parts, &about, request, next);
    let answering = within(Some(Arc::clone(&about)), answering);
    let mut response = connection.while_busy(answering).await?;
    if asked_for_upgrade || parts.lifecycle.is_draining() {
        response
            .response_mut()
            .head_mut()
            .set_connection_type(ConnectionType::Close);
    }
    response
        .headers_mut()
        .insert(header::CACHE_CONTROL, HeaderValue::from_static("no-store"));
    response.headers_mut().insert(REQUEST_ID, id_header);
    Ok(response)
}

async fn answer(
    parts: &Parts,
    about: &Request,
    request: ServiceRequest,
    next: Next<impl MessageBody + 'static>,
) -> actix_web::Result<ServiceResponse<BoxBody>> {
    let started = Instant::now();
    let in_flight = parts.lifecycle.admit();
    let mut response = if head_length(&request) > LONGEST_HEAD {
        let detail =
            "The address and the headers are over 32 KiB. Send fewer cookies, or a smaller token.";
        refuse(request, Code::HeadersTooLarge.because(detail))
    } else if in_flight.is_some() && may_need_the_database(&request) {
        if !parts.activity.is_current() {
            let _waiting = waiting_for(Backend::Database);
            Box::pin(parts.activity.until_current()).await;
        }
        let response = next.call(request).await?;
        parts.activity.note_use();
        response.map_into_boxed_body()
    } else if in_flight.is_some() || request.path() == "/healthz" {
        next.call(request).await?.map_into_boxed_body()
    } else {
        refuse(request, draining())
    };
    let problem = problem::behind(response.response());
    if let Some(problem) = &problem {
        let mut rendered = problem::render(problem, response.status(), &about.id);
        if problem.code == Code::HeadersTooLarge {
            rendered
                .head_mut()
                .set_connection_type(ConnectionType::Close);
        }
        for (name, value) in response
            .headers()
            .iter()
            .filter(|(name, _)| *name != header::CONTENT_TYPE)
        {
            rendered.headers_mut().append(name.clone(), value.clone());
        }
        response = response.into_response(rendered);
    }
    let notes = about.notes();
    if notes.is_from_a_service {
        response
            .headers_mut()
            .insert(SERVER_TIMING, server_timing(&notes));
    }
    record(
        parts,
        &response,
        problem.as_ref(),
        &notes,
        started.elapsed(),
    );
    Ok(response)
}

/// Whether the request should wake a resting replica. Probes, metrics and strangers' guesses at paths do not.
fn may_need_the_database(request: &ServiceRequest) -> bool {
    let path = request.match_info().as_str();
    ["/v1/", "/console", "/.well-known/jwks"]
        .iter()
        .any(|it| path.starts_with(it))
}

fn is_for_the_gate(request: &ServiceRequest) -> bool {
    request.match_info().as_str().starts_with(gate::PREFIX)
}

fn refuse(request: ServiceRequest, problem: Problem) -> ServiceResponse {
    if is_for_the_gate(&request) {
        ServiceResponse::new(request.into_parts().0, gate::refusal(problem, false))
    } else {
        request.error_response(problem)
    }
}

fn server_timing(notes: &Notes) -> HeaderValue {
    const NO_WAIT: HeaderValue = HeaderValue::from_static("store;dur=0, database;dur=0");
    let (store, database) = (notes.store.elapsed(), notes.database.elapsed());
    if store.is_zero() && database.is_zero() {
        return NO_WAIT;
    }
    let [store, database] = [store, database].map(|wait| wait.as_secs_f64() * 1000.0);
    HeaderValue::try_from(format!("store;dur={store:.1}, database;dur={database:.1}"))
        .unwrap_or(NO_WAIT)
}

fn head_length(request: &ServiceRequest) -> usize {
    let headers = request.headers().iter();
    let headers = headers.map(|(name, value)| name.as_str().len() + value.len());
    request.path().len() + request.query_string().len() + headers.sum::<usize>()
}

/// Counts and logs a finished request by its route's pattern. The path is never used, since it holds customer ids and
/// whatever else a caller put there.
fn record(
    Parts {
        metrics, launches, ..
    }: &Parts,
    response: &ServiceResponse,
    problem: Option<&Problem>,
    notes: &Notes,
    elapsed: Duration,
) {
    let route = response
        .request()
        .match_pattern()
        .unwrap_or_else(|| "unknown".into());
    launches.note(
        response.request().method(),
        &route,
        problem.map(|it| it.code),
    );
    let status = response.status().as_u16();
    log(&route, status, problem, notes, elapsed);
    let labels = [("route", route)];
    metrics
        .request_seconds
        .get_or_create(&labels)
        .observe(elapsed.as_secs_f64());
    let [(_, route)] = labels;
    metrics
        .requests
        .get_or_create(&Answered { route, status })
        .inc();
}

fn log(route: &str, status: u16, problem: Option<&Problem>, notes: &Notes, elapsed: Duration) {
    let ms = elapsed.as_millis() as u64;
    let in_ms = |wait: Stopwatch| wait.elapsed().as_millis() as u64;
    let (store_ms, database_ms) = (in_ms(notes.store), in_ms(notes.database));
    let (code, detail) = problem.map(|it| (it.code.name(), &*it.detail)).unzip();
    let stale = notes.has_stale_yes;
    match problem {
        Some(_) if status >= 500 => {
            tracing::warn!(
                route,
                status,
                ms,
                store_ms,
                database_ms,
                code,
                detail,
                "request failed"
            );
        }
        Some(_) => tracing::info!(route, status, ms, code, detail, "request refused"),
        None if stale || elapsed >= SLOW => {
            tracing::info!(
                route,
                status,
                ms,
                store_ms,
                database_ms,
                stale,
                "slow or stale answer"
            );
        }
        None => tracing::debug!(route, status, ms, "request answered"),
    }
}
