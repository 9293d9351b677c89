//! Entra's client-credentials grant, v1 and v2.

use std::collections::HashMap;

use serde_json::{Value, json};

use super::assertions::{self, ASSERTION_TYPE};
use super::call::Call;
use super::identity::{ANALYTICS_AUDIENCE, CLIENT_ID, STORE_AUDIENCE, TENANT_ID};
use super::keys;
use super::reply::{Outcome, Reply};
use super::state::State;

const TICKETS: [&str; 2] = [
    "https://onestore.microsoft.com/b2b/keys/create/collections",
    "https://onestore.microsoft.com/b2b/keys/create/purchase",
];

fn refusal(status: u16, error: &str, code: u32, description: &str) -> Reply {
    let description = format!("AADSTS{code}: {description}");
    Reply::json(
        status,
        &json!({ "error": error, "error_description": description, "error_codes": [code] }),
    )
}

pub fn token_v2(state: &mut State, call: &Call) -> Outcome {
    let form = authenticate(state, call)?;
    let audience = form
        .get("scope")
        .and_then(|scope| scope.strip_suffix("/.default"));
    let audience =
        audience.filter(|audience| *audience == STORE_AUDIENCE || TICKETS.contains(audience));
    let audience =
        audience.ok_or_else(|| refusal(400, "invalid_scope", 70_011, "Unknown scope."))?;
    Ok(grant(
        state,
        call,
        audience,
        state.options.token_lifetime_seconds.into(),
    ))
}

pub fn token_v1(state: &mut State, call: &Call) -> Outcome {
    let form = authenticate(state, call)?;
    let audience = form.get("resource").map(String::as_str);
    let audience = audience.filter(|audience| {
        [STORE_AUDIENCE, ANALYTICS_AUDIENCE].contains(audience) || TICKETS.contains(audience)
    });
    let audience =
        audience.ok_or_else(|| refusal(400, "invalid_resource", 500_011, "Unknown resource."))?;
    Ok(grant(
        state,
        call,
        audience,
        state.options.token_lifetime_seconds.to_string().into(),
    ))
}

fn authenticate(state: &mut State, call: &Call) -> Result<HashMap<String, String>, Reply> {
    let is_form = call
        .header("content-type")
        .is_some_and(|kind| kind.starts_with("application/x-www-form-urlencoded"));
    let form: HashMap<String, String> =
        serde_urlencoded::from_bytes(&call.raw_body).unwrap_or_default();
    let has =
        |name: &str, values: &[String]| form.get(name).is_some_and(|value| values.contains(value));
    if call.segment("tenant") != TENANT_ID {
        Err(refusal(400, "invalid_request", 90_002, "No such tenant."))
    } else if !is_form || !has("grant_type", &["client_credentials".into()]) {
        Err(refusal(
            400,
            "invalid_request",
            900_144,
            "Send a form with grant_type=client_credentials.",
        ))
    } else if !has("client_id", &[CLIENT_ID.into()]) {
        Err(refusal(
            400,
            "unauthorized_client",
            700_016,
            "No such app in this tenant.",
        ))
    } else if let Some(assertion) = form.get("client_assertion") {
        if form.contains_key("client_secret")
            || !has("client_assertion_type", &[ASSERTION_TYPE.into()])
        {
            return Err(refusal(
                400,
                "invalid_request",
                900_144,
                "Send client_assertion_type, and no secret.",
            ));
        }
        assertions::verify(state, call, assertion)
            .map_err(|(code, description)| refusal(401, "invalid_client", code, description))?;
        Ok(form)
    } else if has("client_secret", &state.options.expired_client_secrets) {
        Err(refusal(
            401,
            "invalid_client",
            7_000_222,
            "The secret has expired.",
        ))
    } else if !has("client_secret", &state.options.client_secrets) {
        Err(refusal(
            401,
            "invalid_client",
            7_000_215,
            "The secret is wrong.",
        ))
    } else {
        Ok(form)
    }
}

fn grant(state: &State, call: &Call, audience: &str, expires_in: Value) -> Reply {
    // Round the time up, so that the token lasts at least as long as `expires_in` says.
    let next_second = call.now.timestamp() + 1;
    let token = keys::sign(&json!({
        "aud": audience,
        "iss": format!("https://sts.windows.net/{TENANT_ID}/"),
        "appid": CLIENT_ID,
        "exp": next_second + i64::from(state.options.token_lifetime_seconds),
        "generation": state.options.token_generation,
        "uti": fastrand::u64(..),
    }));
    Reply::json(
        200,
        &json!({ "token_type": "Bearer", "expires_in": expires_in, "access_token": token }),
    )
}
