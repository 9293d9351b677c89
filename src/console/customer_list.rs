//! The results of a search, and lists by entitlement and status.

use maud::{Markup, html};

use super::actions;
use super::dates::{moment, relative};
use super::diagnosis;
use super::form::{Field, Form};
use super::page::{self, ROWS_PER_PAGE, Tone, banner, customer_link, customer_url, url};
use super::pager::Pager;
use super::visit::{Reply, Visit};
use super::words;
use crate::customers::CustomerId;
use crate::directory::{CustomerList, Filter, Listed, statuses};
use crate::domain::customer::{Group, Term, TermKind};
use crate::domain::problem::Problem;
use crate::domain::time::Time;
use crate::domain::verdict::Rulebook;
use crate::http::downloads;
use crate::http::routes::CustomerQuery;
use crate::text;

pub async fn show(visit: &Visit) -> Reply {
    let query: CustomerQuery = visit.query()?;
    let filter = query.filter();
    if query.wants_csv() {
        return downloads::customers(visit.directory.clone(), filter).await;
    }
    let pager = Pager(query.after());
    let list = visit
        .directory
        .find(&filter, pager.cursor(), ROWS_PER_PAGE)
        .await?;
    let is_whole = pager.cursor().is_empty() && list.next.is_none();
    let q = &text::as_seen(&filter.q);
    let traces = traces_of(visit, q).await?;
    if let [only] = list.customers.as_slice()
        && is_whole
        && traces.is_none()
        && is_meant(only, q)
    {
        return Ok(page::redirect(&customer_url(&only.customer_id)).finish());
    }
    let total = if is_whole {
        Some(words::count_of(list.customers.len() as i64, "customer"))
    } else {
        total(visit, &filter).await?
    };
    let content = html! {
        div.heading {
            h1 { "Customers" }
            div.actions {
                a.button href=(list_url(&filter, ("format", "csv"))) { "Download CSV" }
                a.button href="/console/new" { "New customer…" }
            }
        }
        (filter_form(&filter, &visit.rules))
        @if filter.status == Group::Paying.name() { p.muted { (words::WHO_IS_PAYING) } }
        @if !filter.status.is_empty() && visit.customers.guests.enabled {
            p.muted { "A guest and a signed-in customer with the same purchase are two here, and one in the overview's figures." }
        }
        @match traces {
            Some(traces) if list.customers.is_empty() => (traces),
            traces => { (traces.unwrap_or_default()) (results(&list, total, visit.now())) }
        }
        (pager.links(list.next.as_deref(), |after| list_url(&filter, ("after", after))))
    };
    page::show(visit, "Customers", content)
}

/// Whether the only result of the search `q` is surely the customer meant. It is not if `q` is only the start of their
/// id or label, or only resembles it: Shadow9 may be a different person from Shadow99.
fn is_meant(found: &Listed, q: &str) -> bool {
    let fold = |text: &str| Term::new(TermKind::Id, text).text;
    let names = [Some(&found.customer_id), found.label.as_ref()];
    let names: Vec<_> = names.into_iter().flatten().map(|name| fold(name)).collect();
    let q = fold(q);
    let is_alike = |name: &String| name.starts_with(&q) || q.starts_with(&format!("{name}#"));
    names.contains(&q) || !names.iter().any(is_alike)
}

/// What is known about an id that belongs to no customer: that it was erased, or that its link failed.
pub async fn traces_of(visit: &Visit, id: &str) -> Result<Option<Markup>, Problem> {
    let Ok(id) = id.parse::<CustomerId>() else {
        return Ok(None);
    };
    let person = visit.customers.repository.find(&id).await?;
    if person.is_stored() {
        return Ok(None);
    }
    if let Some(at) = person.erased_at {
        return Ok(Some(banner(
            Tone::Warn,
            html! { "The customer with this id was erased on " (moment(at)) "." },
        )));
    }
    Ok(person.failed_link.map(|link| {
        html! { (diagnosis::never_got_in(visit, id.as_str(), &link)) (actions::export_or_erase(visit, id.as_str())) }
    }))
}

