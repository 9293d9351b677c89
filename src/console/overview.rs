//! The home page: whether the service is working, and how many customers pay.

use maud::{Markup, html};
use serde_json::Value;
use strum::VariantArray;

use super::dates::relative;
use super::history::{customer_of, event_row};
use super::page::{self, url};
use super::visit::{Reply, Visit};
use super::words::{self, count_of, thousands};
use super::{health, webhooks};
use crate::directory::Tally;
use crate::domain::customer::{GUEST_PREFIX, Group, statuses};
use crate::domain::problem::Problem;
use crate::domain::time::Time;
use crate::domain::verdict::Rulebook;
use crate::storage::Database;

const EVENTS_SHOWN: i64 = 10;
const MOST_COUNTED: i64 = 10_000;

pub async fn show(visit: &Visit) -> Reply {
    let now = visit.now();
    let content = html! {
        h1 { "Overview" }
        (health::show(visit))
        (customers(visit.directory.tally().await?.as_ref(), &visit.rules, now))
        div.columns { (jobs(&visit.database, now).await?) (webhooks::card(visit).await?) }
        (latest_events(&visit.database, now).await?)
    };
    page::show(visit, "Overview", content)
}

fn customers(tally: Option<&Tally>, rules: &Rulebook, now: Time) -> Markup {
    let Some(tally) = tally else {
        return html! { section.card #tally { h2 { "Customers" } p.muted { "They are being counted. Look again in a minute." } } };
    };
    html! {
        section.card #tally {
            div.heading {
                h2 { a href="/console/customers" { (count_of(tally.customers, "customer")) } }
                span.muted {
                    "By the last announced verdict"
                    @if let Some(at) = tally.counted_at { ", counted " (relative(at, now)) }
                }
            }
            @if tally.guests > 0 { (guests(tally)) }
            div.tiles { @for figure in grounds(tally, "") { (figure.tile()) } }
            p.muted { (words::WHO_IS_PAYING) }
            ul.rows {
                @for entitlement in rules.current_entitlements() {
                    li data-name=(entitlement.name) { strong { (entitlement.name) } div { (counts(tally, &entitlement.name)) } }
                }
            }
        }
    }
}

fn guests(tally: &Tally) -> Markup {
    html! {
        p.muted #guests {
            "That includes " a href=(url("customers", &[("q", GUEST_PREFIX)])) { (count_of(tally.guests, "guest")) }
            ", known only by a Store account."
            @if tally.guests_signed_in > 0 {
                " For " (thousands(tally.guests_signed_in)) " of those, a signed-in customer has the same purchase. "
                "The figures below count it once, and their lists show both."
            }
        }
    }
}

/// A count of customers, with the URL of the list that shows them.
struct Figure {
    count: i64,
    name: String,
    list: String,
}

impl Figure {
    fn of_status(tally: &Tally, entitlement: &str, status: &str, name: String) -> Self {
        let list = url(
            "customers",
            &[("entitlement", entitlement), ("status", status)],
        );
        Self {
            count: tally.with_status(entitlement, status),
            name,
            list,
        }
    }

    fn tile(&self) -> Markup {
        html! { a.card href=(self.list) { strong { (thousands(self.count)) } " " span { (self.name) } } }
    }

    fn link(&self) -> Markup {
        html! { @if self.count > 0 { a href=(self.list) { strong { (thousands(self.count)) } " " (self.name) } } }
    }
}

/// Counts customers by why they have access: paying, a trial, a grant and so on. An empty `entitlement` means any.
fn grounds(tally: &Tally, entitlement: &str) -> Vec<Figure> {
    let of_group = |group: &Group| {
        let name = match group {
            Group::Paying => "paying",
            Group::Trial => "on trial",
            Group::Pass => "through a pass",
            Group::PayingTwice => "paying twice",
        };
        Figure::of_status(tally, entitlement, group.name(), name.into())
    };
    let granted = Figure {
        count: tally.with_grant(entitlement),
        name: "with a grant".into(),
        list: url(
            "customers",
            &[("entitlement", entitlement), ("granted", "true")],
        ),
    };
    Group::VARIANTS
        .iter()
        .map(of_group)
        .chain([granted])
        .collect()
}

fn counts(tally: &Tally, entitlement: &str) -> Markup {
    // "Active" would lump payers, trials and grants together.
    let others = statuses().filter(|&status| status != "active");
    html! {
        div.counts { @for figure in grounds(tally, entitlement) { (figure.link()) } }
        div.counts.others { @for status in others { (Figure::of_status(tally, entitlement, status, words::name(status)).link()) } }
    }
}

async fn jobs(database: &Database, now: Time) -> Result<Markup, Problem> {
    let mut connection = database.read().await?;
    let due = connection.customer_backlog(now).await?;
    let outdated = connection.outdated_customers(MOST_COUNTED).await?;
    let consumes = connection.consume_backlog().await?;
    Ok(html! {
        section.card #jobs {
            h2 { "Background work" }
            @if let Some(warning) = due.risk_to_keys(now) { p.banner.bad { (warning) } }
            ul.rows {
                li {
                    span.role { "Due" }
                    div {
                        (count_of(due.size, "customer"))
                        @if let Some(oldest) = due.oldest { ", the first " (relative(oldest, now)) }
                    }
                }
                li {
                    span.role { "Outdated" }
                    div { (count_of(outdated, "customer")) @if outdated == MOST_COUNTED { " or more" } ", by a change of entitlements" }
                }
                li { span.role { "Unsettled" } div { (count_of(consumes.size, "consume")) } }
            }
        }
    })
}

async fn latest_events(database: &Database, now: Time) -> Result<Markup, Problem> {
    let bodies = database.read().await?.newest_events(EVENTS_SHOWN).await?;
    let events: Vec<Value> = bodies
        .iter()
        .filter_map(|body| serde_json::from_str(body).ok())
        .collect();
    Ok(html! {
        section.card #events {
            h2 { "Latest events" }
            @if events.is_empty() { p.muted { "None within the retention." } }
            ul.rows { @for event in &events { li { (event_row(event, &customer_of(event), now)) } } }
        }
    })
}
