//! The simulator, driven through its control API as a user would.

use serde_json::{Value, json};

use super::http::{self, Request};
use crate::simulator::{Simulator, settings};

pub struct Microsoft {
    pub simulator: Simulator,
    http: reqwest::Client,
}

impl Microsoft {
    pub fn new(simulator: Simulator) -> Self {
        Self {
            simulator,
            http: http::client(),
        }
    }

    /// The simulator's app, with the entitlements `pro` and `dlc`.
    pub fn settings(&self) -> String {
        settings::microsoft(self.simulator.address) + &settings::entitlements()
    }

    pub fn call(&self, line: &str) -> Request {
        let (method, path) = line.split_once(' ').unwrap();
        Request(self.http.request(
            method.parse().unwrap(),
            format!("http://{}{path}", self.simulator.address),
        ))
    }

    pub async fn control(&self, line: &str, body: Value) -> Value {
        self.call(&line.replacen(' ', " /control/", 1))
            .json(&body)
            .await
            .ok()
            .clone()
    }

    /// New keys for an account, as a request body.
    pub async fn keys(&self, account: &str) -> Value {
        self.control(&format!("POST accounts/{account}/keys"), json!({}))
            .await
    }

    /// Makes or changes an account, and gives new keys for it.
    pub async fn account(&self, account: &str, holdings: Value) -> Value {
        self.control(&format!("PUT accounts/{account}"), holdings)
            .await
    }

    /// An account with one subscription, which differs from a healthy one as `record` says.
    pub async fn subscriber(&self, account: &str, record: Value) -> Value {
        self.account(account, json!({ "subscriptions": [record] }))
            .await
    }

    pub async fn faults(&self, faults: Value) {
        self.control("PUT faults", faults).await;
    }

    pub async fn fail(&self) {
        self.faults(
            json!([{ "api": "recurrences", "status": 503 }, { "api": "collections", "status": 503 }]),
        )
        .await;
    }

    pub async fn recover(&self) {
        self.faults(json!([])).await;
    }

    /// Has `api` hold back its next `times` replies.
    pub async fn hold(&self, api: &str, times: u32) {
        self.faults(json!([{ "api": api, "hold": true, "times": times }]))
            .await;
    }

    pub async fn held(&self) -> u64 {
        self.control("GET stats", json!({})).await["held"]
            .as_u64()
            .unwrap()
    }

    pub async fn until_holding(&self, count: u64) {
        let holds_enough = async || self.held().await == count;
        super::eventually("the replies are held", holds_enough).await;
    }

    /// Sends every reply that is held.
    pub async fn release(&self) {
        self.control("POST release", json!({})).await;
    }

    pub async fn calls(&self, api: &str) -> u64 {
        self.control("GET stats", json!({})).await["calls"][api]
            .as_u64()
            .unwrap_or(0)
    }
}
