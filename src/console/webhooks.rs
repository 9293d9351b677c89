//! Webhooks on the overview, and a page of each one's failed deliveries.

use maud::{Markup, html};
use serde::Deserialize;
use serde_json::Value;

use super::actions::{self, Verb};
use super::dates::relative;
use super::history::{customer_of, text};
use super::page::{self, ROWS_PER_PAGE, url};
use super::pager::Pager;
use super::visit::{Reply, Visit};
use super::words::{count_of, thousands};
use crate::domain::problem::Problem;
use crate::http::WebhookHealth;
use crate::storage::ActionName;
use crate::storage::{DeliveryCounts, FailedDelivery};

const MOST_COUNTED: i64 = 10_000;

pub async fn card(visit: &Visit) -> Result<Markup, Problem> {
    let webhooks = visit.webhooks.health(&visit.database).await?;
    Ok(html! {
        section.card #webhooks {
            h2 { "Webhooks" }
            @if webhooks.is_empty() { p.muted { "None is set up." } }
            ul.rows { @for webhook in &webhooks { li { (webhook_row(webhook)) } } }
        }
    })
}

fn webhook_row(
    WebhookHealth {
        name,
        stopped,
        counts,
    }: &WebhookHealth,
) -> Markup {
    html! {
        span.role { code { (name) } }
        div.actions {
            @if counts.failing > 0 || *stopped {
                span.badge.bad { @if *stopped { "Stopped" } @else { "Failing" } }
                a href=(url("webhook", &[("name", name)])) { (how_many_failed(counts)) }
                span.muted { (counts.last_error.as_deref().unwrap_or_default()) }
            } @else {
                span.badge { "No failures" }
                span.muted { (thousands(counts.pending)) (or_more(counts)) " waiting" }
            }
        }
    }
}

fn how_many_failed(counts: &DeliveryCounts) -> String {
    count_of(counts.failing, "failed delivery") + or_more(counts)
}

fn or_more(counts: &DeliveryCounts) -> &'static str {
    if counts.pending == MOST_COUNTED {
        " or more"
    } else {
        ""
    }
}

#[derive(Deserialize)]
struct Query {
    name: String,
    #[serde(default)]
    after: String,
}

pub async fn failures(visit: &Visit) -> Reply {
    let Query { name, after } = visit.query()?;
    visit.webhooks.require(&name)?;
    let pager = Pager(&after);
    let outcome = actions::outcome(visit, |it| it.action.action == ActionName::Resend).await?;
    let mut connection = visit.database.read().await?;
    let counts = connection.delivery_counts(&name).await?;
    let is_stopped = connection.webhook_state(&name).await?.is_stopped;
    let failed = connection
        .failed_deliveries(&name, pager.cursor().parse().unwrap_or(0), ROWS_PER_PAGE)
        .await?;
    let last = failed
        .last()
        .filter(|_| failed.len() == usize::from(ROWS_PER_PAGE));
    let next = last.map(|last| last.version.to_string());
    let content = html! {
        (outcome)
        div.heading {
            h1 { (how_many_failed(&counts)) " to " (name) }
            @if (is_stopped || !failed.is_empty()) && visit.session.is_admin { div.actions { "All of them: " (actions::button(visit, Verb::Resend, &name, "")) } }
        }
        section.card #failures {
            @if is_stopped { p { "Its receiver has answered 410, so nothing is sent to it until a resend." } }
            p.muted { (count_of(counts.pending - counts.failing, "other delivery")) " in the queue." }
            ul.rows { @for delivery in &failed { li { (failure_row(visit, &name, delivery)) } } }
        }
        (pager.links(next.as_deref(), |after| url("webhook", &[("name", &name), ("after", after)])))
    };
    page::show(visit, "Failed deliveries", content)
}

fn failure_row(visit: &Visit, webhook: &str, delivery: &FailedDelivery) -> Markup {
    let now = visit.now();
    let event: Value = serde_json::from_str(&delivery.body).unwrap_or_default();
    html! {
        span.role { (relative(delivery.last_attempt_at, now)) }
        div {
            code { (text(&event, "/type").unwrap_or_default()) } " " (customer_of(&event)) br;
            strong { (delivery.last_error) } ", on attempt " (delivery.attempts) ". "
            @match delivery.next_attempt_at {
                Some(at) => { "The next is " (relative(at.max(now), now)) "." }
                None => "No more will be made.",
            }
            br; code.muted { (delivery.event_id) }
        }
        div.actions { (actions::button(visit, Verb::Resend, webhook, &delivery.event_id)) }
    }
}
