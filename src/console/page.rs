//! What every page shares. maud escapes all text that is put into it.

use actix_web::http::StatusCode;
use actix_web::http::header::LOCATION;
use actix_web::{HttpResponse, HttpResponseBuilder, ResponseError};
use maud::{DOCTYPE, Markup, Render, html};

use super::form::{Field, Form};
use super::session::Session;
use super::visit::{Reply, Visit};
use super::words;
use crate::domain::problem::Problem;
use crate::http::Parts;

pub const HOME: &str = "/console";
pub const ROWS_PER_PAGE: u16 = 50;

pub struct Page<'a> {
    pub title: &'a str,
    pub parts: &'a Parts,
    pub session: Option<&'a Session>,
    pub content: Markup,
}

impl Page<'_> {
    pub fn with_status(self, status: StatusCode) -> HttpResponse {
        let document = html! {
            (DOCTYPE)
            html lang="en" {
                head {
                    meta charset="utf-8";
                    meta name="viewport" content="width=device-width, initial-scale=1";
                    title { (self.title) " · entitled · " (self.parts.environment) }
                    link rel="stylesheet" href="/console/style.css";
                }
                body {
                    header { (navigation(&self.parts.environment, self.session)) }
                    main { (self.content) }
                }
            }
        };
        HttpResponse::build(status)
            .content_type("text/html; charset=utf-8")
            .body(document.into_string())
    }
}

fn navigation(environment: &str, session: Option<&Session>) -> Markup {
    let search = Field::text("q", "Id, name or order number", "")
        .required()
        .compact();
    html! {
        nav {
            a.brand href=(HOME) { "entitled" }
            span.badge #environment title="server.environment" { (environment) }
            @if let Some(session) = session {
                a href="/console/customers" { "Customers" }
                a href="/console/actions" { "Actions" }
                a href="/console/analytics" { "Analytics" }
                (Form::get("customers").class("search").field(search).button("Search"))
                div.leave {
                    span.who { (session.name) }
                    @if session.cookie.is_some() { (Form::post("sign-out", Some(session)).submit("Sign out", "plain")) }
                }
            }
        }
    }
}

pub fn show(visit: &Visit, title: &str, content: Markup) -> Reply {
    let page = Page {
        title,
        parts: visit,
        session: Some(&visit.session),
        content,
    };
    Ok(page.with_status(StatusCode::OK))
}

/// An error page: the problem, followed by `next`, which offers a way to go on.
pub fn failure(
    parts: &Parts,
    session: Option<&Session>,
    problem: &Problem,
    next: Markup,
) -> HttpResponse {
    let content = html! { (banner(Tone::Bad, words::problem(problem))) (next) };
    Page {
        title: "Not done",
        parts,
        session,
        content,
    }
    .with_status(problem.status_code())
}

#[derive(Clone, Copy, PartialEq, Eq, strum::Display)]
#[strum(serialize_all = "lowercase")]
pub enum Tone {
    Good,
    Warn,
    Bad,
}

pub fn banner(tone: Tone, content: impl Render) -> Markup {
    html! { p.banner.(tone) role=(if tone == Tone::Bad { "alert" } else { "status" }) { (content) } }
}

pub fn redirect(location: &str) -> HttpResponseBuilder {
    let mut response = HttpResponse::SeeOther();
    response.insert_header((LOCATION, location));
    response
}

/// The URL of the console page `name`. Empty parameters are left out.
pub fn url(name: &str, parameters: &[(&str, &str)]) -> String {
    let given = parameters.iter().filter(|(_, value)| !value.is_empty());
    let query = url::form_urlencoded::Serializer::new(String::new())
        .extend_pairs(given)
        .finish();
    format!("/console/{name}?{query}")
}

pub fn customer_url(id: &str) -> String {
    url("customer", &[("id", id)])
}

pub fn customer_link(id: &str) -> Markup {
    html! { a href=(customer_url(id)) { bdi { (id) } } }
}
