//! What every simulated API shares: counting, faults, authentication, throttling, paging and error bodies.

use std::collections::HashMap;
use std::time::Duration;

use actix_web::http::StatusCode;
use actix_web::web::{Bytes, Data};
use actix_web::{HttpRequest, HttpResponse, Route};
use chrono::{DateTime, TimeDelta, Utc};
use serde::{Deserialize, Serialize};
use serde_json::{Value, json};

use super::accounts::Account;
use super::keys::{self, Kind};
use super::{CLIENT_ID, State, World, entra, faults};

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Api {
    Entra,
    Keys,
    Renew,
    Recurrences,
    Change,
    Collections,
    Consume,
    Clawback,
    Queue,
    Analytics,
}

pub struct Reply {
    pub status: u16,
    pub headers: Vec<(String, String)>,
    pub body: String,
}

pub type Outcome = Result<Reply, Reply>;

impl Reply {
    pub fn json(status: u16, body: &Value) -> Self {
        Self::text(status, "application/json; charset=utf-8", body.to_string())
    }

    pub fn text(status: u16, content_type: &str, body: String) -> Self {
        Self {
            status,
            headers: vec![("content-type".into(), content_type.into())],
            body,
        }
    }

    /// The Store's error envelope.
    pub fn error(status: u16, inner_code: &str, detail: &str) -> Self {
        let code = StatusCode::from_u16(status)
            .ok()
            .and_then(|status| status.canonical_reason())
            .unwrap_or("Error");
        let inner =
            json!({ "code": inner_code, "data": [detail], "details": [], "message": detail });
        let code = code.replace(' ', "");
        Self::json(
            status,
            &json!({ "code": code, "data": [], "details": [], "innererror": inner, "message": detail, "source": "Simulator" }),
        )
    }

    pub fn bad_field(detail: &str) -> Self {
        Self::error(400, "InvalidRequestBody", detail)
    }
}

/// One request to a simulated API.
pub struct Call {
    pub api: Api,
    pub request: HttpRequest,
    pub raw_body: Bytes,
    /// Null unless the body is JSON.
    pub body: Value,
    pub now: DateTime<Utc>,
    /// The user's key, if the body has one that this simulator signed.
    pub key: Option<keys::Claims>,
}

