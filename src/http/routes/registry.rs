//! The list of routes, and the OpenAPI document that is generated from it.

use std::collections::BTreeSet;
use std::sync::LazyLock;

use actix_web::{App, HttpResponse, get};
use utoipa::OpenApi;
use utoipa::openapi::security::{HttpAuthScheme, HttpBuilder, SecurityScheme};
use utoipa::openapi::{PathItem, RefOr};
use utoipa_actix_web::AppExt;

use super::problems::ProbeProblems;
use super::{
    admin, analytics, check, customers, directory, event_types, events, gate, jobs, jwks, merge,
    named_grants, operations, products, purchases, tickets, webhooks,
};
use crate::domain::events::{Event, ExpiryReason};
use crate::http::problem::ProblemBody;

/// Every route of the API. Registering a route here also puts it in the OpenAPI document. They are tried in
/// this order, so the busiest come first.
pub fn register(config: &mut utoipa_actix_web::service_config::ServiceConfig) {
    config
        .service(customers::read_one)
        .service(check::check_one)
        .service(check::check_all)
        .service(gate::gate)
        .service(tickets::tickets)
        .service(products::product)
        .service(customers::read_all)
        .service(customers::batch)
        .service(customers::link)
        .service(merge::merge)
        .service(purchases::consume)
        .service(purchases::balances)
        .service(purchases::change_subscription)
        .service(directory::find_customers)
        .service(directory::list_actions)
        .service(admin::view)
        .service(admin::export)
        .service(admin::set_label)
        .service(admin::erase)
        .service(admin::grant)
        .service(admin::remove_grant)
        .service(named_grants::set_named_grant)
        .service(named_grants::remove_named_grant)
        .service(admin::free_claims)
        .service(admin::give_claim)
        .service(admin::remove_account)
        .service(analytics::subscriptions)
        .service(events::feed)
        .service(webhooks::list_webhooks)
        .service(webhooks::failures)
        .service(webhooks::resend)
        .service(jobs::run_jobs)
        .service(jwks::key_set)
        .service(operations::alive)
        .service(operations::ready)
        .service(operations::metrics)
        .service(specification)
        .map(|config| config.service(gate::paths_below()));
}

#[derive(OpenApi)]
#[openapi(
    info(
        description = "Whether a Microsoft Store user is entitled to something, and until when. A 200 is always a \
                        definite answer; an error never means no."
    ),
    components(schemas(ProblemBody, Event, ExpiryReason))
)]
struct Base;

pub fn document() -> &'static str {
    static DOCUMENT: LazyLock<String> = LazyLock::new(|| {
        let (_, mut api) = App::new()
            .into_utoipa_app()
            .openapi(Base::openapi())
            .configure(register)
            .split_for_parts();
        let bearer = HttpBuilder::new().scheme(HttpAuthScheme::Bearer).description(Some(
            "A service's token from auth.services with the scope shown, or a player's JWT where the route allows it.",
        ));
        api.components
            .get_or_insert_default()
            .add_security_scheme("bearer", SecurityScheme::Http(bearer.build()));
        event_types::add_to(&mut api);
        api.paths.paths.values_mut().for_each(list_parameters_once);
        api.to_pretty_json().unwrap_or_default() + "\n"
    });
    &DOCUMENT
}

/// Removes duplicate parameters. utoipa lists each part of a handler's `Path`, though `IdParameter` has already
/// described the first.
fn list_parameters_once(path: &mut PathItem) {
    let operations = [
        &mut path.get,
        &mut path.put,
        &mut path.post,
        &mut path.delete,
    ];
    for operation in operations.into_iter().flatten() {
        let mut seen = BTreeSet::new();
        if let Some(parameters) = &mut operation.parameters {
            parameters.retain(|it| match it {
                RefOr::T(parameter) => seen.insert(parameter.name.clone()),
                RefOr::Ref(_) => true,
            });
        }
    }
}

/// Get this OpenAPI document
#[utoipa::path(tag = "Operations", responses((status = OK, description = "OpenAPI 3.1", body = Object), ProbeProblems))]
#[get("/openapi.json")]
pub async fn specification() -> HttpResponse {
    HttpResponse::Ok()
        .content_type("application/json")
        .body(document())
}
