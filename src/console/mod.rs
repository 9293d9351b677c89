//! The support console: HTML from the server, with no script and no outside asset.
//!
//! Each page is a function of a `Visit`. Every form is written with `form`, and all that changes something goes
//! through `actions`.

mod accounts;
mod action_list;
mod actions;
mod analytics;
mod consumables;
mod customer;
mod customer_list;
mod dates;
mod diagnosis;
mod entitlements;
mod form;
mod health;
mod history;
mod new_customer;
mod other_ids;
mod overview;
mod page;
mod pager;
mod session;
mod sign_in;
mod timeline;
mod visit;
mod webhooks;
mod words;

use actix_web::http::header;
use actix_web::middleware::DefaultHeaders;
use actix_web::web::{Data, ServiceConfig, get, post, route, scope};
use actix_web::{HttpRequest, HttpResponse, Route};
use visit::{Reply, Visit};

use crate::domain::problem::{Code, Problem};
use crate::http::Parts;
use crate::http::extract::Body;

/// The Content-Security-Policy. It leaves out `form-action`, which would stop a browser from following a proxy that
/// redirects a form to its sign-in page.
const POLICY: &str =
    "default-src 'none'; style-src 'self'; base-uri 'none'; frame-ancestors 'none'";

pub fn routes(config: &mut ServiceConfig) {
    let headers = DefaultHeaders::new()
        .add((header::CONTENT_SECURITY_POLICY, POLICY))
        .add((header::X_CONTENT_TYPE_OPTIONS, "nosniff"))
        .add((header::REFERRER_POLICY, "same-origin"));
    config.service(
        scope("/console")
            .wrap(headers)
            .route("", page(get(), overview::show))
            .route("/", page(get(), overview::show))
            .route("/check", page(post(), health::check_now))
            .route("/check", page(get(), overview::show))
            .route("/customers", page(get(), customer_list::show))
            .route("/new", page(get(), new_customer::show))
            .route("/customer", page(get(), customer::show))
            .route("/refresh", page(post(), customer::refresh))
            .route("/refresh", page(get(), customer::show))
            .route("/export", page(get(), customer::export))
            .route("/action", page(get(), actions::preview))
            .route("/action", page(post(), actions::submit))
            .route("/actions", page(get(), action_list::show))
            .route("/webhook", page(get(), webhooks::failures))
            .route("/analytics", page(get(), analytics::show))
            .route("/sign-in", post().to(sign_in::sign_in))
            .route("/sign-out", page(post(), sign_in::sign_out))
            .route("/style.css", get().to(style))
            .default_service(page(route(), no_such_page)),
    );
}

fn page(route: Route, handler: impl AsyncFn(&Visit) -> Reply + Copy + 'static) -> Route {
    route.to(
        move |request: HttpRequest, parts: Data<Parts>, body: Result<Body, Problem>| {
            sign_in::signed_in(request, parts, body, handler)
        },
    )
}

async fn no_such_page(_: &Visit) -> Reply {
    Err(Code::NotFound.because("The console has no page at this address."))
}

async fn style() -> HttpResponse {
    HttpResponse::Ok()
        .content_type("text/css; charset=utf-8")
        .body(include_str!("style.css"))
}
