//! What the Store checks before it answers: the token, the body, the key and the user's rate of calls.

use chrono::{DateTime, TimeDelta, Utc};
use serde_json::{Value, json};

use super::accounts::Account;
use super::call::Call;
use super::identity::{CLIENT_ID, STORE_AUDIENCE};
use super::keys::{self, Kind};
use super::reply::Reply;
use super::state::State;

impl Call {
    pub fn require_bearer(&self, state: &State, audience: &str) -> Result<(), Reply> {
        let bearer = self
            .header("authorization")
            .and_then(|value| value.strip_prefix("Bearer "));
        let bearer = bearer.ok_or_else(|| {
            Reply::error(401, "PartnerAadTicketRequired", "No Entra token was sent")
        })?;
        require_token(state, bearer, audience, self.now)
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

    /// Runs every check on a call about a user, and returns their account. `None` if it is in another sandbox.
    pub fn user<'s>(
        &self,
        state: &'s mut State,
        kind: Kind,
    ) -> Result<Option<&'s mut Account>, Reply> {
        self.require_bearer(state, STORE_AUDIENCE)?;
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
        Ok((sandbox == account.sandbox.0).then_some(account))
    }

    /// The account that is signed in to Windows' Store app, which `Authorization: XBL3.0 x=ACCOUNT` stands for.
    pub fn signed_in<'s>(&self, state: &'s mut State) -> Result<(&str, &'s mut Account), Reply> {
        let header = self.header("authorization").unwrap_or_default();
        let name = header.strip_prefix("XBL3.0 x=").unwrap_or_default();
        let nobody = || {
            Reply::error(
                401,
                "UserNotSignedIn",
                "Send Authorization: XBL3.0 x=ACCOUNT",
            )
        };
        Ok((name, state.accounts.get_mut(name).ok_or_else(nobody)?))
    }

    fn throttle(&self, account: &mut Account, limit: u32) -> Result<(), Reply> {
        let (window_ends, used) = account.windows.entry(self.api).or_default();
        if *window_ends <= self.now {
            *window_ends = self.now + TimeDelta::minutes(5);
            *used = 0;
        }
        *used = used.saturating_add(1);
        account.most_calls = account.most_calls.max(*used);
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
}

pub fn require_token(
    state: &State,
    token: &str,
    audience: &str,
    now: DateTime<Utc>,
) -> Result<(), Reply> {
    let is_good = |claims: Value| {
        Some(
            claims.get("aud")? == audience
                && claims.get("exp")?.as_i64()? > now.timestamp()
                && *claims.get("generation")? == state.options.token_generation,
        )
    };
    match keys::open(token).and_then(is_good) {
        Some(true) => Ok(()),
        _ => Err(Reply::error(
            401,
            "AuthenticationTokenInvalid",
            "The token is not valid",
        )),
    }
}
