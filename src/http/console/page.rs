//! What every page shares. maud escapes all text that is put into it.

use actix_web::http::StatusCode;
use actix_web::http::header::LOCATION;
use actix_web::{HttpRequest, HttpResponse, HttpResponseBuilder, ResponseError};
use maud::{DOCTYPE, Markup, html};

use super::session::{Session, sign_in_page};
use crate::http::problem::describe;
use crate::problem::Problem;
use crate::time::Time;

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

/// Runs `handler` for a signed-in admin, and shows any problem as a page.
pub async fn signed_in(
    request: &HttpRequest,
    handler: impl AsyncFnOnce(&Session) -> Result<HttpResponse, Problem>,
) -> HttpResponse {
    let Some(session) = Session::of(request) else {
        let is_front_door = request.path().trim_end_matches('/') == "/console";
        return sign_in_page(
            if is_front_door {
                StatusCode::OK
            } else {
                StatusCode::UNAUTHORIZED
            },
            None,
        );
    };
    handler(&session)
        .await
        .unwrap_or_else(|problem| failure(&session, &problem, html! {}))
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

pub fn date(at: Time) -> Markup {
    html! { time datetime=(at) title=(at) { (at.to_utc().format("%-d %b %Y")) } }
}

pub fn moment(at: Time) -> Markup {
    html! { time datetime=(at) { (at.to_utc().format("%-d %b %Y, %H:%M UTC")) } }
}

/// `3 days ago`, or `in 2 hours`.
pub fn relative(at: Time, now: Time) -> Markup {
    let seconds = at.since(now).max(now.since(at)).as_secs();
    let (count, unit) = match seconds {
        ..60 => {
            return html! { time datetime=(at) title=(at) { @if at <= now { "just now" } @else { "within a minute" } } };
        }
        60..3570 => ((seconds + 30) / 60, "minute"),
        3570..169_200 => ((seconds + 1800) / 3600, "hour"),
        _ => ((seconds + 43_200) / 86_400, "day"),
    };
    let span = format!("{count} {unit}{}", if count == 1 { "" } else { "s" });
    html! { time datetime=(at) title=(at) { @if at < now { (span) " ago" } @else { "in " (span) } } }
}
