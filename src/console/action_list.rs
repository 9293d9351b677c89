//! The Actions page: who did what, across all customers.

use maud::{Markup, html};
use strum::VariantArray;

use super::actions;
use super::form::{Field, Form};
use super::history::{action_row, past_tense};
use super::page::{self, ROWS_PER_PAGE, customer_link, url};
use super::pager::Pager;
use super::visit::{Reply, Visit};
use crate::directory::{CustomerAction, Filter};
use crate::domain::problem::Problem;
use crate::http::downloads;
use crate::http::routes::ActionQuery;
use crate::storage::{ActionFilter, ActionName};
use crate::text;

const MOST_CHOICES: u16 = 20;

pub async fn show(visit: &Visit) -> Reply {
    // An erasure redirects here. The URL then names only that action, and has no filters.
    let is_outcome = visit.request.query_string().starts_with("did=");
    let mut query: ActionQuery = if is_outcome {
        ActionQuery::default()
    } else {
        visit.query()?
    };
    let actors = actors_like(visit, &query.service).await?;
    let customers = customers_like(visit, &query.customer_id).await?;
    if let [only] = actors.as_slice() {
        query.service.clone_from(only);
    }
    if let [only] = customers.as_slice() {
        query.customer_id.clone_from(only);
    }
    let filter = query.filter()?;
    if query.wants_csv() {
        return downloads::actions(visit.directory.clone(), filter).await;
    }
    let pager = Pager(&query.after);
    let list = visit
        .directory
        .actions(&filter, pager.cursor(), ROWS_PER_PAGE)
        .await?;
    let content = html! {
        (actions::outcome(visit, |it| it.action.action == ActionName::Erase).await?)
        div.heading { h1 { "Actions" } a.button href=(list_url(&query, ("format", "csv"))) { "Download CSV" } }
        (filter_form(&query))
        section.card #actions {
            @if actors.len() > 1 || customers.len() > 1 {
                (choice(&query, "service", &actors)) (choice(&query, "customer_id", &customers))
            } @else if list.actions.is_empty() {
                p.muted { "None was found." }
            }
            ul.rows { @for row in &list.actions { li { (action_row(&row.action, &whose(row))) } } }
        }
        (pager.links(list.next.as_deref(), |after| list_url(&query, ("after", after))))
    };
    page::show(visit, "Actions", content)
}

/// The service or staff member named exactly `typed`. Failing that, all whose names start with it, in any case.
async fn actors_like(visit: &Visit, typed: &str) -> Result<Vec<String>, Problem> {
    let typed = text::as_seen(typed);
    if typed.is_empty() {
        return Ok(Vec::new());
    }
    let mut names = visit.database.read().await?.actor_names().await?;
    names.retain(|name| name.to_lowercase().starts_with(&typed.to_lowercase()));
    Ok(if names.contains(&typed) {
        vec![typed]
    } else {
        names
    })
}

/// The customer id `typed`, if it has recorded actions. Failing that, the customers that a search for it finds.
async fn customers_like(visit: &Visit, typed: &str) -> Result<Vec<String>, Problem> {
    let q = text::as_seen(typed);
    if q.is_empty() {
        return Ok(Vec::new());
    }
    let exactly = ActionFilter {
        customer_id: Some(text::excerpt(&q, 300)),
        ..ActionFilter::default()
    };
    if !visit
        .directory
        .actions(&exactly, "", 1)
        .await?
        .actions
        .is_empty()
    {
        return Ok(vec![q]);
    }
    let search = Filter {
        q: q.clone(),
        ..Filter::default()
    };
    let found = visit
        .directory
        .find(&search, "", MOST_CHOICES)
        .await?
        .customers;
    let ids: Vec<_> = found.into_iter().map(|it| it.customer_id).collect();
    Ok(if ids.contains(&q) { vec![q] } else { ids })
}

/// Asks which of several `names` was meant, with a link to the list for each.
fn choice(query: &ActionQuery, parameter: &str, names: &[String]) -> Markup {
    html! {
        @if names.len() > 1 {
            div.actions { "Which one?" @for name in names { a.button href=(list_url(query, (parameter, name))) { bdi { (name) } } } }
        }
    }
}

fn whose(row: &CustomerAction) -> Markup {
    html! {
        @match row.action.action {
            ActionName::Resend => {}
            name if name == ActionName::Erase || row.customer_id.is_empty() => span.muted { "An erased customer: " },
            _ => { (customer_link(&row.customer_id)) ": " }
        }
    }
}

/// The URL of this list, with one parameter added or replaced.
fn list_url(query: &ActionQuery, changed: (&str, &str)) -> String {
    let mut parameters = vec![
        ("action", query.action.as_str()),
        ("customer_id", &query.customer_id),
        ("service", &query.service),
        ("start_date", &query.start_date),
        ("end_date", &query.end_date),
    ];
    parameters.retain(|(name, _)| *name != changed.0);
    parameters.push(changed);
    url("actions", &parameters)
}

fn filter_form(query: &ActionQuery) -> Markup {
    let names = ActionName::VARIANTS
        .iter()
        .map(|&it| (<&str>::from(it), past_tense(it)));
    Form::get("actions")
        .class("filters")
        .field(Field::choice("action", "Action", &query.action, names).or_any())
        .field(Field::text(
            "customer_id",
            "Customer's id or name",
            &query.customer_id,
        ))
        .field(Field::text("service", "Done by", &query.service))
        .field(Field::date("start_date", "From", &query.start_date))
        .field(Field::date("end_date", "To", &query.end_date))
        .primary("Show")
}
