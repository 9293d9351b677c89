//! What happens around every request: its id, its problem reply, its metrics and its log line.

use std::time::Instant;

use actix_web::body::{BoxBody, MessageBody};
use actix_web::dev::{ServiceRequest, ServiceResponse};
use actix_web::http::header::{self, HeaderName, HeaderValue};
use actix_web::http::{ConnectionType, Method, StatusCode};
use actix_web::middleware::Next;
use actix_web::web::Data;

use super::Parts;
use super::connections::Connection;
use super::lifecycle::draining;
use super::problem;
use crate::domain::problem::{Code, Problem};
use crate::telemetry::logging;
use crate::telemetry::metrics::Answered;

pub const REQUEST_ID: HeaderName = HeaderName::from_static("x-request-id");
/// Of the address and the headers together. A sign-in's token and cookies seldom come to a quarter of it.
const LONGEST_HEAD: usize = 32 * 1024;

pub async fn observe(
    parts: Data<Parts>,
    mut request: ServiceRequest,
    next: Next<impl MessageBody + 'static>,
) -> actix_web::Result<ServiceResponse<BoxBody>> {
    // Some balancers probe with HEAD. The server has seen the method, and leaves the body out.
    if request.method() == Method::HEAD {
        request.head_mut().method = Method::GET;
    }
    // The server closes a connection that has asked for an upgrade, as Java's client does, so the reply says so.
    let asked_for_upgrade = request.head().upgrade();
    let id_header = request_id(&request);
    let id = id_header.to_str().unwrap_or_default();
    let connection = Connection::of(request.request())?;
    let answering = answer(&parts, id, request, next);
    let answering = logging::for_request(id, answering);
    let mut response = connection.while_busy(answering).await?;
    let had_too_long_a_head = response.status() == StatusCode::REQUEST_HEADER_FIELDS_TOO_LARGE;
    if asked_for_upgrade || had_too_long_a_head || parts.lifecycle.is_draining() {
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
    id: &str,
    request: ServiceRequest,
    next: Next<impl MessageBody + 'static>,
) -> actix_web::Result<ServiceResponse<BoxBody>> {
    let started = Instant::now();
    let in_flight = parts.lifecycle.admit();
    let mut response = if head_length(&request) > LONGEST_HEAD {
        let detail =
            "The address and the headers are over 32 KiB. Send fewer cookies, or a smaller token.";
        request.error_response(Code::HeadersTooLarge.because(detail))
    } else if in_flight.is_some() || request.path() == "/healthz" {
        next.call(request).await?.map_into_boxed_body()
    } else {
        request.error_response(draining())
    };
    let problem = problem::behind(response.response());
    if let Some(problem) = &problem {
        let mut rendered = problem::render(problem, id);
        for (name, value) in response
            .headers()
            .iter()
            .filter(|(name, _)| *name != header::CONTENT_TYPE)
        {
            rendered.headers_mut().append(name.clone(), value.clone());
        }
        response = response.into_response(rendered);
    }
    record(parts, &response, problem.as_ref(), started);
    Ok(response)
}

fn head_length(request: &ServiceRequest) -> usize {
    let headers = request.headers().iter();
    let headers = headers.map(|(name, value)| name.as_str().len() + value.len());
    request.path().len() + request.query_string().len() + headers.sum::<usize>()
}

/// The balancer's id if it looks like one, so that logs can be joined. Otherwise a new one.
fn request_id(request: &ServiceRequest) -> HeaderValue {
    let is_plain = |id: &&HeaderValue| {
        (1..=64).contains(&id.len())
            && id
                .as_bytes()
                .iter()
                .all(|byte| byte.is_ascii_alphanumeric() || b"-_".contains(byte))
    };
    request
        .headers()
        .get(REQUEST_ID)
        .filter(is_plain)
        .cloned()
        .unwrap_or_else(|| {
            let random = uuid::Uuid::from_u128(fastrand::u128(..)).simple();
            HeaderValue::from_str(random.encode_lower(&mut [0; 32]))
                .unwrap_or(HeaderValue::from_static("-"))
        })
}

/// By the route's pattern, never the path: that holds customer ids, and whatever else a caller put there.
fn record(
    Parts {
        metrics, launches, ..
    }: &Parts,
    response: &ServiceResponse,
    problem: Option<&Problem>,
    started: Instant,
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
    let elapsed = started.elapsed();
    let ms = elapsed.as_millis() as u64;
    match problem {
        Some(Problem { code, detail, .. }) if status >= 500 => {
            tracing::warn!(
                route,
                status,
                ms,
                code = code.name(),
                detail = &**detail,
                "request failed"
            );
        }
        Some(problem) => tracing::info!(
            route,
            status,
            ms,
            code = problem.code.name(),
            "request refused"
        ),
        None => tracing::debug!(route, status, ms, "request answered"),
    }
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
