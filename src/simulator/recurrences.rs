//! Recurrences v8: query and change.

use chrono::TimeDelta;
use serde_json::Value;

use super::accounts::{Item, read_date, text, write_date};
use super::call::Call;
use super::keys::Kind;
use super::orders::end_at_once;
use super::reply::{Outcome, Reply};
use super::state::State;

const DEFAULT_PAGE: i16 = 25;
const END_DATES: [&str; 2] = ["expirationTime", "expirationTimeWithGrace"];

/// A subscription as the Store returns it, with the key's user as its `beneficiary`.
fn present(item: &Item, call: &Call) -> Value {
    let user_id = call.key.as_ref().map_or("", |key| &key.user_id);
    let mut item = item.clone();
    item.insert("beneficiary".into(), format!("pub:{user_id}").into());
    item.into()
}

pub fn query(state: &mut State, call: &Call) -> Outcome {
    let largest_page = state.options.largest_page;
    let account = call.user(state, Kind::Purchase)?;
    let size = call.number("pageSize")?.unwrap_or(DEFAULT_PAGE);
    let size = usize::try_from(size).map_err(|_| Reply::bad_field("pageSize is negative"))?;
    let items = account
        .iter()
        .flat_map(|account| &account.subscriptions)
        .map(|item| present(item, call));
    call.page(
        items.collect(),
        size.min(largest_page),
        state.options.empty_reply,
    )
}

pub fn change(state: &mut State, call: &Call) -> Outcome {
    let item = (call.user(state, Kind::Purchase)?.into_iter())
        .flat_map(|account| &mut account.subscriptions)
        .find(|item| text(item, "id") == call.segment("id"))
        .ok_or_else(|| {
            Reply::error(
                404,
                "RecurrenceNotFound",
                "This user has no such subscription",
            )
        })?;
    if !matches!(text(item, "recurrenceState"), "Active" | "InDunning") {
        return Err(Reply::error(
            400,
            "InvalidRecurrenceState",
            "The subscription has ended",
        ));
    }
    match call.text("changeType")? {
        "Extend" => {
            let missing = || Reply::bad_field("extensionTimeInDays is required");
            let days = call.number("extensionTimeInDays")?.ok_or_else(missing)?;
            for name in END_DATES {
                if let Some(end) = read_date(item, name)
                    .and_then(|end| end.checked_add_signed(TimeDelta::days(days.into())))
                {
                    item.insert(name.into(), write_date(end));
                }
            }
        }
        "ToggleAutoRenew" => {
            item.insert("autoRenew".into(), false.into());
        }
        "Cancel" | "Refund" => end_at_once(item, call.now).map_err(|it| Reply::bad_field(&it))?,
        _ => {
            return Err(Reply::bad_field(
                "changeType must be Cancel, Extend, Refund or ToggleAutoRenew",
            ));
        }
    }
    item.insert("lastModified".into(), write_date(call.now));
    Ok(Reply::json(200, &present(item, call)))
}
