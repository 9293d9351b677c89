//! Linking a customer's keys, and reading their verdicts.

use std::collections::BTreeMap;
use std::time::Duration;

use actix_web::web::{Data, Path};
use actix_web::{HttpResponse, get, post, put};
use serde::{Deserialize, Serialize};
use utoipa::{IntoParams, ToSchema};

use super::check::{KeysRequest, reload};
use super::problems::{BatchProblems, LinkProblems, ReadProblems};
use crate::checker::{CheckOptions, Reload};
use crate::customers::{Attempt, CustomerId, Customers, Requester, Usage};
use crate::domain::customer::Origin;
use crate::domain::problem::{Code, Problem};
use crate::domain::verdict::{MaxAge, Rulebook};
use crate::http::Parts;
use crate::http::access::{Budget, CustomerCaller, IdParameter, Read, ServiceCaller, Write};
use crate::http::extract::{Body, Query};
use crate::http::lenient;
use crate::http::long_text::LongText;
use crate::http::reply::{OneVerdict, Replier, Shape, Subject, Verdicts, json};

const LARGEST_BATCH: usize = 100;

#[derive(Deserialize, IntoParams)]
#[serde(deny_unknown_fields)]
#[into_params(parameter_in = Query)]
pub struct ReadQuery {
    /// Ask the Store even if the stored records are fresh. Honoured once in 5 s per key.
    #[serde(default, deserialize_with = "lenient::flag")]
    refresh: Option<bool>,
    /// Records up to this many seconds old count as fresh. At most `cache.stale_for`. For a player's token, it is
    /// capped at `cache.ttl`.
    #[serde(default, deserialize_with = "lenient::whole")]
    max_age: Option<u32>,
    /// Set this when nobody is playing, as for a report. The read then keeps none of the customer's claims alive.
    #[serde(default, deserialize_with = "lenient::flag")]
    passive: Option<bool>,
    /// Add the verdict as a signed JWT.
    #[serde(default, deserialize_with = "lenient::flag")]
    token: Option<bool>,
    /// Text of your choice, which is copied into the signed token.
    #[param(max_length = 256)]
    nonce: Option<String>,
}

fn max_age(seconds: Option<u32>, rules: &Rulebook) -> Result<Option<Duration>, Problem> {
    let most = rules.policy.stale_for.as_secs();
    match seconds.map(u64::from) {
        Some(seconds) if seconds > most => Err(Code::InvalidRequest.because(format!(
            "max_age: expected at most {most} seconds, which is cache.stale_for."
        ))),
        seconds => Ok(seconds.map(Duration::from_secs)),
    }
}

/// Link a customer's keys
///
/// A 200 means that the keys are linked. Keys that could not be checked are tried again later, and until then no read
/// says no.
#[utoipa::path(
    tag = "Customers",
    params(IdParameter),
    request_body = KeysRequest,
    responses((status = OK, description = "The keys are stored", body = Verdicts), LinkProblems),
    security(("bearer" = ["write"])),
)]
#[put("/v1/customers/{id}/keys")]
pub async fn link(
    caller: CustomerCaller<Write>,
    body: Body,
    parts: Data<Parts>,
    replier: Replier,
) -> Result<HttpResponse, Problem> {
    let request: KeysRequest = body.json()?;
    let signer = replier
        .token_signer(request.token, request.nonce.as_deref())
        .await;
    // Every link is charged, since it writes to the database even when it does not need the Store.
    let signer = match caller.client.charge(Budget::UncachedCheck).and(signer) {
        Ok(signer) => signer,
        Err(problem) => {
            note_failed_link(&caller, &request.keys, problem.code, &parts.customers).await;
            return Err(problem);
        }
    };
    let rules = parts.catalogue.rules();
    let options = CheckOptions::new(&rules, reload(request.refresh));
    let decisions = parts
        .customers
        .link(&caller.id, &request.keys, options, caller.requester)
        .await?;
    json(&replier.after_write(decisions, signer, &caller.id)?)
}

async fn note_failed_link<P>(
    caller: &CustomerCaller<P>,
    keys: &[LongText<'_>],
    code: Code,
    customers: &Customers,
) {
    let attempt = Attempt {
        requester: caller.requester,
        origin: Origin::Live,
        follows_erasures_until: customers.clock.now(),
    };
    // Boxed, so that the usual request does not carry this large future.
    Box::pin(customers.note_failed_link(&caller.id, keys, attempt, code)).await;
}

/// Read every entitlement of a customer
#[utoipa::path(
    tag = "Customers",
    params(IdParameter, ReadQuery),
    responses((status = OK, description = "At least one entitlement is decided", body = Verdicts), ReadProblems),
    security(("bearer" = ["read"])),
)]
#[get("/v1/customers/{id}/entitlements")]
pub async fn read_all(
    caller: CustomerCaller<Read>,
    query: Query<ReadQuery>,
    parts: Data<Parts>,
    replier: Replier,
) -> Result<HttpResponse, Problem> {
    read(&caller, None, &query.0, &parts.customers, &replier).await
}