pub fn route(method: Route, api: Api, handler: fn(&mut State, &Call) -> Outcome) -> Route {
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
            let (reply, delay) = answer(&mut world.state.lock(), &call, handler);
            if !delay.is_zero() {
                tokio::time::sleep(delay).await;
            }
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

fn answer(
    state: &mut State,
    call: &Call,
    handler: fn(&mut State, &Call) -> Outcome,
) -> (Reply, Duration) {
    *state.calls.entry(call.api).or_default() += 1;
    let fault = faults::take(&mut state.faults, call).unwrap_or_default();
    let mut handle = || handler(state, call).unwrap_or_else(|refusal| refusal);
    let reply = match fault.reply() {
        Some(injected) if fault.after_effect => {
            handle();
            injected
        }
        Some(injected) => injected,
        None => handle(),
    };
    (reply, Duration::from_millis(fault.delay_ms.into()))
}

impl Call {
    pub fn header(&self, name: &str) -> Option<&str> {
        self.request.headers().get(name)?.to_str().ok()
    }

    pub fn segment(&self, name: &str) -> &str {
        self.request.match_info().get(name).unwrap_or_default()
    }

    pub fn query(&self) -> HashMap<String, String> {
        serde_urlencoded::from_str(self.request.query_string()).unwrap_or_default()
    }

    pub fn field(&self, name: &str) -> Option<&Value> {
        self.body.get(name).filter(|value| !value.is_null())
    }

    pub fn text(&self, name: &str) -> Result<&str, Reply> {
        self.field(name)
            .and_then(Value::as_str)
            .ok_or_else(|| Reply::bad_field(&format!("{name} must be a string")))
    }

    pub fn require_bearer(&self, state: &State, audience: &str) -> Result<(), Reply> {
        let bearer = self
            .header("authorization")
            .and_then(|value| value.strip_prefix("Bearer "));
        let bearer = bearer.ok_or_else(|| {
            Reply::error(401, "PartnerAadTicketRequired", "No Entra token was sent")
        })?;
        entra::require_token(state, bearer, audience, self.now)
    }

    pub fn require_json(&self) -> Result<(), Reply> {
        if !self
            .header("content-type")
            .is_some_and(|kind| kind.starts_with("application/json"))
        {
            return Err(Reply::error(
                415,
                "UnsupportedMediaType",
                "Content-Type must be application/json",
            ));
        }
        if self.header("content-length").is_none() {
            return Err(Reply::error(
                411,
                "LengthRequired",
                "Content-Length is required",
            ));
        }
        if self.body.is_object() {
            Ok(())
        } else {
            Err(Reply::bad_field("The body must be a JSON object"))
        }
    }

    /// The body's key, if it is genuine, of this kind, in date, not revoked and made for this app.
    pub fn require_key(
        &self,
        state: &State,
        kind: Kind,
        refusal: Reply,
    ) -> Result<&keys::Claims, Reply> {
        let is_good = |key: &&keys::Claims| {
            let account = state.accounts.get(&key.account);
            key.kind == kind
                && self.now < key.expires
                && account.is_some_and(|it| it.key_generation == key.generation)
        };
        let key = self.key.as_ref().filter(is_good).ok_or(refusal)?;
        if key.client_id != CLIENT_ID.replace('-', "") {
            return Err(Reply::error(
                401,
                "InconsistentClientId",
                "The key was made for another app than the token",
            ));
        }
        Ok(key)
    }

    /// Everything that a call about a user must pass. `None` if the account is in another sandbox.
    pub fn user<'s>(
        &self,
        state: &'s mut State,
        kind: Kind,
    ) -> Result<Option<&'s mut Account>, Reply> {
        self.require_bearer(state, entra::STORE)?;
        self.require_json()?;
        let refusal = "AuthenticationTokenInvalid: the B2B key failed validation (IDX10511)";
        let key = self.require_key(
            state,
            kind,
            Reply::error(401, "AuthenticationFailure", refusal),
        )?;
        let limit = state.options.query_limit;
        let Some(account) = state.accounts.get_mut(&key.account) else {
            return Ok(None);
        };
        self.throttle(account, limit)?;
        let sandbox = self
            .field("sbx")
            .and_then(Value::as_str)
            .unwrap_or("RETAIL");
        Ok((sandbox == account.sandbox).then_some(account))
    }

    fn throttle(&self, account: &mut Account, limit: u32) -> Result<(), Reply> {
        let (window_ends, used) = account.windows.entry(self.api).or_default();
        if *window_ends <= self.now {
            *window_ends = self.now + TimeDelta::minutes(5);
            *used = 0;
        }
        *used = used.saturating_add(1);
        if limit == 0 || *used <= limit {
            return Ok(());
        }
        let mut reply = Reply::json(
            429,
            &json!({ "maxRequests": limit, "periodInSeconds": 300, "limitType": "Rate" }),
        );
        reply.headers.push((
            "retry-after".into(),
            ((*window_ends - self.now).num_seconds() + 1).to_string(),
        ));
        Err(reply)
    }

    /// The page of `items` that the body's `continuationToken` asks for.
    pub fn page(&self, items: Vec<Value>, size: usize) -> Outcome {
        let offset = |token: &Value| {
            serde_json::from_str::<Value>(token.as_str()?)
                .ok()?
                .get("offset")?
                .as_u64()
        };
        let offset = self
            .field("continuationToken")
            .map_or(Some(0), offset)
            .and_then(|at| usize::try_from(at).ok());
        let offset = offset
            .ok_or_else(|| Reply::bad_field("continuationToken is not one that was given"))?;
        let next = offset.saturating_add(size.max(1));
        let token = (next < items.len()).then(|| json!({ "offset": next }).to_string());
        let items: Vec<_> = items.into_iter().take(next).skip(offset).collect();
        Ok(Reply::json(
            200,
            &token.map_or_else(
                || json!({ "items": items }),
                |token| json!({ "items": items, "continuationToken": token }),
            ),
        ))
    }
}
