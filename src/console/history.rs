//! Events and actions, on a customer's page and across customers.

use maud::{Markup, html};
use serde_json::Value;

use super::dates::{moment, relative};
use super::page::{customer_link, url};
use super::words;
use crate::domain::time::Time;
use crate::storage::{Action, ActionName, ActionOutcome};
use crate::support::{HISTORY_SHOWN, View};

pub fn events(view: &View, now: Time) -> Markup {
    html! {
        section.card #events {
            h2 { "Events" }
            @if view.events.is_empty() { p.muted { "None within the retention." } }
            ul.rows { @for event in &view.events { li { (event_row(event, &html! {}, now)) } } }
            (cut_off(view.events.len(), "The export has them all."))
        }
    }
}

/// One event in a list. `whose` names the customer, on pages that are not about one customer.
pub fn event_row(event: &Value, whose: &Markup, now: Time) -> Markup {
    html! {
        span.role { @if let Some(at) = time(event, "/timestamp") { (relative(at, now)) } }
        div { code { (text(event, "/type").unwrap_or_default()) } " " (whose) br; (summary(event)) }
    }
}

/// A note that only the latest entries are shown, if the list has reached its limit.
pub fn cut_off(shown: usize, remedy: &str) -> Markup {
    html! { @if shown as i64 == HISTORY_SHOWN { p.muted { "These are only the latest " (HISTORY_SHOWN) ". " (remedy) } } }
}

/// A link to the event's customer. Empty for `customer.erased`, so that an erased id is never shown.
pub fn customer_of(event: &Value) -> Markup {
    let id = text(event, "/data/customer_id")
        .filter(|_| text(event, "/type") != Some("customer.erased"));
    id.map(customer_link).unwrap_or_default()
}

pub fn text<'a>(json: &'a Value, pointer: &str) -> Option<&'a str> {
    json.pointer(pointer)?.as_str()
}

pub fn time(json: &Value, pointer: &str) -> Option<Time> {
    serde_json::from_value(json.pointer(pointer)?.clone()).ok()
}

fn summary(event: &Value) -> String {
    if let Some(entitlement) = text(event, "/data/entitlement") {
        let before = words::name(text(event, "/data/previous/status").unwrap_or("none"));
        let after = words::name(text(event, "/data/verdict/status").unwrap_or("unknown"));
        let mut line = format!("{entitlement}: {before} → {after}");
        if let Some(name) = text(event, "/data/verdict/grant_name") {
            line += &format!(", by the grant {name}");
        }
        if event.pointer("/data/verdict/billing_issue") == Some(&Value::Bool(true)) {
            line += ", with a billing issue";
        }
        if event.pointer("/data/verdict/paying_twice") == Some(&Value::Bool(true)) {
            line += ", paying twice";
        }
        return line;
    }
    let fields = [
        "/data/from",
        "/data/kind",
        "/data/reason",
        "/data/product_id",
        "/data/event_state",
    ];
    let mut parts: Vec<_> = fields
        .iter()
        .filter_map(|field| text(event, field))
        .map(str::to_owned)
        .collect();
    parts.extend(event.pointer("/data/quantity").map(Value::to_string));
    parts.join(": ")
}

pub fn actions(view: &View) -> Markup {
    html! {
        section.card #actions {
            h2 { "Actions" }
            @if view.actions.is_empty() { p.muted { "None so far." } }
            ul.rows { @for action in &view.actions { li { (action_row(action, &html! {})) } } }
            a href=(url("actions", &[("customer_id", view.customer_id.as_str())])) { "Search all their actions" }
            (cut_off(view.actions.len(), ""))
        }
    }
}

/// One action in a list. `whose` names the customer, on pages that are not about one customer.
pub fn action_row(action: &Action, whose: &Markup) -> Markup {
    html! {
        span.role { (moment(action.at)) }
        div {
            (whose) strong { (past_tense(action.action)) }
            @if !action.detail.is_empty() { " " (action.detail) }
            ", by " a href=(url("actions", &[("service", &action.service)])) { (action.service) }
            (outcome_badge(action.outcome))
            @if let Some(effect) = &action.effect { br; (effect) }
            @if let Some(reason) = &action.reason { br; q.muted { (reason) } }
        }
    }
}

pub fn past_tense(action: ActionName) -> &'static str {
    match action {
        ActionName::Grant => "Granted",
        ActionName::RemoveGrant => "Removed a grant",
        ActionName::GiveClaim => "Gave a purchase",
        ActionName::TakeClaim => "Took away a purchase",
        ActionName::FreeClaims => "Freed claims",
        ActionName::Erase => "Erased",
        ActionName::Extend => "Extended",
        ActionName::StopRenewal => "Stopped renewal",
        ActionName::Cancel => "Cancelled",
        ActionName::Refund => "Refunded",
        ActionName::Consume => "Spent",
        ActionName::RemoveAccount => "Removed a Store account",
        ActionName::Resend => "Resent",
        ActionName::Merge => "Merged in",
    }
}

pub fn outcome_badge(outcome: ActionOutcome) -> Markup {
    html! {
        @match outcome {
            ActionOutcome::Done => {}
            ActionOutcome::Failed => { " " span.badge.bad { "Not applied" } }
            ActionOutcome::Sent | ActionOutcome::Unknown => { " " span.badge.warn { "Outcome unknown" } }
        }
    }
}
