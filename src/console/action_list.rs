//! Who did what, across customers.

use actix_web::web::Data;
use actix_web::{HttpRequest, HttpResponse};
use maud::html;

use super::history::action_row;
use super::page::{self, ROWS_PER_PAGE, customer_link, url};
use super::sign_in::signed_in;
use crate::clock::Clock;
use crate::directory::Directory;
use crate::http::extract::parse_query;
use crate::http::routes::ActionQuery;

pub async fn show(
    request: HttpRequest,
    directory: Data<Directory>,
    clock: Data<Clock>,
) -> HttpResponse {
    signed_in(&request, async |session| {
        let ActionQuery { service, after, .. } = parse_query(&request)?;
        let list = directory.actions(&service, &after, ROWS_PER_PAGE).await?;
        let content = html! {
            div.heading {
                h1 { "Actions" @if !service.is_empty() { " by " (service) } }
                @if !service.is_empty() { a href="/console/actions" { "Show everyone's" } }
            }
            section.card #actions {
                @if list.actions.is_empty() { p.muted { "None so far." } }
                ul.rows {
                    @for row in &list.actions {
                        li { (action_row(&row.action, &html! { (customer_link(&row.customer_id)) ": " }, clock.now())) }
                    }
                }
            }
            @if let Some(next) = &list.next {
                div.actions { a.button href=(url("actions", &[("service", &service), ("after", next)])) { "Older" } }
            }
        };
        Ok(page::show(session, "Actions", content))
    })
    .await
}
