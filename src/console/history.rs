//! The lower half of a customer's page: events and actions.

use maud::{Markup, html};
use serde_json::Value;

use super::dates::relative;
use crate::customers::View;
use crate::storage::ActionOutcome;
use crate::time::Time;

pub fn events(view: &View, now: Time) -> Markup {
    html! {
        section.card #events {
            h2 { "Events" }
            @if view.events.is_empty() { p.muted { "None within the retention." } }
            ul.rows { @for event in &view.events { li {
                span.role { @if let Some(at) = text(event, "/timestamp").and_then(|at| serde_json::from_value(at.into()).ok()) { (relative(at, now)) } }
                div { code { (text(event, "/type").unwrap_or_default()) } br; (summary(event)) }
            } } }
        }
    }
}

fn text<'a>(event: &'a Value, pointer: &str) -> Option<&'a str> {
    event.pointer(pointer)?.as_str()
}

fn summary(event: &Value) -> String {
    let field = |pointer| text(event, pointer);
    if let Some(entitlement) = field("/data/entitlement") {
        let status = |pointer, absent| field(pointer).unwrap_or(absent).replace('_', " ");
        let before = status("/data/previous/status", "none");
        let after = status("/data/verdict/status", "unknown");
        return format!("{entitlement}: {before} → {after}");
    }
    let parts = [
        "/data/kind",
        "/data/reason",
        "/data/product_id",
        "/data/event_state",
    ]
    .map(field);
    parts.into_iter().flatten().collect::<Vec<_>>().join(": ")
}

pub fn actions(view: &View, now: Time) -> Markup {
    html! {
        section.card #actions {
            h2 { "Actions" }
            @if view.actions.is_empty() { p.muted { "None so far." } }
            ul.rows { @for action in &view.actions { li {
                span.role { (relative(action.at, now)) }
                div {
                    strong { (<&str>::from(action.action).replace('_', " ")) } " " (action.detail) ", by " (action.service)
                    @match action.outcome {
                        ActionOutcome::Done => {}
                        ActionOutcome::Failed => { " " span.badge.bad { "Not applied" } }
                        ActionOutcome::Sent | ActionOutcome::Unknown => { " " span.badge.warn { "Outcome unknown" } }
                    }
                    @if let Some(reason) = &action.reason { br; q.muted { (reason) } }
                }
            } } }
        }
    }
}
