//! The customer routes and the jobs, in a word each.

use std::io::Cursor;
use std::time::Duration;

use tokio::task::JoinSet;

use super::*;
use crate::domain::customer::Customer;
use crate::import::{self, Importer, Row, Stored};

impl Rig {
    pub fn admin(&self, line: &str) -> Request {
        self.call(line).token(ADMIN)
    }

    pub async fn link(&self, id: &str, keys: &Value) -> Reply {
        self.call(&format!("PUT /v1/customers/{id}/keys"))
            .token(WRITER)
            .json(keys)
            .await
    }

    /// Links new keys of a simulated account.
    pub async fn link_account(&self, id: &str, account: &str) -> Reply {
        self.link(id, &self.microsoft.keys(account).await).await
    }

    /// Makes a Store account called `id` with one subscription, and links it.
    pub async fn link_subscriber(&self, id: &str, record: Value) -> Reply {
        self.link(id, &self.microsoft.subscriber(id, record).await)
            .await
    }

    pub async fn read(&self, id: &str, entitlement_and_query: &str) -> Reply {
        self.call(&format!(
            "GET /v1/customers/{id}/entitlements/{entitlement_and_query}"
        ))
        .token(READER)
        .await
    }

    /// Checks every entitlement by key, and gives the id of the guest. Empty if there is none.
    pub async fn guest(&self, keys: &Value) -> String {
        let reply = self.call("POST /v1/check").json(keys).await;
        reply.ok()["customer_id"]
            .as_str()
            .unwrap_or_default()
            .into()
    }

    pub async fn merge(&self, id: &str, from: &str) -> Reply {
        self.call(&format!("POST /v1/customers/{id}/merge"))
            .token(WRITER)
            .json(&json!({ "from": from, "reason": "signed in" }))
            .await
    }

    pub async fn spend_gems(&self, id: &str, quantity: u32, number: u8) -> Reply {
        let tracking_id = crate::tests::consumables::tracking_id(number);
        let body = json!({ "product_id": crate::simulator::GEMS, "quantity": quantity, "tracking_id": tracking_id });
        self.admin(&format!("POST /v1/customers/{id}/consume"))
            .json(&body)
            .await
    }

    pub async fn pro(&self, id: &str) -> String {
        self.read(id, "pro").await.gist()
    }

    pub async fn grant(&self, id: &str, until: Value) -> Reply {
        self.admin(&format!("PUT /v1/customers/{id}/grants/pro"))
            .json(&json!({ "until": until, "reason": "test" }))
            .await
    }

    pub async fn view(&self, id: &str) -> Value {
        self.admin(&format!("GET /v1/customers/{id}"))
            .await
            .ok()
            .clone()
    }

    pub async fn stored(&self, id: &str) -> Customer {
        let repository = &self.app.parts.customers.repository;
        repository.find(&id.parse().unwrap()).await.unwrap()
    }

    /// Imports the first row of a file.
    pub async fn import_row(&self, file: &str) -> Result<Stored, String> {
        let mut lines = import::open(Cursor::new(file.to_owned()), Default::default()).unwrap();
        let cells = lines.next().unwrap().unwrap().cells?;
        let customers = self.app.parts.customers.clone();
        let row = Row::parse(&cells, &customers.checker, &customers.rules())?;
        let database = self.app.parts.database.clone();
        Ok(Importer {
            customers,
            database,
        }
        .store(row)
        .await)
    }

    pub async fn erase(&self, id: &str) -> Reply {
        self.admin(&format!("DELETE /v1/customers/{id}")).await
    }

    /// How many keys are sealed in the customer's row.
    pub async fn stored_keys(&self, id: &str) -> usize {
        let customer = self.stored(id).await;
        let vault = self.app.parts.database.vault();
        customer
            .sealed_keys
            .map_or(0, |sealed| vault.open_keys(id, &sealed).unwrap().len())
    }

    pub async fn poll_writes(&self) {
        let cache = self.app.parts.customers.repository.cache();
        cache
            .poll(&self.app.parts.database, &self.clock)
            .await
            .unwrap();
    }

    pub async fn feed(&self) -> Vec<Value> {
        self.admin("GET /v1/events?limit=1000").await.ok()["events"]
            .as_array()
            .unwrap()
            .clone()
    }

    /// Each event in a few words, such as `a pro active` or `a keys.expired`.
    pub async fn events(&self) -> Vec<String> {
        let gist = |event: &Value| {
            let data = &event["data"];
            let word = |value: &Value| value.as_str().unwrap_or("nobody").to_owned();
            match &data["verdict"] {
                Value::Null => format!("{} {}", word(&data["customer_id"]), word(&event["type"])),
                verdict => [
                    &data["customer_id"],
                    &verdict["entitlement"],
                    &verdict["status"],
                ]
                .map(word)
                .join(" "),
            }
        };
        self.feed().await.iter().map(gist).collect()
    }

    /// Looks at every customer who is due, and says how many there were.
    pub async fn recheck(&self) -> u32 {
        let mut running = JoinSet::new();
        let count = self
            .app
            .jobs
            .rechecks
            .step(1000, &mut running)
            .await
            .unwrap();
        running.join_all().await;
        count
    }

    pub async fn save_failed_links(&self) {
        self.app.jobs.failed_links.clone().save().await.unwrap();
    }

    pub async fn retry_failed_links(&self) {
        self.save_failed_links().await;
        self.app
            .jobs
            .failed_links
            .clone()
            .try_again()
            .await
            .unwrap();
    }

    /// One step of each job that works on customers. Says how many were due.
    pub async fn run_jobs_once(&self) -> u32 {
        self.heartbeat().await;
        self.recheck().await
    }

    pub async fn take_up_catalogue(&self) {
        self.app.jobs.catalogue.refresh().await.unwrap();
    }

    pub async fn heartbeat(&self) {
        self.take_up_catalogue().await;
        self.app.jobs.heartbeat.clone().step().await.unwrap();
    }

    /// Lets `span` pass, with the jobs running whenever a customer is due.
    pub async fn live_through(&self, span: Duration) {
        let end = self.clock.now() + span;
        loop {
            let due = self
                .sql("SELECT CAST(next_look_at AS TEXT) FROM customers WHERE next_look_at IS NOT NULL")
                .await;
            let next = due
                .iter()
                .map(|at| crate::domain::time::Time::from_millis(at.parse().unwrap()))
                .fold(end, Ord::min);
            self.advance(next.since(self.clock.now()));
            self.recheck().await;
            if next == end {
                return;
            }
        }
    }

    /// One round of deliveries, after the short delay of new events.
    pub async fn deliver(&self) {
        for webhook in &self.app.jobs.webhooks {
            let mut running = JoinSet::new();
            webhook.step(&mut running).await.unwrap();
            if running.is_empty() {
                self.advance(crate::customers::TRUSTED_FOR);
                webhook.step(&mut running).await.unwrap();
            }
            running.join_all().await;
        }
    }

    /// One pass through the refund queue.
    pub async fn read_refunds(&self) {
        self.app.jobs.refunds.clone().unwrap().step().await.unwrap();
    }

    /// The same, and again when the messages that name nobody have waited for other deployments.
    pub async fn read_all_refunds(&self) {
        self.read_refunds().await;
        self.advance(HOUR);
        self.read_refunds().await;
    }

    pub async fn apply_retention(&self) {
        while self
            .app
            .jobs
            .housekeeping
            .clone()
            .apply_retention()
            .await
            .unwrap()
            == crate::jobs::Next::Continue
        {}
    }
}
