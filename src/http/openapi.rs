//! The OpenAPI document, generated from the routes.

use std::collections::BTreeMap;
use std::sync::LazyLock;

use actix_web::{App, HttpResponse, get};
use utoipa::openapi::example::ExampleBuilder;
use utoipa::openapi::security::{HttpAuthScheme, HttpBuilder, SecurityScheme};
use utoipa::openapi::{ContentBuilder, Ref, RefOr, Response, ResponseBuilder};
use utoipa::{IntoResponses, OpenApi};
use utoipa_actix_web::AppExt;

use super::problem::{MEDIA_TYPE, ProblemBody, describe};
use crate::problem::Code;

#[derive(OpenApi)]
#[openapi(
    info(
        description = "Whether a Microsoft Store user is entitled to something, and until when. A 200 is always a \
                        definite answer; an error never means no."
    ),
    components(schemas(ProblemBody, crate::customers::Event))
)]
struct Base;

pub fn document() -> &'static str {
    static DOCUMENT: LazyLock<String> = LazyLock::new(|| {
        let (_, mut api) = App::new()
            .into_utoipa_app()
            .openapi(Base::openapi())
            .configure(super::routes)
            .split_for_parts();
        let bearer = HttpBuilder::new().scheme(HttpAuthScheme::Bearer).description(Some(
            "A service's token from auth.services with the scope shown, or a player's JWT where the route allows it.",
        ));
        api.components
            .get_or_insert_default()
            .add_security_scheme("bearer", SecurityScheme::Http(bearer.build()));
        api.to_pretty_json().unwrap_or_default() + "\n"
    });
    &DOCUMENT
}

/// This document
#[utoipa::path(tag = "Operations", responses((status = OK, description = "OpenAPI 3.1", body = Object), ProbeProblems))]
#[get("/openapi.json")]
pub async fn specification() -> HttpResponse {
    HttpResponse::Ok()
        .content_type("application/json")
        .body(document())
}

/// One response per status, with an example of each of its codes.
fn responses(sets: &[&[Code]]) -> BTreeMap<String, RefOr<Response>> {
    let mut by_status: BTreeMap<_, BTreeMap<_, _>> = BTreeMap::new();
    for &code in sets.iter().copied().flatten() {
        let problem = code.because("The cause, and what to do.");
        let example = serde_json::to_value(ProblemBody::new(&problem, "3f2c9a41d07b4e6c")).ok();
        let examples = by_status
            .entry(describe(code).0.as_u16().to_string())
            .or_default();
        examples.insert(code.name(), ExampleBuilder::new().value(example));
    }
    let response = |examples: BTreeMap<&str, ExampleBuilder>| {
        let codes = examples.keys().copied().collect::<Vec<_>>().join(", ");
        let content = ContentBuilder::new()
            .schema(Some(Ref::from_schema_name("Problem")))
            .examples_from_iter(examples);
        ResponseBuilder::new()
            .description(codes)
            .content(MEDIA_TYPE, content.build())
            .into()
    };
    by_status
        .into_iter()
        .map(|(status, examples)| (status, response(examples)))
        .collect()
}

/// Names the problems of a family of routes, for `responses(...)`.
macro_rules! problems {
    ($($name:ident = $($set:expr),+;)+) => {$(
        pub struct $name;

        impl IntoResponses for $name {
            fn responses() -> BTreeMap<String, RefOr<Response>> {
                responses(&[&[Code::MethodNotAllowed, Code::Draining], $(&$set),+])
            }
        }
    )+};
}

const CLIENT: [Code; 4] = [
    Code::Unauthenticated,
    Code::SignInUnavailable,
    Code::RateLimited,
    Code::Internal,
];
const STAFF: [Code; 4] = [
    Code::Unauthenticated,
    Code::SignInUnavailable,
    Code::Forbidden,
    Code::Internal,
];
const BODY: [Code; 2] = [Code::InvalidRequest, Code::TooLarge];
const KEYS: [Code; 4] = [
    Code::KeyEmpty,
    Code::KeyMalformed,
    Code::KeyWrongApp,
    Code::KeyMissing,
];
const STORE: [Code; 4] = [
    Code::KeyExpired,
    Code::KeyRejected,
    Code::StoreUnavailable,
    Code::StoreReplyInvalid,
];
const DATABASE: [Code; 1] = [Code::DatabaseUnavailable];

const CUSTOMER: [Code; 4] = [
    Code::InvalidRequest,
    Code::UnknownCustomer,
    Code::NotFound,
    Code::DatabaseUnavailable,
];

problems! {
    ProbeProblems = [];
    StaffProblems = STAFF;
    TicketProblems = CLIENT, [Code::StoreUnavailable];
    KeySetProblems = DATABASE, [Code::Internal];
    LinkProblems = CLIENT, STAFF, BODY, KEYS, STORE, DATABASE, [Code::NotFound];
    ReadProblems = CLIENT, STAFF, STORE, CUSTOMER, [Code::UnknownEntitlement];
    BatchProblems = STAFF, BODY, DATABASE;
    AdminProblems = STAFF, BODY, CUSTOMER;
    GrantProblems = STAFF, BODY, CUSTOMER, [Code::UnknownEntitlement];
    ChangeProblems = STAFF, BODY, CUSTOMER, STORE, [Code::Conflict, Code::OutcomeUnknown];
    FeedProblems = STAFF, DATABASE, [Code::InvalidRequest, Code::CursorExpired];
    DeliveryProblems = STAFF, BODY, DATABASE, [Code::NotFound];
    AnalyticsProblems = STAFF, [Code::InvalidRequest, Code::StoreUnavailable, Code::StoreReplyInvalid];
    CheckProblems = CLIENT, BODY, KEYS, STORE, DATABASE, [Code::UnknownEntitlement, Code::NotFound];
}
