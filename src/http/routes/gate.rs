//! The gate's route. It answers in its status and headers, as proxies expect of a forward-auth endpoint.

use actix_web::http::StatusCode;
use actix_web::http::header::{CONTENT_TYPE, HeaderName, HeaderValue};
use actix_web::web::{self, Data};
use actix_web::{HttpRequest, HttpResponse, Resource, get};
use percent_encoding::{AsciiSet, NON_ALPHANUMERIC, utf8_percent_encode};

use crate::domain::problem::{Code, Problem};
use crate::domain::time::Time;
use crate::gate::{Admission, Wanted};
use crate::http::Parts;
use crate::http::access::{Bearer, Budget, PublicCaller};
use crate::http::problem::ProblemBody;
use crate::http::reply::count_verdict;

pub const PREFIX: &str = "/v1/gate/";

const KEYS: HeaderName = HeaderName::from_static("entitled-keys");
const CUSTOMER: HeaderName = HeaderName::from_static("entitled-customer");
const STATUS: HeaderName = HeaderName::from_static("entitled-status");
const UNTIL: HeaderName = HeaderName::from_static("entitled-until");
const PERIOD_END: HeaderName = HeaderName::from_static("entitled-period-end");
const EMPTY: HeaderValue = HeaderValue::from_static("");
const RESERVED: &AsciiSet = &NON_ALPHANUMERIC
    .remove(b'-')
    .remove(b'.')
    .remove(b'_')
    .remove(b'~');

/// Let a request pass, or not
///
/// A proxy or a backend calls this for each request that it receives. It takes any method and any path below this one,
/// reads no body, and ignores the query. The bearer token is a player's JWT or a signed verdict. Every reply has all
/// four `Entitled-` headers, which are empty where there is no value.
#[utoipa::path(
    tag = "The gate",
    params(
        ("entitlement" = String, Path, example = "pro"),
        ("Entitled-Keys" = Option<String>, Header, nullable = false, description = "Store ID keys with a comma between them, in place of a token"),
    ),
    responses(
        (status = OK, description = "Yes", headers(
            ("Entitled-Customer" = String, description = "The customer's or guest's id, percent-encoded"),
            ("Entitled-Status" = String, description = "The verdict's status"),
            ("Entitled-Until" = String, description = "The verdict's entitled_until"),
            ("Entitled-Period-End" = String, description = "The verdict's period_end"),
        )),
        (status = FORBIDDEN, description = "No", body = String, content_type = "text/plain"),
        (status = UNAUTHORIZED, description = "The credential is missing or bad", body = ProblemBody, content_type = "application/problem+json"),
        (status = SERVICE_UNAVAILABLE, description = "Undecided, whatever the cause", body = ProblemBody, content_type = "application/problem+json"),
    ),
    security((), ("bearer" = [])),
)]
#[get("/v1/gate/{entitlement}")]
pub async fn gate(request: HttpRequest, parts: Data<Parts>) -> HttpResponse {
    answer(request, parts).await
}

/// Routes every path below the gate's to it, since some proxies append the path that their client asked for. An empty
/// entitlement name matches too, and is treated like a misspelt one.
pub fn paths_below() -> Resource {
    web::resource("/v1/gate/{entitlement:[^/]*}{rest:.*}").to(answer)
}

async fn answer(request: HttpRequest, parts: Data<Parts>) -> HttpResponse {
    let keys = keys_in(&request);
    match decide(&request, &keys, &parts).await {
        Ok(admission) => {
            if let Some(status) = admission.status {
                count_verdict(&parts.metrics, status, admission.is_stale);
            }
            reply(&admission)
        }
        Err(problem) => refusal(problem, !keys.is_empty()),
    }
}

/// The keys in the `Entitled-Keys` headers. A header that is not UTF-8 becomes a key that fails the local check.
fn keys_in(request: &HttpRequest) -> Vec<&str> {
    let headers = request.headers().get_all(KEYS).filter(|it| !it.is_empty());
    let lists = headers.map(|header| str::from_utf8(header.as_bytes()).unwrap_or("?"));
    lists.flat_map(|list| list.split(',')).collect()
}

async fn decide(request: &HttpRequest, keys: &[&str], parts: &Parts) -> Result<Admission, Problem> {
    let rules = parts.catalogue.rules();
    let name = request.match_info().get("entitlement").unwrap_or_default();
    let wanted = Wanted {
        rules: &rules,
        entitlement: rules.require(name)?,
    };
    // Keys come first: a token sent with them may be one that only the studio's own API understands.
    if !keys.is_empty() {
        let client = PublicCaller::of(request).await?;
        let for_store = || client.charge(Budget::UncachedCheck);
        let for_database = || client.charge_for_read(None);
        return parts
            .gate
            .for_keys(keys, wanted, &for_store, &for_database)
            .await;
    }
    match parts.authenticator.bearer(request).await? {
        Bearer::Player(player) => parts.gate.for_player(&player.id, wanted).await,
        Bearer::Verdict(signed) => parts.gate.for_signed_verdict(&signed, wanted).await,
    }
}

fn reply(admission: &Admission) -> HttpResponse {
    let mut response = if admission.may_pass {
        HttpResponse::new(StatusCode::OK)
    } else {
        // Most proxies show this body to their client.
        let mut response = HttpResponse::Forbidden();
        response.insert_header((CONTENT_TYPE, HeaderValue::from_static("text/plain")));
        response.body("Not entitled.\n")
    };
    add_headers(&mut response, admission);
    response
}

/// Proxies know what to do with only a few statuses, so every problem is a 401 or a 503.
pub fn refusal(problem: Problem, has_keys: bool) -> HttpResponse {
    let is_about_the_credential = match problem.code {
        Code::Unauthenticated | Code::Forbidden | Code::HeadersTooLarge => true,
        // These blame the caller only if it sent keys. A fault in stored keys does not make a token bad.
        Code::InvalidRequest
        | Code::TooLarge
        | Code::KeyEmpty
        | Code::KeyMalformed
        | Code::KeyExpired
        | Code::KeyWrongApp
        | Code::KeyRejected
        | Code::KeyMissing => has_keys,
        _ => false,
    };
    let mut response = HttpResponse::from_error(problem);
    *response.status_mut() = if is_about_the_credential {
        StatusCode::UNAUTHORIZED
    } else {
        StatusCode::SERVICE_UNAVAILABLE
    };
    add_headers(&mut response, &Admission::default());
    response
}

/// Sets all four headers, even if empty: where the gate leaves one out, some proxies pass on their client's own value.
fn add_headers(response: &mut HttpResponse, admission: &Admission) {
    let value = |text: String| HeaderValue::try_from(text).unwrap_or(EMPTY);
    let time = |time: Option<Time>| time.map_or(EMPTY, |time| value(time.to_string()));
    let customer = admission.customer.as_ref();
    let customer = customer.map(|id| utf8_percent_encode(id.as_str(), RESERVED).to_string());
    let status = admission.status.map_or("", |status| status.name());

    let headers = response.headers_mut();
    headers.insert(CUSTOMER, customer.map_or(EMPTY, value));
    headers.insert(STATUS, HeaderValue::from_static(status));
    headers.insert(UNTIL, time(admission.until));
    headers.insert(PERIOD_END, time(admission.period_end));
}
