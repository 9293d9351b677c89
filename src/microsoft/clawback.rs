//! Clawback v2: refunds and chargebacks, from an Azure Storage queue whose address the Store gives out.

use std::time::Duration;

use base64::Engine;
use base64::prelude::BASE64_STANDARD_NO_PAD;
use reqwest::Method;
use serde::Deserialize;
use serde_json::Value;
use url::Url;

use super::fields::Item;
use super::reply::Reply;
use super::{Api, Failure, Store};
use crate::domain::events::Refund;
use crate::net::outbound::is_loopback;
use crate::settings::{Endpoint, Microsoft};
use crate::text;

/// How long the queue's address is cached. It is valid for hours. A failed request drops it sooner.
const ADDRESS_LASTS: Duration = Duration::from_mins(30);
pub const MESSAGES_PER_BATCH: usize = 32;

#[derive(Deserialize)]
#[serde(rename_all = "PascalCase")]
pub struct Message {
    pub message_id: String,
    pop_receipt: String,
    #[serde(default)]
    message_text: String,
}

impl Refund {
    /// Parses a queue message's text: JSON, either plain or in standard or URL-safe base64.
    pub fn parse(message: &str) -> Option<Self> {
        let encoded = message
            .trim()
            .trim_end_matches('=')
            .replace('-', "+")
            .replace('_', "/");
        let bytes = BASE64_STANDARD_NO_PAD
            .decode(encoded)
            .unwrap_or(message.into());
        let json = text::decode(&bytes).ok()?;
        let event: Value = serde_json::from_str(&json).ok()?;
        let event = Item(&event);
        let data = Item(event.get("data").filter(|data| data.is_object())?);
        let id = |item: Item, name| item.id(name).ok().flatten();
        let recurrence = data.object("recurrenceData").unwrap_or(Item(&Value::Null));
        Some(Self {
            refund_id: id(event, "id")?,
            event_state: id(data, "eventState").or_else(|| id(data, "eventStatus")),
            event_source: id(event, "source"),
            event_date: data.date("eventDate").ok().flatten(),
            product_id: id(data, "productId"),
            order_id: id(data, "orderId"),
            line_item_id: id(data, "lineItemId"),
            recurrence_id: id(recurrence, "recurrenceId"),
            product_type: id(data, "productType"),
            refund_type: id(recurrence, "refundType"),
            duration_interval_start: recurrence.date("durationIntervalStart").ok().flatten(),
            duration_in_days: recurrence.count("durationInDays"),
            consumed_duration_in_days: recurrence.count("consumedDurationInDays"),
            quantity_spent: 0,
            spent: Vec::new(),
            sandbox: id(data, "sandboxId"),
        })
    }
}

impl Message {
    pub fn refund(&self) -> Option<Refund> {
        Refund::parse(&self.message_text)
    }

    pub fn parse_list(xml: &[u8]) -> Option<Vec<Self>> {
        #[derive(Deserialize)]
        struct List {
            #[serde(default, rename = "QueueMessage")]
            messages: Vec<Message>,
        }

        let xml = text::decode(xml)
            .ok()
            .filter(|xml| xml.contains("<QueueMessagesList"))?;
        quick_xml::de::from_str(&xml)
            .ok()
            .map(|List { messages }| messages)
    }
}

impl Store {
    /// Whether a refund belongs to the configured sandbox. All sandboxes share one queue.
    pub fn is_of_our_sandbox(&self, refund: &Refund) -> bool {
        refund
            .sandbox
            .as_deref()
            .unwrap_or(Microsoft::RETAIL)
            .eq_ignore_ascii_case(self.settings.sandbox())
    }

    pub async fn find_refund_queue(&self) -> Result<(), Failure> {
        self.queue_address().await.map(drop)
    }

    /// Receives a batch of messages, which the queue then hides from all readers for `hidden_for`.
    pub async fn receive_refunds(&self, hidden_for: Duration) -> Result<Vec<Message>, Failure> {
        let query = [
            ("numofmessages", MESSAGES_PER_BATCH.to_string()),
            ("visibilitytimeout", hidden_for.as_secs().to_string()),
        ];
        let reply = self.ask_queue(Method::GET, &["messages"], &query).await?;
        let messages = Message::parse_list(&reply.body)
            .ok_or_else(|| reply.invalid("it is not a list of messages"));
        messages.inspect_err(|failure| self.transport.report(Api::Queue, failure))
    }

    pub async fn delete_refund(&self, message: &Message) -> Result<(), Failure> {
        let query = [("popreceipt", message.pop_receipt.clone())];
        self.ask_queue(Method::DELETE, &["messages", &message.message_id], &query)
            .await?;
        Ok(())
    }

    /// Sends a request to the queue. It carries no Entra token, since the queue is not the Store.
    async fn ask_queue(
        &self,
        method: Method,
        path: &[&str],
        query: &[(&str, String)],
    ) -> Result<Reply, Failure> {
        let mut url = self.queue_address().await?.join(path.iter().copied());
        url.query_pairs_mut().extend_pairs(query);
        let reply = self
            .transport
            .attempt(
                Api::Queue,
                self.transport.http().request(method, url),
                self.deadline(),
            )
            .await;
        reply.inspect_err(|_| *self.queue_address.lock() = None)
    }

    async fn queue_address(&self) -> Result<Endpoint, Failure> {
        let now = self.clock.instant();
        let held = self.queue_address.lock().clone();
        if let Some((address, _)) =
            held.filter(|&(_, fetched_at)| now.duration_since(fetched_at) < ADDRESS_LASTS)
        {
            return Ok(address);
        }
        let store = &self.settings.purchase_url;
        let url: Url = store.join(["v8.0", "b2b", "clawback", "sastoken"]);
        let reply = self
            .transport
            .call(self.call(Api::Clawback), |http, token| {
                http.get(url.clone()).bearer_auth(token.expose())
            });
        let reply = reply.await?;
        let address = reply.value().and_then(|body| {
            let uri = Item(&body).text("uri").unwrap_or_default();
            // A simulator may only point to loopback, and the real Store never does.
            let address = uri
                .parse()
                .ok()
                .filter(|it: &Endpoint| is_loopback(it.url()) == is_loopback(store.url()));
            address.ok_or_else(|| reply.invalid("the queue's address is not one to use"))
        });
        let address =
            address.inspect_err(|failure| self.transport.report(Api::Clawback, failure))?;
        *self.queue_address.lock() = Some((address.clone(), now));
        Ok(address)
    }
}
