//! Signing in and out, and keeping everyone else from the pages.

use actix_web::http::StatusCode;
use actix_web::http::header::SET_COOKIE;
use actix_web::web::Data;
use actix_web::{HttpRequest, HttpResponse};
use maud::html;
use serde::Deserialize;

use super::page::{self, Page, failure};
use super::session::{COOKIE_NAME, HOURS, Session, is_cross_site};
use crate::clock::Clock;
use crate::http::access::Authenticator;
use crate::http::extract::Body;
use crate::problem::Problem;
use crate::settings::Scope;
use crate::text;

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

fn set_cookie(request: &HttpRequest, value: &str, seconds: u32) -> HttpResponse {
    // A forged X-Forwarded-Proto can only make the forger's own cookie stricter.
    let secure = if request.connection_info().scheme() == "https" {
        "; Secure"
    } else {
        ""
    };
    let cookie = format!(
        "{COOKIE_NAME}={value}; Path=/console; Max-Age={seconds}; HttpOnly; SameSite=Strict{secure}"
    );
    page::redirect("/console")
        .insert_header((SET_COOKIE, cookie))
        .finish()
}

pub async fn sign_in(
    request: HttpRequest,
    body: Body,
    authenticator: Data<Authenticator>,
    clock: Data<Clock>,
) -> HttpResponse {
    #[derive(Deserialize)]
    struct Form {
        token: String,
    }

    let service = body
        .form()
        .ok()
        .and_then(|Form { token }| authenticator.service_with_token(text::trim(&token)));
    let Some(service) =
        service.filter(|service| service.scope == Scope::Admin && !is_cross_site(&request))
    else {
        return sign_in_page(
            StatusCode::UNAUTHORIZED,
            Some("That is not the token of a service with the admin scope."),
        );
    };
    tracing::info!(service = &*service.name, "signed in to the console");
    set_cookie(
        &request,
        &Session::cookie_for(service, clock.now()),
        HOURS * 3600,
    )
}

pub async fn sign_out(request: HttpRequest, body: Body) -> HttpResponse {
    let sign_out = async |session: &Session| {
        session.require_own_form(&request, &body)?;
        Ok(set_cookie(&request, "", 0))
    };
    signed_in(&request, sign_out).await
}

fn sign_in_page(status: StatusCode, error: Option<&str>) -> HttpResponse {
    let content = html! {
        section.card.narrow {
            h1 { "Sign in" }
            @if let Some(error) = error { p.banner.bad role="alert" { (error) } }
            form.stack method="post" action="/console/sign-in" {
                label { "Admin token" input type="password" name="token" required autofocus autocomplete="current-password"; }
                button.primary { "Sign in" }
            }
            p.muted { "The token of a service in " code { "auth.services" } " with the scope " code { "admin" } "." }
        }
    };
    Page {
        title: "Sign in",
        session: None,
        content,
    }
    .with_status(status)
}
