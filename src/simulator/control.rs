//! The control API, by which tests set the scene.

use actix_web::error::{ErrorBadRequest, ErrorConflict, ErrorNotFound};
use actix_web::http::header::ACCEPT;
use actix_web::web::{self, Bytes, Data, Json, Path, Query, ServiceConfig};
use actix_web::{HttpRequest, HttpResponse, Result};
use chrono::{DateTime, Utc};
use serde::Deserialize;
use serde::de::DeserializeOwned;
use serde_json::{Value, json};

use super::accounts::{Account, Holdings, OrderLine};
use super::add_ons::PRO;
use super::add_ons::{self, Period};
use super::clawback::Refund;
use super::keys::{Keys, Mint};
use super::life::{DurableVerb, Happened, SubscriptionVerb};
use super::orders::Order;
use super::state::{State, World};

const LARGEST_CROWD: u32 = 10_000;

pub fn routes(config: &mut ServiceConfig) {
    use web::{delete, get, post, put};
    config.service(
        web::scope("/control")
            .route("/accounts/{name}", put().to(put_account))
            .route("/accounts/{name}", get().to(get_account))
            .route("/accounts/{name}/keys", post().to(make_keys))
            .route("/accounts/{name}/keys", delete().to(revoke_keys))
            .route("/accounts/{name}/orders", post().to(place_order))
            .route(
                "/accounts/{name}/subscription/{verb}",
                post().to(|world, path, query| happen(world, path, query, SubscriptionVerb::apply)),
            )
            .route(
                "/accounts/{name}/durable/{verb}",
                post().to(|world, path, query| happen(world, path, query, DurableVerb::apply)),
            )
            .route("/crowd", post().to(make_crowd))
            .route(
                "/faults",
                put().to(|world, body| set(world, body, |state| &mut state.faults)),
            )
            .route(
                "/options",
                put().to(|world, body| set(world, body, |state| &mut state.options)),
            )
            .route(
                "/analytics",
                put().to(|world, body| set(world, body, |state| &mut state.analytics)),
            )
            .route(
                "/catalog",
                put().to(|world, body| set(world, body, |state| &mut state.catalog)),
            )
            .route("/reset", post().to(reset))
            .route("/release", post().to(release))
            .route("/refunds", post().to(queue_refund))
            .route("/stats", get().to(stats)),
    );
}

/// Parses a body as JSON whatever its `Content-Type`, so that a bare `curl -d` works. An empty body gives the default.
fn parse<T: DeserializeOwned + Default>(body: &[u8]) -> Result<T> {
    let text = crate::text::decode(body).map_err(ErrorBadRequest)?;
    let text = crate::text::trim(&text);
    if text.is_empty() {
        return Ok(T::default());
    }
    serde_path_to_error::deserialize(&mut serde_json::Deserializer::from_str(text))
        .map_err(ErrorBadRequest)
}

fn no_such_account() -> actix_web::Error {
    ErrorNotFound("There is no such account. PUT /control/accounts/NAME makes one.")
}

/// Sets an account's holdings, creating the account if needed. Returns new keys for it.
fn hold(world: &World, name: &str, holdings: Holdings) -> Result<Keys> {
    let now = world.now();
    let mut state = world.state.lock();
    let account = state.accounts.entry(name.to_owned()).or_default();
    account.hold(name, holdings, now).map_err(ErrorBadRequest)?;
    Ok(Mint::default().both(name, account.key_generation, now))
}

/// The keys as a `/v1/check` body, so that the reply can be piped there.
fn as_request(keys: Keys) -> Value {
    json!({ "keys": [keys.purchase, keys.collections] })
}

async fn put_account(world: Data<World>, name: Path<String>, body: Bytes) -> Result<Json<Value>> {
    Ok(Json(as_request(hold(&world, &name, parse(&body)?)?)))
}

async fn get_account(world: Data<World>, name: Path<String>) -> Result<Json<Value>> {
    Ok(Json(json!(
        world
            .state
            .lock()
            .accounts
            .get(name.as_str())
            .ok_or_else(no_such_account)?
    )))
}

async fn make_keys(
    request: HttpRequest,
    world: Data<World>,
    name: Path<String>,
    body: Bytes,
) -> Result<HttpResponse> {
    let generation = world
        .state
        .lock()
        .accounts
        .get(name.as_str())
        .ok_or_else(no_such_account)?
        .key_generation;
    let keys = parse::<Mint>(&body)?.both(&name, generation, world.now());
    let wants_text = request
        .headers()
        .get(ACCEPT)
        .is_some_and(|it| it == "text/plain");
    Ok(if wants_text {
        HttpResponse::Ok().body(format!("{},{}", keys.purchase, keys.collections))
    } else {
        HttpResponse::Ok().json(as_request(keys))
    })
}

