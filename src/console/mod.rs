//! The support console: HTML from the server, with no script and no outside asset.

mod accounts;
mod action_list;
mod actions;
mod analytics;
mod chart;
mod confirmation;
mod consumables;
mod customer;
mod customer_list;
mod dates;
mod entitlements;
mod forms;
mod health;
mod history;
mod new_customer;
mod overview;
mod page;
mod session;
mod sign_in;
mod timeline;
mod webhooks;

use actix_web::HttpResponse;
use actix_web::http::header;
use actix_web::middleware::DefaultHeaders;
use actix_web::web::{self, ServiceConfig, get, post};
pub use session::Environment;

const POLICY: &str = "default-src 'none'; style-src 'self'; form-action 'self'; base-uri 'none'; frame-ancestors 'none'";

pub fn routes(config: &mut ServiceConfig) {
    let headers = DefaultHeaders::new()
        .add((header::CONTENT_SECURITY_POLICY, POLICY))
        .add((header::X_CONTENT_TYPE_OPTIONS, "nosniff"))
        .add((header::REFERRER_POLICY, "same-origin"));
    config.service(
        web::scope("/console")
            .wrap(headers)
            .service(web::resource(["", "/"]).route(get().to(overview::show)))
            .service(web::resource("/customers").route(get().to(customer_list::show)))
            .service(web::resource("/new").route(get().to(new_customer::show)))
            .service(web::resource("/export").route(get().to(customer::export)))
            .service(web::resource("/actions").route(get().to(action_list::show)))
            .service(web::resource("/webhook").route(get().to(webhooks::failures)))
            .service(web::resource("/resend").route(post().to(webhooks::resend)))
            .service(web::resource("/customer").route(get().to(customer::show)))
            .service(web::resource("/action").route(post().to(actions::act)))
            .service(web::resource("/analytics").route(get().to(analytics::show)))
            .service(web::resource("/sign-in").route(post().to(sign_in::sign_in)))
            .service(web::resource("/sign-out").route(post().to(sign_in::sign_out)))
            .service(web::resource("/style.css").route(get().to(style))),
    );
}

async fn style() -> HttpResponse {
    HttpResponse::Ok()
        .content_type("text/css; charset=utf-8")
        .body(include_str!("style.css"))
}
