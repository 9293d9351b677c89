//! A customer's page, and the file of all that is held on them.

use maud::{Markup, html};
use serde::Deserialize;

use super::actions;
use super::customer_list::traces_of;
use super::dates::relative;
use super::form::Form;
use super::page::{self, Tone, banner, url};
use super::visit::{Reply, Visit};
use super::{accounts, consumables, diagnosis, entitlements, history, other_ids};
use crate::checker::Reload;
use crate::customers::CustomerId;
use crate::domain::problem::{Code, Problem};
use crate::domain::time::{SECOND, Time};
use crate::http::downloads::attachment;
use crate::storage::{Action, ActionName, Holders};
use crate::support::{self, HISTORY_SHOWN, KeyView, View};

#[derive(Deserialize)]
struct Query {
    #[serde(default)]
    id: String,
    /// When "Refresh from the Store" was pressed, in Unix seconds.
    refreshed: Option<i64>,
    /// Whether to export even if the Store does not give the balances of consumables.
    #[serde(default)]
    partial: bool,
}

pub async fn show(visit: &Visit) -> Reply {
    let Query { id, refreshed, .. } = visit.query()?;
    let id: CustomerId = id.parse()?;
    let (view, balances) = tokio::join!(
        support::view(&visit.customers, &id, Reload::WhenOld),
        visit.purchases.balances(&id)
    );
    let mut view = match view {
        Err(problem) if problem.code == Code::UnknownCustomer => {
            return nobody(visit, id.as_str(), &problem).await;
        }
        view => view?,
    };
    // Consumes have a list of their own, and must not push support's actions off this page.
    if view
        .actions
        .iter()
        .any(|it| it.action == ActionName::Consume)
    {
        let mut connection = visit.database.read().await?;
        view.actions = connection
            .actions_but_consumes(view.customer_id.as_str(), HISTORY_SHOWN)
            .await?;
    }
    if view.is_guest {
        add_signed_in_holders(visit, &mut view).await?;
    }
    let now = visit.now();
    let content = html! {
        (actions::outcome(visit, |it| it.customer_id == view.customer_id.as_str()).await?)
        @if let Some(at) = refreshed { (outcome_of_refresh(visit, &view, Time::from_seconds(at))) }
        (heading(visit, &view))
        (diagnosis::lead(visit, &view))
        (entitlements::show_all(visit, &view))
        @if visit.purchases.has_consumables() || !view.consumes.is_empty() { (consumables::show(&balances, &view, now)) }
        @if !view.refunds.is_empty() { (consumables::refunds(&view)) }
        (accounts::show(visit, &view))
        (other_ids::show(visit, &view))
        div.columns { (history::events(&view, now)) (history::actions(&view)) }
        (actions::export_or_erase(visit, id.as_str()))
    };
    page::show(visit, id.as_str(), content)
}

/// The page for an id that belongs to no customer.
/// Adds the signed-in customers who hold a guest's purchases, and what support has done to those purchases there.
async fn add_signed_in_holders(visit: &Visit, view: &mut View) -> Result<(), Problem> {
    let purchases: Vec<_> = view
        .purchases()
        .filter_map(|it| Some(it.purchase_id.as_ref()?.to_lowercase()))
        .collect();
    let purchases: Vec<_> = purchases.iter().map(String::as_str).collect();
    let mut connection = visit.database.read().await?;
    view.claimed_by = connection
        .holders(Holders::NotFreed, &purchases, visit.rules.sharing.slots)
        .await?;
    for (purchase_id, holders) in &view.claimed_by {
        for holder in holders {
            let mut actions = connection
                .actions_but_consumes(holder.as_str(), HISTORY_SHOWN)
                .await?;
            actions.retain(|it| {
                it.detail
                    .split(' ')
                    .any(|word| word.eq_ignore_ascii_case(purchase_id))
            });
            // A reason may name the customer, who may be someone else than the guest.
            view.actions
                .extend(actions.into_iter().map(|it| Action { reason: None, ..it }));
        }
    }
    view.actions.sort_by_key(|it| std::cmp::Reverse(it.at));
    Ok(())
}

async fn nobody(visit: &Visit, id: &str, problem: &Problem) -> Reply {
    let next = html! {
        (traces_of(visit, id).await?.unwrap_or_default())
        p { a href="/console/customers" { "Search for a name or an order number" } }
    };
    Ok(page::failure(visit, Some(&visit.session), problem, next))
}

fn heading(visit: &Visit, view: &View) -> Markup {
    let now = visit.now();
    html! {
        div.heading {
            div {
                h1 { bdi { (view.customer_id) } }
                p.muted {
                    @if let Some(label) = &view.label { strong #label { bdi { (label) } } " · " }
                    @if view.is_guest { span.badge { "Guest" } " " }
                    "Last used " (relative(view.used_at, now))
                    @if let Some(at) = view.next_check_at { " · next checked " (relative(at.max(now), now)) }
                }
            }
            (Form::post("refresh", Some(&visit.session)).sent_to(url("refresh", &[("id", view.customer_id.as_str())])).hidden("id", &view.customer_id).button("Refresh from the Store"))
        }
    }
}

pub async fn refresh(visit: &Visit) -> Reply {
    let Query { id, .. } = visit.body.form()?;
    let asked_at = visit.now().seconds().to_string();
    support::view(&visit.customers, &id.parse()?, Reload::Refresh).await?;
    Ok(page::redirect(&url("customer", &[("id", &id), ("refreshed", &asked_at)])).finish())
}

/// A banner that says whether a refresh worked, judged by when the Store last answered for each key.
fn outcome_of_refresh(visit: &Visit, view: &View, asked_at: Time) -> Markup {
    let is_needed = |key: &&KeyView| !key.dead && visit.rules.uses(key.kind.source());
    let keys: Vec<_> = view.keys.iter().filter(is_needed).collect();
    // A second refresh within 5 s reuses the first one's answer.
    let has_answer = |key: &&KeyView| {
        key.failing_since.is_none() && key.checked_at >= Some(asked_at - 6 * SECOND)
    };
    match keys.iter().filter_map(|key| key.checked_at).min() {
        _ if keys.is_empty() => banner(
            Tone::Warn,
            "They have no key that works, so the Store could not be asked.",
        ),
        Some(at) if keys.iter().all(has_answer) => banner(
            Tone::Good,
            html! { "The Store answered " (relative(at, visit.now())) "." },
        ),
        _ => banner(
            Tone::Bad,
            "The Store did not answer in full, so this page rests on what it said before.",
        ),
    }
}

pub async fn export(visit: &Visit) -> Reply {
    let Query { id, partial, .. } = visit.query()?;
    let all = support::export(&visit.purchases, &id.parse()?).await?;
    if !all.is_whole() && !partial {
        let content = html! {
            (banner(Tone::Warn, "The Store does not say now which consumables they have left, so the file would lack those."))
            div.actions {
                a.button href=(url("export", &[("id", &id), ("partial", "true")])) { "Export the rest" }
                a href=(page::customer_url(&id)) { "Go back" }
            }
        };
        return page::show(visit, "Export", content);
    }
    let today = visit.now().to_utc().date_naive().to_string();
    Ok(
        attachment(&["customer", &id, &today], "json", "application/json")
            .streaming(all.into_json()),
    )
}
