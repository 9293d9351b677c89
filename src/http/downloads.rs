//! Whole lists as CSV, sent a page at a time so that their length does not matter.

use std::sync::Arc;

use actix_web::http::header::CONTENT_DISPOSITION;
use actix_web::web::Bytes;
use actix_web::{HttpResponse, HttpResponseBuilder};
use futures_util::{StreamExt, stream};
use serde_json::{Value, json};

use crate::directory::{CustomerAction, Directory, Filter, Listed};
use crate::domain::problem::Problem;
use crate::spreadsheet;
use crate::storage::{ActionFilter, ActionName};

pub const CSV: &str = "text/csv; charset=utf-8";
const PAGE: u16 = 1000;

/// One page of rows, and the cursor of the next page.
type Page = Result<(Vec<Value>, Option<String>), Problem>;

/// Starts a reply that downloads as a file. The file's name is the non-empty `parts`, joined by hyphens.
pub fn attachment(parts: &[&str], extension: &str, content_type: &str) -> HttpResponseBuilder {
    let parts: Vec<_> = parts.iter().copied().filter(|it| !it.is_empty()).collect();
    let is_unfit = |letter: char| !letter.is_ascii_alphanumeric() && letter != '-';
    let name: String = parts
        .join("-")
        .replace(is_unfit, "_")
        .chars()
        .take(100)
        .collect();
    let mut response = HttpResponse::Ok();
    response.content_type(content_type);
    response.insert_header((
        CONTENT_DISPOSITION,
        format!("attachment; filename=\"{name}.{extension}\""),
    ));
    response
}

pub async fn customers(directory: Arc<Directory>, filter: Filter) -> Result<HttpResponse, Problem> {
    let granted = if filter.granted { "granted" } else { "" };
    let response = attachment(
        &[
            "customers",
            &filter.entitlement,
            &filter.status,
            granted,
            &filter.q,
        ],
        "csv",
        CSV,
    );
    let columns = &[
        "customer_id",
        "label",
        "used_at",
        "statuses",
        "grants",
        "named_grants",
        "billing_issues",
        "paying_twice",
    ];
    let page = async move |after: String| {
        let list = directory.find(&filter, &after, PAGE).await?;
        Ok((list.customers.iter().map(customer_row).collect(), list.next))
    };
    send_all(response, columns, page).await
}

pub async fn actions(
    directory: Arc<Directory>,
    filter: ActionFilter,
) -> Result<HttpResponse, Problem> {
    let since = filter.since.map(|at| at.to_utc().date_naive().to_string());
    let name = [
        "actions",
        filter.action.map_or("", Into::into),
        since.as_deref().unwrap_or_default(),
    ];
    let response = attachment(&name, "csv", CSV);
    let columns = &[
        "at",
        "action",
        "customer_id",
        "service",
        "detail",
        "reason",
        "outcome",
        "effect",
    ];
    let page = async move |after: String| {
        let list = directory.actions(&filter, &after, PAGE).await?;
        Ok((
            list.actions.into_iter().map(action_row).collect(),
            list.next,
        ))
    };
    send_all(response, columns, page).await
}

/// Streams every page as CSV. A failure after the first page aborts the download, so that a partial file is never taken
/// for a whole one.
async fn send_all(
    mut response: HttpResponseBuilder,
    columns: &'static [&'static str],
    page: impl AsyncFn(String) -> Page + 'static,
) -> Result<HttpResponse, Problem> {
    let write = move |rows: &[Value]| {
        spreadsheet::write_rows(columns, rows)
            .map(Bytes::from)
            .map_err(Problem::internal)
    };
    let (rows, next) = page(String::new()).await?;
    let start = stream::iter([Ok(spreadsheet::heading(columns).into()), write(&rows)]);
    let rest = stream::try_unfold((page, next), move |(page, after)| async move {
        let Some(after) = after else {
            return Ok(None);
        };
        let (rows, next) = page(after).await?;
        Ok(Some((write(&rows)?, (page, next))))
    });
    Ok(response.streaming(start.chain(rest)))
}

fn customer_row(customer: &Listed) -> Value {
    let statuses = customer.statuses.iter();
    let statuses: Vec<_> = statuses
        .map(|(name, status)| format!("{name}:{status}"))
        .collect();
    json!({
        "customer_id": customer.customer_id,
        "label": customer.label,
        "used_at": customer.used_at,
        "statuses": statuses.join(" "),
        "grants": customer.grants.join(" "),
        "named_grants": customer.named_grants.join(" "),
        "billing_issues": customer.billing_issues.join(" "),
        "paying_twice": customer.paying_twice.join(" "),
    })
}

/// An action as a CSV row. An erasure's row leaves out the customer id, since a file outlasts the time for which the
/// service keeps an erased id.
fn action_row(mut row: CustomerAction) -> Value {
    if row.action.action == ActionName::Erase {
        row.customer_id.clear();
    }
    json!(row)
}
