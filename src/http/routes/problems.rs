//! The problems that each family of routes can answer with, for the OpenAPI document.

use std::collections::BTreeMap;

use utoipa::IntoResponses;
use utoipa::openapi::example::ExampleBuilder;
use utoipa::openapi::{ContentBuilder, Ref, RefOr, Response, ResponseBuilder};

use crate::domain::problem::Code;
use crate::http::problem::{MEDIA_TYPE, ProblemBody, describe};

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
                responses(&[&[Code::MethodNotAllowed, Code::HeadersTooLarge, Code::Draining], $(&$set),+])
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
const SERVICE: [Code; 4] = [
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
const NO_KEY: [Code; 2] = [Code::KeyEmpty, Code::KeyMissing];
const DATABASE: [Code; 1] = [Code::DatabaseUnavailable];

const CUSTOMER: [Code; 4] = [
    Code::InvalidRequest,
    Code::UnknownCustomer,
    Code::NotFound,
    Code::DatabaseUnavailable,
];

problems! {
    ProbeProblems = [];
    ServiceProblems = SERVICE;
    ProductProblems = CLIENT, SERVICE;
    TicketProblems = CLIENT, SERVICE, [Code::StoreUnavailable];
    KeySetProblems = DATABASE, [Code::Internal];
    LinkProblems = CLIENT, SERVICE, BODY, KEYS, STORE, DATABASE, [Code::NotFound, Code::Conflict];
    ReadProblems = CLIENT, SERVICE, STORE, CUSTOMER, KEYS, [Code::UnknownEntitlement];
    JobsProblems = SERVICE, DATABASE, [Code::InvalidRequest];
    BatchProblems = SERVICE, BODY, DATABASE;
    AdminProblems = SERVICE, BODY, CUSTOMER;
    GrantProblems = SERVICE, BODY, CUSTOMER, [Code::UnknownEntitlement];
    MergeProblems = SERVICE, BODY, CUSTOMER, [Code::Conflict];
    ChangeProblems = SERVICE, BODY, CUSTOMER, STORE, NO_KEY, [Code::Conflict, Code::OutcomeUnknown];
    BalanceProblems = CLIENT, SERVICE, CUSTOMER, STORE, NO_KEY, [Code::Conflict];
    ListProblems = SERVICE, DATABASE, [Code::InvalidRequest, Code::UnknownEntitlement];
    FeedProblems = SERVICE, DATABASE, [Code::InvalidRequest, Code::CursorExpired];
    DeliveryProblems = SERVICE, BODY, DATABASE, [Code::NotFound];
    AnalyticsProblems = SERVICE, [Code::InvalidRequest, Code::StoreUnavailable, Code::StoreReplyInvalid];
    CheckProblems = CLIENT, SERVICE, BODY, KEYS, STORE, DATABASE, [Code::UnknownEntitlement, Code::NotFound];
}
