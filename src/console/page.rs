//! What every page shares. maud escapes all text that is put into it.

use actix_web::http::StatusCode;
use actix_web::http::header::LOCATION;
use actix_web::{HttpResponse, HttpResponseBuilder, ResponseError};
use maud::{DOCTYPE, Markup, html};

use super::session::Session;
use crate::http::problem::describe;
use crate::problem::Problem;

pub struct Page<'a> {
    pub title: &'a str,
    pub session: Option<&'a Session>,
    pub content: Markup,
}

impl Page<'_> {
    pub fn ok(self) -> HttpResponse {
        self.with_status(StatusCode::OK)
    }

    pub fn with_status(self, status: StatusCode) -> HttpResponse {
        let document = html! {
            (DOCTYPE)
            html lang="en" {
                head {
                    meta charset="utf-8";
                    meta name="viewport" content="width=device-width, initial-scale=1";
                    title { (self.title) " · entitled" }
                    link rel="stylesheet" href="/console/style.css";
                }
                body {
                    header { nav {
                        a.brand href="/console" { "entitled" }
                        @if let Some(session) = self.session {
                            a href="/console" { "Customers" }
                            a href="/console/analytics" { "Analytics" }
                            form method="post" action="/console/sign-out" {
                                (session.csrf_field())
                                span.who { (session.service) }
                                button.plain { "Sign out" }
                            }
                        }
                    } }
                    main { (self.content) }
                }
            }
        };
        HttpResponse::build(status)
            .content_type("text/html; charset=utf-8")
            .body(document.into_string())
    }
}

/// A problem, followed by a way to go on.
pub fn failure(session: &Session, problem: &Problem, next: Markup) -> HttpResponse {
    let title = describe(problem.code).1;
    let content =
        html! { p.banner.bad role="alert" { strong { (title) ". " } (problem.detail) } (next) };
    Page {
        title,
        session: Some(session),
        content,
    }
    .with_status(problem.status_code())
}

pub fn redirect(location: &str) -> HttpResponseBuilder {
    let mut response = HttpResponse::SeeOther();
    response.insert_header((LOCATION, location));
    response
}

pub fn customer_url(id: &str) -> String {
    format!(
        "/console/customer?id={}",
        url::form_urlencoded::byte_serialize(id.as_bytes()).collect::<String>()
    )
}
