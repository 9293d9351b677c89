//! Clawback v2: the address of the refund queue, and the part of Azure Queue Storage that reads it.

use base64::Engine;
use base64::prelude::BASE64_STANDARD;
use chrono::{DateTime, TimeDelta, Utc};
use serde::Deserialize;
use serde_json::{Value, json};
use uuid::Uuid;

use super::accounts::{Item, as_item, text, write_date};
use super::call::Call;
use super::identity::STORE_AUDIENCE;
use super::reply::{Outcome, Reply};
use super::state::{Message, State};
use super::{keys, orders};

/// The body of `POST /control/refunds`.
#[derive(Default, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct Refund {
    /// The event's id; give one twice to have it delivered twice.
    id: Option<String>,
    /// Fields of the event's `data`, which override the defaults.
    data: Item,
    /// Raw text to queue as the message, instead of an event.
    text: Option<String>,
}

impl Refund {
    pub fn revoking(data: Value, sandbox: &str) -> Self {
        let mut data = as_item(data);
        data.insert("eventState".into(), "Revoked".into());
        data.insert("sandboxId".into(), sandbox.into());
        Self {
            data,
            ..Self::default()
        }
    }

    /// Takes the purchase away or gives it back, as the Store does, and queues the message that announces it.
    pub fn happen(self, state: &mut State, now: DateTime<Utc>) -> Result<(), String> {
        let id = Uuid::new_v4();
        let mut data = self.data;
        for (name, value) in [
            ("eventState", "Returned".into()),
            ("sandboxId", "RETAIL".into()),
            ("eventDate", write_date(now)),
        ] {
            data.entry(name).or_insert(value);
        }
        if let Some(kind) = product_kind(state, &data) {
            data.entry("productType").or_insert(kind);
        }
        let is_reversal = text(&data, "eventState") == "ChargebackReversal";
        let accounts = state.accounts.values_mut();
        for account in accounts.filter(|it| it.sandbox.0 == text(&data, "sandboxId")) {
            if is_reversal {
                orders::restore(account, &data);
            } else {
                orders::take_back(account, &data, now)?;
            }
        }
        let source = if is_reversal {
            "/Purchase/Chargeback"
        } else {
            "/Purchase/Refund"
        };
        let event = json!({
            "id": self.id.unwrap_or_else(|| id.to_string()), "source": source, "type": "ClawbackEventContractV2",
            "time": write_date(now), "specversion": "1.0", "datacontenttype": "application/json", "data": data,
        });
        let text = self
            .text
            .unwrap_or_else(|| BASE64_STANDARD.encode(event.to_string()));
        state.queue.push(Message {
            id,
            text,
            receipt: String::new(),
            queued_at: now,
            visible_at: now,
            dequeues: 0,
        });
        Ok(())
    }
}

/// The refunded product's `productKind`, from the account that placed the order.
fn product_kind(state: &State, data: &Item) -> Option<Value> {
    let order_id = text(data, "orderId");
    for account in state.accounts.values() {
        let has_ordered = account.orders.iter().any(|it| it.order_id == order_id);
        for item in &account.products {
            let is_of_order = has_ordered || text(item, "transactionId") == order_id;
            if is_of_order && text(item, "productId") == text(data, "productId") {
                return item.get("productKind").cloned();
            }
        }
    }
    None
}

pub fn sas_token(state: &mut State, call: &Call) -> Outcome {
    call.require_bearer(state, STORE_AUDIENCE)?;
    let expires = call.now + TimeDelta::hours(6);
    let uri = state.options.queue_url.clone().unwrap_or_else(|| {
        let signature = keys::sign(&json!({ "queue_until": expires.timestamp() }));
        format!(
            "http://{}/queue/refunds?sp=rp&sig={signature}",
            call.header("host").unwrap_or_default()
        )
    });
    Ok(Reply::json(
        200,
        &json!({ "uri": uri, "expiresOn": expires.format("%Y-%m-%dT%H:%MZ").to_string() }),
    ))
}

