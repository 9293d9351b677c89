//! Problems as RFC 9457 replies.

use std::time::Duration;

use actix_web::http::{StatusCode, header};
use actix_web::{HttpResponse, ResponseError};
use serde::Serialize;

use crate::domain::problem::{Code, Problem, Reason};

pub const MEDIA_TYPE: &str = "application/problem+json";
const DEFAULT_RETRY_AFTER: Duration = Duration::from_secs(5);

/// Why there is no answer. It never means "not entitled".
#[derive(Serialize, utoipa::ToSchema)]
#[schema(as = Problem)]
pub struct ProblemBody<'a> {
    title: &'static str,
    status: u16,
    /// The cause, and what to do.
    detail: &'a str,
    code: Code,
    /// What the conflict is. Only on a `conflict` of a consume or a subscription action.
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schema(nullable = false)]
    reason: Option<Reason>,
    /// The request's id, which is also in the `X-Request-Id` header and on the request's log lines.
    request_id: &'a str,
}

impl<'a> ProblemBody<'a> {
    pub fn new(problem: &'a Problem, request_id: &'a str) -> Self {
        let Problem { code, detail, .. } = problem;
        let (status, title) = describe(*code);
        Self {
            title,
            status: status.as_u16(),
            detail,
            code: *code,
            reason: problem.reason,
            request_id,
        }
    }
}

/// The HTTP status and the title for a problem's code.
pub fn describe(code: Code) -> (StatusCode, &'static str) {
    use StatusCode as Http;
    match code {
        Code::InvalidRequest => (Http::BAD_REQUEST, "The request is not valid"),
        Code::Unauthenticated => (Http::UNAUTHORIZED, "No valid token was sent"),
        Code::Forbidden => (Http::FORBIDDEN, "The token does not allow this"),
        Code::UnknownEntitlement => (Http::NOT_FOUND, "No such entitlement"),
        Code::UnknownCustomer => (Http::NOT_FOUND, "No such customer"),
        Code::NotFound => (Http::NOT_FOUND, "Not found"),
        Code::MethodNotAllowed => (
            Http::METHOD_NOT_ALLOWED,
            "The route does not take this method",
        ),
        Code::Conflict => (
            Http::CONFLICT,
            "The request conflicts with another, or with the purchase",
        ),
        Code::CursorExpired => (Http::GONE, "The cursor is older than the retention"),
        Code::TooLarge => (Http::PAYLOAD_TOO_LARGE, "The body or a key is too large"),
        Code::HeadersTooLarge => (
            Http::REQUEST_HEADER_FIELDS_TOO_LARGE,
            "The headers are too large",
        ),
        Code::KeyEmpty => (Http::UNPROCESSABLE_ENTITY, "A key is empty"),
        Code::KeyMalformed => (Http::UNPROCESSABLE_ENTITY, "A key is not a Store ID key"),
        Code::KeyExpired => (Http::UNPROCESSABLE_ENTITY, "A key has expired"),
        Code::KeyWrongApp => (Http::UNPROCESSABLE_ENTITY, "A key was made for another app"),
        Code::KeyRejected => (Http::UNPROCESSABLE_ENTITY, "The Store rejected a key"),
        Code::KeyMissing => (Http::UNPROCESSABLE_ENTITY, "Another kind of key is needed"),
        Code::RateLimited => (
            Http::TOO_MANY_REQUESTS,
            "Too many requests from this address",
        ),
        Code::Internal => (Http::INTERNAL_SERVER_ERROR, "The service failed"),
        Code::StoreReplyInvalid => (Http::BAD_GATEWAY, "The Store's reply cannot be used"),
        Code::OutcomeUnknown => (
            Http::BAD_GATEWAY,
            "The change may or may not have been applied",
        ),
        Code::StoreUnavailable => (Http::SERVICE_UNAVAILABLE, "The Store is unavailable"),
        Code::DatabaseUnavailable => (Http::SERVICE_UNAVAILABLE, "The database is unavailable"),
        Code::SignInUnavailable => (
            Http::SERVICE_UNAVAILABLE,
            "The sign-in's keys cannot be fetched",
        ),
        Code::Draining => (Http::SERVICE_UNAVAILABLE, "This replica is shutting down"),
    }
}

/// Handlers return a bare [`Problem`]. The `observe` middleware, which has the request id, renders it.
impl ResponseError for Problem {
    fn status_code(&self) -> StatusCode {
        describe(self.code).0
    }
}

/// The problem behind a response, including those that actix makes itself.
pub fn behind<B>(response: &HttpResponse<B>) -> Option<Problem> {
    if let Some(problem) = response
        .error()
        .and_then(|error| error.as_error::<Problem>())
    {
        return Some(problem.clone());
    }
    let is_ours =
        response.error().is_none() && response.headers().contains_key(header::CONTENT_TYPE);
    match response.status() {
        status if is_ours || status.as_u16() < 400 => None,
        StatusCode::NOT_FOUND => {
            Some(Code::NotFound.because("There is no such route. GET /openapi.json lists them."))
        }
        StatusCode::METHOD_NOT_ALLOWED => {
            Some(Code::MethodNotAllowed.because("Use a method from the Allow header."))
        }
        status => {
            let cause = response
                .error()
                .map_or_else(|| status.to_string(), ToString::to_string);
            Some(if status.is_server_error() {
                Problem::internal(cause)
            } else {
                Code::InvalidRequest.because(cause)
            })
        }
    }
}

/// Builds the reply for a problem. `status` is passed in because the gate uses only 401 and 503, whatever the problem.
pub fn render(problem: &Problem, status: StatusCode, request_id: &str) -> HttpResponse {
    let mut response = HttpResponse::build(status);
    if matches!(
        status,
        StatusCode::TOO_MANY_REQUESTS | StatusCode::SERVICE_UNAVAILABLE
    ) {
        let seconds = problem
            .retry_after
            .unwrap_or(DEFAULT_RETRY_AFTER)
            .as_millis()
            .div_ceil(1000);
        response.insert_header((header::RETRY_AFTER, seconds.max(1).to_string()));
    }
    if status == StatusCode::UNAUTHORIZED {
        response.insert_header((header::WWW_AUTHENTICATE, "Bearer"));
    }
    response.content_type(MEDIA_TYPE).json(ProblemBody {
        status: status.as_u16(),
        ..ProblemBody::new(problem, request_id)
    })
}