async fn place_order(
    world: Data<World>,
    name: Path<String>,
    in_query: Query<Order>,
    body: Bytes,
) -> Result<Json<OrderLine>> {
    let order = if body.is_empty() {
        in_query.into_inner()
    } else {
        parse(&body)?
    };
    let mut state = world.state.lock();
    let account = state
        .accounts
        .get_mut(name.as_str())
        .ok_or_else(no_such_account)?;
    order
        .place(account, world.now())
        .map(Json)
        .map_err(ErrorBadRequest)
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct Product {
    product_id: Option<String>,
    period: Option<Period>,
}

/// Applies a verb such as `buy` or `refund` to an account, creating the account if needed. Returns its keys.
async fn happen<Verb>(
    world: Data<World>,
    path: Path<(String, Verb)>,
    product: Query<Product>,
    apply: fn(Verb, &mut Account, Option<&str>, DateTime<Utc>) -> Happened,
) -> Result<Json<Value>> {
    let (name, verb) = path.into_inner();
    let product_id = product.product_id.as_deref().map(str::to_ascii_uppercase);
    let now = world.now();
    let mut state = world.state.lock();
    let subscription = product_id.as_deref().unwrap_or(PRO);
    let listed = add_ons::find(&state.catalog, subscription).and_then(|it| it.period);
    let account = state.accounts.entry(name.clone()).or_default();
    let earlier = account.periods.get(subscription).copied();
    if let Some(period) = product.period.or(earlier).or(listed) {
        account.periods.insert(subscription.to_owned(), period);
    }
    let keys = Mint::default().both(&name, account.key_generation, now);
    let refunded = apply(verb, account, product_id.as_deref(), now).map_err(ErrorConflict)?;
    if let Some(data) = refunded {
        let refund = Refund::revoking(data, &account.sandbox.0);
        refund.happen(&mut state, now).map_err(ErrorBadRequest)?;
    }
    Ok(Json(as_request(keys)))
}

async fn revoke_keys(world: Data<World>, name: Path<String>) -> Result<HttpResponse> {
    world
        .state
        .lock()
        .accounts
        .get_mut(name.as_str())
        .ok_or_else(no_such_account)?
        .key_generation += 1;
    Ok(HttpResponse::NoContent().finish())
}

#[derive(Default, Deserialize)]
#[serde(default, deny_unknown_fields)]
struct Crowd {
    prefix: String,
    count: u32,
    holdings: Holdings,
}

async fn make_crowd(world: Data<World>, body: Bytes) -> Result<Json<Vec<Value>>> {
    let Crowd {
        prefix,
        count,
        holdings,
    } = parse(&body)?;
    if count > LARGEST_CROWD {
        return Err(ErrorBadRequest("count: at most 10000 a request"));
    }
    let make = |index| hold(&world, &format!("{prefix}{index}"), holdings.clone()).map(as_request);
    (0..count).map(make).collect::<Result<_>>().map(Json)
}

async fn set<T: DeserializeOwned + Default>(
    world: Data<World>,
    body: Bytes,
    place: fn(&mut State) -> &mut T,
) -> Result<HttpResponse> {
    *place(&mut world.state.lock()) = parse(&body)?;
    Ok(HttpResponse::NoContent().finish())
}

#[derive(Default, Deserialize)]
#[serde(default, deny_unknown_fields)]
struct Release {
    /// Which held reply to release, where 0 is the oldest. If absent, all are released.
    index: Option<usize>,
}

async fn release(world: Data<World>, body: Bytes) -> Result<HttpResponse> {
    let Release { index } = parse(&body)?;
    let held = &mut world.state.lock().held;
    match index {
        None => held.clear(),
        Some(index) => drop(
            held.remove(index)
                .ok_or_else(|| ErrorConflict("index: fewer replies are held"))?,
        ),
    }
    Ok(HttpResponse::NoContent().finish())
}

async fn reset(world: Data<World>) -> HttpResponse {
    world.state.lock().reset(world.now());
    HttpResponse::NoContent().finish()
}

async fn queue_refund(world: Data<World>, body: Bytes) -> Result<HttpResponse> {
    let refund: Refund = parse(&body)?;
    refund
        .happen(&mut world.state.lock(), world.now())
        .map_err(ErrorBadRequest)?;
    Ok(HttpResponse::NoContent().finish())
}

async fn stats(world: Data<World>) -> Json<Value> {
    let state = world.state.lock();
    let most_calls = state
        .accounts
        .values()
        .map(|account| account.most_calls)
        .max();
    Json(json!({
        "calls": state.calls,
        "most_calls_by_one_account": most_calls.unwrap_or(0),
        "held": state.held.len(),
        "queued_refunds": state.queue.len(),
    }))
}