/// The number of matching customers in words, if the overview's counts cover this filter.
async fn total(visit: &Visit, filter: &Filter) -> Result<Option<String>, Problem> {
    let Some(tally) = visit
        .directory
        .tally()
        .await?
        .filter(|_| filter.q.is_empty())
    else {
        return Ok(None);
    };
    let count = match (
        filter.entitlement.as_str(),
        filter.status.as_str(),
        filter.granted,
    ) {
        ("", "", false) => tally.customers,
        (entitlement, "", true) => tally.with_grant(entitlement),
        (_, _, true) => return Ok(None),
        ("", status, _) if !Group::is_named(status) => return Ok(None),
        (entitlement, status, false) => tally.listed_with_status(entitlement, status),
    };
    let about = if tally.counted_at.is_some() {
        "About "
    } else {
        ""
    };
    Ok(Some(format!(
        "{about}{}",
        words::count_of(count, "customer")
    )))
}

fn list_url(filter: &Filter, extra: (&str, &str)) -> String {
    let granted = if filter.granted { "true" } else { "" };
    url(
        "customers",
        &[
            ("q", &filter.q),
            ("entitlement", &filter.entitlement),
            ("status", &filter.status),
            ("granted", granted),
            extra,
        ],
    )
}

fn filter_form(filter: &Filter, rules: &Rulebook) -> Markup {
    let entitlements = rules.current_entitlements().map(|it| (&it.name, &it.name));
    let statuses = statuses().map(|status| (status, words::name(status)));
    Form::get("customers")
        .class("filters")
        .field(Field::text("q", "Id, name or order number", &filter.q))
        .field(
            Field::choice(
                "entitlement",
                "Entitlement",
                &filter.entitlement,
                entitlements,
            )
            .or_any(),
        )
        .field(Field::choice("status", "Status", &filter.status, statuses).or_any())
        .field(Field::tick("granted", "Has a grant", filter.granted))
        .primary("Show")
}

fn results(list: &CustomerList, total: Option<String>, now: Time) -> Markup {
    html! {
        section.card #customers {
            @if list.customers.is_empty() {
                p { "Nobody was found. That does not show that they have not paid." }
                ul.effects.muted {
                    li { "The order number on a subscription's receipt is seldom known here, since the Store does not tell it. Ask for their id or name." }
                    li { "Other orders are found by their long id, and not by the short number on a receipt." }
                    li { "A name is found by its start, and only if your backend has set it as their label." }
                    li { "A player who never got in is found by their whole id, for 7 days." }
                }
            } @else {
                p.muted { (total.unwrap_or_else(|| format!("Over {ROWS_PER_PAGE} customers"))) }
            }
            ul.rows.people { @for customer in &list.customers { li { (row(customer, now)) } } }
        }
    }
}

fn row(customer: &Listed, now: Time) -> Markup {
    html! {
        div {
            (customer_link(&customer.customer_id))
            @if let Some(label) = &customer.label { " " span.muted { bdi { (label) } } }
        }
        div.actions {
            @for (name, &status) in &customer.statuses { span.badge.(tone(status)) { (name) ": " (words::name(status)) } }
            @for name in &customer.grants { span.badge { "grant of " (name) } }
            @for name in &customer.billing_issues { span.badge.warn { "failed payment for " (name) } }
            @for name in &customer.paying_twice { span.badge.warn { "paying twice for " (name) } }
        }
        span.muted { "used " (relative(customer.used_at, now)) }
    }
}

fn tone(status: &str) -> &'static str {
    match status {
        "active" | "renewing" => "good",
        "in_grace" | "pending" | "unconfirmed" => "warn",
        "none" => "",
        _ => "bad",
    }
}
