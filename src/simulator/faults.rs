//! Injected failures and delay.

use std::collections::BTreeMap;

use serde::Deserialize;
use serde_json::Value;

use super::api::Api;
use super::call::Call;
use super::reply::Reply;

#[derive(Clone, Default, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct Fault {
    api: Option<Api>,
    account: Option<String>,
    /// Limits the fault to calls whose raw body contains this text.
    containing: Option<String>,
    /// How many matching calls to let through first.
    skip: u32,
    /// How many calls to affect. If absent, all are affected.
    times: Option<u32>,
    pub delay_ms: u32,
    /// Hold the reply back until it is released.
    pub hold: bool,
    status: Option<u16>,
    headers: BTreeMap<String, String>,
    /// The reply's body. A string is sent as it is, and anything else as JSON.
    body: Option<Value>,
    /// Carry the request out before failing, as when a reply is lost.
    pub after_effect: bool,
}

/// The first fault that applies to `call`, counted against its `times`.
pub fn take(faults: &mut [Fault], call: &Call) -> Option<Fault> {
    let fault = faults.iter_mut().find(|fault| fault.applies_to(call))?;
    if fault.skip > 0 {
        fault.skip -= 1;
        return None;
    }
    fault.times = fault.times.map(|times| times - 1);
    Some(fault.clone())
}

impl Fault {
    fn applies_to(&self, call: &Call) -> bool {
        self.times != Some(0)
            && self.api.is_none_or(|api| api == call.api)
            && self
                .account
                .as_ref()
                .is_none_or(|name| call.key.as_ref().is_some_and(|key| key.account == *name))
            && self
                .containing
                .as_ref()
                .is_none_or(|text| String::from_utf8_lossy(&call.raw_body).contains(text))
    }

    /// The reply to give in place of the real one.
    pub fn reply(&self) -> Option<Reply> {
        let status = self.status.or(self.body.is_some().then_some(200))?;
        let mut reply = match &self.body {
            Some(Value::String(text)) => Reply::text(status, "text/plain", text.clone()),
            Some(json) => Reply::json(status, json),
            None => Reply::error(status, "InjectedFault", "The simulator was told to fail"),
        };
        reply.headers.extend(self.headers.clone());
        Some(reply)
    }
}
