//! Subscription actions, and consumables.

use std::collections::BTreeMap;

use actix_web::web::{Data, Path};
use actix_web::{HttpRequest, HttpResponse, get, post};
use serde::{Deserialize, Serialize};
use smol_str::SmolStr;
use utoipa::ToSchema;

use super::problems::{BalanceProblems, ChangeProblems};
use crate::customers::{Actor, CustomerId};
use crate::domain::problem::{Code, Problem};
use crate::domain::verdict::Listing;
use crate::http::Parts;
use crate::http::access::{Admin, Budget, CustomerCaller, IdParameter, Read, ServiceCaller, Write};
use crate::http::extract::Body;
use crate::http::lenient;
use crate::http::reply::{Replier, Verdicts, json};
use crate::microsoft::RecurrenceChange;
use crate::purchases::{Consumed, Consumption, SubscriptionChange};

#[derive(Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
struct ActionRequest {
    /// How many days to add. Required for `extend`, and refused for other actions. Microsoft allows a negative number
    /// for tests.
    #[schema(minimum = -3650, maximum = 3650, example = 7)]
    #[serde(default, deserialize_with = "lenient::whole")]
    days: Option<i64>,
    /// Why this is being done. It is kept in the record of actions.
    #[schema(max_length = 1000, example = "Outage on 12 January")]
    reason: Option<String>,
}

#[derive(ToSchema)]
#[schema(rename_all = "kebab-case")]
#[expect(
    dead_code,
    reason = "it lists the values of a path parameter in the OpenAPI document"
)]
enum SubscriptionAction {
    Extend,
    StopRenewal,
    Cancel,
    Refund,
}

pub fn parse_change(action: &str, days: Option<i64>) -> Result<RecurrenceChange, Problem> {
    let invalid = |detail| Err(Code::InvalidRequest.because(detail));
    match (action, days.map(i16::try_from)) {
        ("extend", Some(Ok(days @ (-3650..=-1 | 1..=3650)))) => {
            Ok(RecurrenceChange::Extend { days })
        }
        ("extend", _) => invalid(
            "days: expected 1 to 3650, or as many below zero to shorten a test subscription.",
        ),
        ("stop-renewal" | "cancel" | "refund", Some(_)) => invalid("days: only extend takes it."),
        ("stop-renewal", None) => Ok(RecurrenceChange::StopRenewal),
        ("cancel", None) => Ok(RecurrenceChange::Cancel),
        ("refund", None) => Ok(RecurrenceChange::Refund),
        _ => Err(Code::NotFound
            .because("There is no such action. Use extend, stop-renewal, cancel or refund.")),
    }
}

pub fn parse_idempotency_key(key: &[u8]) -> Result<&str, Problem> {
    let is_fit =
        (1..=255).contains(&key.len()) && key.iter().all(|byte| (b' '..=b'~').contains(byte));
    let key = std::str::from_utf8(key).ok().filter(|_| is_fit);
    key.ok_or_else(|| {
        Code::InvalidRequest
            .because("Idempotency-Key: expected 1 to 255 ASCII characters, such as a UUID.")
    })
}

/// Extend, stop renewing, cancel or refund a subscription
#[utoipa::path(
    tag = "Support",
    params(
        IdParameter,
        ("purchase_id", description = "From the verdict"),
        ("action" = inline(SubscriptionAction), Path),
        ("Idempotency-Key" = Option<String>, Header, nullable = false, min_length = 1, max_length = 255,
            description = "A repeat under the same key is never sent to the Store again"),
    ),
    request_body(content = Option<ActionRequest>),
    responses((status = OK, description = "The Store has applied the change", body = Verdicts), ChangeProblems),
    security(("bearer" = ["admin"])),
)]
#[post("/v1/customers/{id}/subscriptions/{purchase_id}/{action}")]
pub async fn change_subscription(
    caller: ServiceCaller<Admin>,
    id: CustomerId,
    path: Path<(String, String, String)>,
    request: HttpRequest,
    body: Body,
    parts: Data<Parts>,
    replier: Replier,
) -> Result<HttpResponse, Problem> {
    let (_, purchase_id, action) = path.into_inner();
    let ActionRequest { days, reason } = body.json()?;
    let change = parse_change(&action, days)?;
    let actor = Actor::new(&caller.name, reason.as_deref())?;
    let idempotency_key = match request.headers().get("idempotency-key") {
        Some(key) => Some(parse_idempotency_key(key.as_bytes())?.to_owned()),
        None => None,
    };
    let change = SubscriptionChange {
        purchase_id,
        change,
        idempotency_key,
    };
    let rules = parts.catalogue.rules();
    let decisions = parts
        .purchases
        .change_subscription(&id, change, &actor, &rules)
        .await?;
    json(&replier.after_write(decisions, None, &id)?)
}