/// Read one entitlement of a customer
#[utoipa::path(
    tag = "Customers",
    params(IdParameter, ("entitlement", example = "pro"), ReadQuery),
    responses((status = OK, description = "A definite yes or no", body = OneVerdict), ReadProblems),
    security(("bearer" = ["read"])),
)]
#[get("/v1/customers/{id}/entitlements/{entitlement}")]
pub async fn read_one(
    caller: CustomerCaller<Read>,
    path: Path<(String, String)>,
    query: Query<ReadQuery>,
    parts: Data<Parts>,
    replier: Replier,
) -> Result<HttpResponse, Problem> {
    read(&caller, Some(&path.1), &query.0, &parts.customers, &replier).await
}

async fn read(
    caller: &CustomerCaller<Read>,
    name: Option<&str>,
    query: &ReadQuery,
    customers: &Customers,
    replier: &Replier,
) -> Result<HttpResponse, Problem> {
    let rules = &customers.rules();
    let charge = || caller.client.charge(Budget::UncachedCheck);
    let entitlements = rules.select(name)?;
    let mut max_age = max_age(query.max_age, rules)?;
    if caller.requester != Requester::Service {
        // Otherwise a player who has been refunded could go on reading an old yes.
        max_age = max_age.map(|age| age.min(rules.ttl));
    }
    let options = CheckOptions {
        charge: Some(&charge),
        max_age: MaxAge::both(max_age),
        entitlements,
        ..CheckOptions::new(rules, reload(query.refresh))
    };
    let usage = match query.passive {
        Some(true) => Usage::Passive,
        _ => Usage::Active,
    };
    let signer = replier
        .token_signer(query.token, query.nonce.as_deref())
        .await?;
    let charge_for_database = || caller.client.charge_for_read(Some(&caller.id));
    let decisions = customers
        .read(&caller.id, options, usage, &charge_for_database)
        .await;
    // A game that cannot make a key has nothing to link and only reads, so note this as a failed link.
    let is_unknown = decisions
        .as_ref()
        .is_err_and(|it| it.code == Code::UnknownCustomer);
    if is_unknown && caller.requester != Requester::Service {
        note_failed_link(caller, &[], Code::UnknownCustomer, customers).await;
    }
    replier.after_read(
        decisions?,
        Shape::of(name),
        signer,
        Subject::Customer(&caller.id),
    )
}

#[derive(Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
struct BatchRequest {
    #[schema(max_items = 100, example = json!(["player-42", "player-43"]))]
    customers: Vec<String>,
    /// Records up to this many seconds old count as fresh. At most `cache.stale_for`.
    #[schema(example = 3600)]
    #[serde(default, deserialize_with = "lenient::whole")]
    max_age: Option<u32>,
}

/// Each requested id is in either `customers` or `errors`.
#[derive(Default, Serialize, ToSchema)]
struct BatchReply<'a> {
    #[schema(value_type = BTreeMap<String, Verdicts>)]
    customers: BTreeMap<String, Verdicts<'a>>,
    /// Why there is no answer for a customer. This is not a no.
    #[schema(example = json!({"player-43": "unknown_customer"}))]
    errors: BTreeMap<String, Code>,
}

/// Read up to 100 customers
///
/// The read is passive: it does not count as play, and so keeps no claim alive.
#[utoipa::path(
    tag = "Customers",
    request_body = BatchRequest,
    responses((status = OK, description = "Verdicts or an error for each customer", body = BatchReply), BatchProblems),
    security(("bearer" = ["read"])),
)]
#[post("/v1/batch-check")]
pub async fn batch(
    _: ServiceCaller<Read>,
    body: Body,
    parts: Data<Parts>,

    replier: Replier,
) -> Result<HttpResponse, Problem> {
    let request: BatchRequest = body.json()?;
    if request.customers.len() > LARGEST_BATCH {
        return Err(Code::InvalidRequest
            .because("customers: expected at most 100 ids. Send the rest in another batch."));
    }
    let rules = parts.catalogue.rules();
    let options = CheckOptions {
        max_age: MaxAge::both(max_age(request.max_age, &rules)?),
        ..CheckOptions::new(&rules, Reload::WhenOld)
    };
    let mut reply = BatchReply::default();
    let mut ids = Vec::new();
    for written in request.customers {
        match written.parse::<CustomerId>() {
            Ok(id) => ids.push(id),
            Err(problem) => _ = reply.errors.insert(written, problem.code),
        }
    }
    for (id, result) in parts
        .customers
        .read_many(&ids, options, Usage::Passive)
        .await?
    {
        match result.and_then(|decisions| replier.definite(decisions)) {
            Ok(decisions) => _ = reply.customers.insert(id.to_string(), decisions.into()),
            Err(problem) => _ = reply.errors.insert(id.to_string(), problem.code),
        }
    }
    json(&reply)
}
