//! Making and renewing Store ID keys.

use serde_json::json;

use super::call::Call;
use super::guards::require_token;
use super::identity::STORE_AUDIENCE;
use super::keys::{Kind, Mint};
use super::reply::{Outcome, Reply};
use super::state::State;

fn kind_of_host(call: &Call) -> Kind {
    if call.request.path().starts_with("/purchase/") {
        Kind::Purchase
    } else {
        Kind::Collections
    }
}

/// Makes a Store ID key from a ticket, as a client asks Windows to do.
pub fn create(state: &mut State, call: &Call) -> Outcome {
    call.require_json()?;
    let kind = kind_of_host(call);
    let audience = format!("{}/b2b/keys/create/{}", STORE_AUDIENCE, kind.name());
    require_token(state, call.text("serviceTicket")?, &audience, call.now)?;
    let (name, account) = call.signed_in(state)?;
    let mint = Mint::for_user(call.text("publisherUserId").unwrap_or("NoUserIdProvided"));
    Ok(Reply::json(
        200,
        &json!({ "key": mint.key(kind, name, account.key_generation, call.now) }),
    ))
}

pub fn renew(state: &mut State, call: &Call) -> Outcome {
    call.require_json()?;
    require_token(state, call.text("serviceTicket")?, STORE_AUDIENCE, call.now)?;
    let refusal = Reply::error(401, "AuthenticationTokenInvalid", "The token is not valid");
    let old = call.require_key(state, kind_of_host(call), refusal)?;
    let mint = Mint::for_user(&old.user_id);
    Ok(Reply::json(
        200,
        &json!({ "key": mint.key(old.kind, &old.account, old.generation, call.now) }),
    ))
}