#[derive(Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
struct ConsumeRequest {
    /// The consumable's Store ID. It need not be listed in any entitlement.
    #[schema(pattern = "^[0-9A-Za-z]{1,64}$", example = "9N0297GK108W")]
    product_id: String,
    /// How many to spend. It is 1 if left out, and always 1 for a developer-managed consumable.
    #[schema(minimum = 1, maximum = 2147483647, example = 1)]
    #[serde(default, deserialize_with = "lenient::whole")]
    quantity: Option<i32>,
    /// A new UUID for each consume. Send the same one when you retry that consume.
    #[schema(value_type = String, format = "uuid", example = "1b3afaa8-0000-4000-8000-000000000001")]
    tracking_id: String,
    #[schema(max_length = 1000)]
    reason: Option<String>,
}

impl ConsumeRequest {
    fn consumption(&self) -> Result<Consumption, Problem> {
        let invalid = |detail| Err(Code::InvalidRequest.because(detail));
        let Ok(product @ Listing { sku_id: None, .. }) = self.product_id.parse() else {
            return invalid("product_id: expected a Store ID such as 9N0297GK108W.");
        };
        let Ok(quantity @ 1..) = u32::try_from(self.quantity.unwrap_or(1)) else {
            return invalid("quantity: expected 1 or more.");
        };
        let Ok(tracking_id) = self.tracking_id.parse() else {
            return invalid("tracking_id: expected a UUID, which the Store requires.");
        };
        Ok(Consumption {
            product,
            quantity,
            tracking_id,
        })
    }
}

#[derive(Serialize, ToSchema)]
struct ConsumeReply<'a> {
    #[serde(flatten)]
    verdicts: Verdicts<'a>,
    consumed: Consumed,
    /// Whether this `tracking_id` had been sent to the Store before. Even so, your backend may never have received the
    /// earlier reply.
    repeated: bool,
}

/// Spend a consumable
#[utoipa::path(
    tag = "Customers",
    params(IdParameter),
    request_body = ConsumeRequest,
    responses((status = OK, description = "Spent, now or under this tracking_id before", body = ConsumeReply), ChangeProblems),
    security(("bearer" = ["write"])),
)]
#[post("/v1/customers/{id}/consume")]
pub async fn consume(
    caller: ServiceCaller<Write>,
    id: CustomerId,
    body: Body,
    parts: Data<Parts>,
    replier: Replier,
) -> Result<HttpResponse, Problem> {
    let request: ConsumeRequest = body.json()?;
    let consumption = request.consumption()?;
    let actor = Actor::new(&caller.name, request.reason.as_deref())?;
    let rules = parts.catalogue.rules();
    let spent = parts
        .purchases
        .consume(&id, consumption, &actor, &rules)
        .await?;
    json(&ConsumeReply {
        verdicts: replier.after_write(spent.decisions, None, &id)?,
        consumed: spent.consumed,
        repeated: spent.is_repeat,
    })
}

#[derive(Serialize, ToSchema)]
struct Balances {
    /// The balance of each product in `consumables.products`, by Store ID.
    #[schema(value_type = BTreeMap<String, Balance>)]
    consumables: BTreeMap<SmolStr, Balance>,
}

#[derive(Serialize, ToSchema)]
struct Balance {
    #[schema(example = 500)]
    quantity: u64,
}

/// Read a customer's balances of consumables
#[utoipa::path(
    tag = "Customers",
    params(IdParameter),
    responses((status = OK, description = "Fresh from the Store, for the account linked last", body = Balances), BalanceProblems),
    security(("bearer" = ["read"])),
)]
#[get("/v1/customers/{id}/consumables")]
pub async fn balances(
    caller: CustomerCaller<Read>,
    parts: Data<Parts>,
) -> Result<HttpResponse, Problem> {
    caller.client.charge(Budget::UncachedCheck)?;
    let quantities = parts.purchases.balances(&caller.id).await?.into_iter();
    let consumables = quantities
        .map(|(product, quantity)| (product, Balance { quantity }))
        .collect();
    json(&Balances { consumables })
}
