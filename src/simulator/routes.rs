//! The simulated URLs, and what happens around each call: counting, faults and delay.

use std::time::Duration;

use actix_web::http::StatusCode;
use actix_web::web::{self, Bytes, Data, ServiceConfig};
use actix_web::{HttpRequest, HttpResponse, Route};
use serde_json::Value;
use tokio::sync::oneshot;

use super::api::Api;
use super::call::Call;
use super::identity::STORE_AUDIENCE;
use super::reply::{Outcome, Reply};
use super::state::{State, World};
use super::{
    analytics, assertions, catalog, clawback, collections, consume, control, entra, faults,
    key_routes, keys, orders, recurrences, replay, shop,
};

/// Each of Microsoft's hosts is a path prefix here, so a request sent to the wrong one fails.
pub fn routes(config: &mut ServiceConfig) {
    use web::{delete, get, post};
    config
        .route(
            "/login/{tenant}/oauth2/v2.0/token",
            route(post(), Api::Entra, entra::token_v2),
        )
        .route(
            "/login/{tenant}/oauth2/token",
            route(post(), Api::Entra, entra::token_v1),
        )
        .route(
            "/identity",
            route(get(), Api::Identity, assertions::identity_token),
        )
        .route(
            "/purchase/v7.0/users/me/keys",
            route(post(), Api::Keys, key_routes::create),
        )
        .route(
            "/collections/v7.0/beneficiaries/me/keys",
            route(post(), Api::Keys, key_routes::create),
        )
        .route("/purchase/offers", route(post(), Api::Offers, shop::offers))
        .route("/purchase/dialog", route(post(), Api::Dialog, shop::buy))
        .route(
            "/{host:purchase|collections}/v6.0/b2b/keys/renew",
            route(post(), Api::Renew, key_routes::renew),
        )
        .route(
            "/purchase/v8.0/b2b/recurrences/query",
            route(post(), Api::Recurrences, recurrences::query),
        )
        .route(
            "/purchase/v8.0/b2b/recurrences/{id}/change",
            route(post(), Api::Change, recurrences::change),
        )
        .route(
            // Microsoft's documentation and its library spell this path in different letter cases.
            "/collections/v9.0/collections/{name:[pP]ublisherQuery}",
            route(post(), Api::Collections, collections::query_v9),
        )
        .route(
            "/collections/v8.0/collections/b2bLicensePreview",
            route(post(), Api::Collections, collections::query_v8),
        )
        .route(
            "/purchase/v8.0/b2b/orders/query",
            route(post(), Api::Orders, orders::query),
        )
        .route(
            "/catalog/v7.0/products",
            route(get(), Api::Catalog, catalog::products),
        )
        .route(
            "/collections/v6.0/collections/query",
            route(post(), Api::Collections, collections::query_v6),
        )
        .route(
            "/collections/v8.0/collections/consume",
            route(post(), Api::Consume, consume::consume),
        )
        .route(
            "/purchase/v8.0/b2b/clawback/sastoken",
            route(get(), Api::Clawback, clawback::sas_token),
        )
        .route(
            "/queue/refunds/messages",
            route(get(), Api::Queue, clawback::receive),
        )
        .route(
            "/queue/refunds/messages/{id}",
            route(delete(), Api::Queue, clawback::delete),
        )
        .route(
            "/analytics/v1.0/my/analytics/subscriptions",
            route(get(), Api::Analytics, analytics::subscriptions),
        )
        .configure(control::routes);
}

fn route(method: Route, api: Api, handler: fn(&mut State, &Call) -> Outcome) -> Route {
    method.to(
        move |world: Data<World>, request: HttpRequest, raw_body: Bytes| async move {
            let body: Value = serde_json::from_slice(&raw_body).unwrap_or_default();
            let key = [
                "/b2bKey",
                "/beneficiaries/0/identityValue",
                "/beneficiary/identityValue",
                "/key",
            ]
            .iter()
            .find_map(|place| keys::verify(body.pointer(place)?.as_str()?));
            let call = Call {
                api,
                request,
                raw_body,
                body,
                now: world.now(),
                key,
            };
            let (reply, wait) = answer(&mut world.state.lock(), &call, handler);
            wait.await;
            let mut response = HttpResponse::build(
                StatusCode::from_u16(reply.status).unwrap_or(StatusCode::BAD_GATEWAY),
            );
            response.insert_header(("ms-cv", format!("sim{:013x}.0", fastrand::u64(..1 << 52))));
            for header in reply.headers {
                response.insert_header(header);
            }
            response.body(reply.body)
        },
    )
}

/// The reply, and what to wait for before it is sent.
fn answer(
    state: &mut State,
    call: &Call,
    handler: fn(&mut State, &Call) -> Outcome,
) -> (Reply, impl Future<Output = ()> + use<>) {
    *state.calls.entry(call.api).or_default() += 1;
    let fault = faults::take(&mut state.faults, call).unwrap_or_default();
    let mut handle = || {
        let replayed = state
            .replay
            .as_ref()
            .and_then(|it| replay::answer(it, call));
        let outcome = match replayed {
            Some(reply) => call.require_bearer(state, STORE_AUDIENCE).map(|()| reply),
            None => handler(state, call),
        };
        outcome.unwrap_or_else(|refusal| refusal)
    };
    let reply = match fault.reply() {
        Some(injected) if fault.after_effect => {
            handle();
            injected
        }
        Some(injected) => injected,
        None => handle(),
    };
    let (release, released) = oneshot::channel();
    if fault.hold {
        state.held.push_back(release);
    }
    let wait = async move {
        // Dropping the sender releases the reply. Unless the reply is held, that has already happened.
        let _ = released.await;
        if fault.delay_ms > 0 {
            tokio::time::sleep(Duration::from_millis(fault.delay_ms.into())).await;
        }
    };
    (reply, wait)
}