fn xml(status: u16, body: &str) -> Reply {
    Reply::text(
        status,
        "application/xml",
        format!("\u{feff}<?xml version=\"1.0\" encoding=\"utf-8\"?>{body}"),
    )
}

fn refusal(status: u16, code: &str) -> Reply {
    let mut reply = xml(status, &format!("<Error><Code>{code}</Code></Error>"));
    reply.headers.push(("x-ms-error-code".into(), code.into()));
    reply
}

fn require_signature(call: &Call) -> Result<(), Reply> {
    let until = call
        .query()
        .get("sig")
        .and_then(|signature| keys::open(signature)?.get("queue_until")?.as_i64());
    let is_good = until > Some(call.now.timestamp()) && call.header("authorization").is_none();
    if is_good {
        Ok(())
    } else {
        Err(refusal(403, "AuthenticationFailed"))
    }
}

pub fn receive(state: &mut State, call: &Call) -> Outcome {
    require_signature(call)?;
    let count = call
        .query()
        .get("numofmessages")
        .map_or(Some(1), |count| count.parse().ok());
    let count = count
        .filter(|count| (1..=32).contains(count))
        .ok_or_else(|| refusal(400, "OutOfRangeQueryParameterValue"))?;
    let hidden_for = call
        .query()
        .get("visibilitytimeout")
        .map_or(Some(30), |seconds| seconds.parse().ok());
    let hidden_for = hidden_for
        .filter(|seconds| (1..=7 * 86_400).contains(seconds))
        .ok_or_else(|| refusal(400, "OutOfRangeQueryParameterValue"))?;
    let visible = state
        .queue
        .iter_mut()
        .filter(|message| message.visible_at <= call.now)
        .take(count);
    let is_peek = call
        .query()
        .get("peekonly")
        .is_some_and(|it| it.eq_ignore_ascii_case("true"));
    let date = |date: DateTime<Utc>| date.format("%a, %d %b %Y %T GMT");
    let hand_out = |message: &mut Message| {
        let mut lease = String::new();
        if !is_peek {
            message.visible_at = call.now + TimeDelta::seconds(hidden_for);
            message.dequeues += 1;
            // Real receipts are base64 too, and so need escaping in a query.
            message.receipt = format!("Ag+/{:x}==", fastrand::u64(..));
            lease = format!(
                "<PopReceipt>{}</PopReceipt><TimeNextVisible>{}</TimeNextVisible>",
                message.receipt,
                date(message.visible_at)
            );
        }
        format!(
            "<QueueMessage><MessageId>{}</MessageId><InsertionTime>{}</InsertionTime>\
             <ExpirationTime>{}</ExpirationTime>{lease}<DequeueCount>{}</DequeueCount>\
             <MessageText>{}</MessageText></QueueMessage>",
            message.id,
            date(message.queued_at),
            date(message.queued_at + TimeDelta::days(7)),
            message.dequeues,
            quick_xml::escape::escape(message.text.as_str())
        )
    };
    Ok(xml(
        200,
        &format!(
            "<QueueMessagesList>{}</QueueMessagesList>",
            visible.map(hand_out).collect::<String>()
        ),
    ))
}

pub fn delete(state: &mut State, call: &Call) -> Outcome {
    require_signature(call)?;
    let is_it = |message: &Message| message.id.to_string() == call.segment("id");
    let message = state.queue.iter().find(|message| is_it(message));
    let message = message.ok_or_else(|| refusal(404, "MessageNotFound"))?;
    if message.dequeues == 0 || call.query().get("popreceipt") != Some(&message.receipt) {
        return Err(refusal(400, "PopReceiptMismatch"));
    }
    state.queue.retain(|message| !is_it(message));
    Ok(Reply::text(204, "application/xml", String::new()))
}
