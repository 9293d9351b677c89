//! Signing in and out, and keeping everyone else from the pages.

use actix_web::http::header::SET_COOKIE;
use actix_web::http::{Method, StatusCode};
use actix_web::web::Data;
use actix_web::{HttpRequest, HttpResponse};
use maud::html;
use serde::Deserialize;

use super::form::{Field, Form};
use super::page::{self, HOME, Page};
use super::session::{COOKIE_NAME, HOURS, Session, is_cross_site};
use super::visit::{Reply, Visit};
use crate::domain::problem::{Code, Problem};
use crate::http::Connection;
use crate::http::Parts;
use crate::http::extract::Body;
use crate::settings::Scope;
use crate::text;

/// Runs `handler` for someone who is signed in, and shows any problem as a page.
pub async fn signed_in(
    request: HttpRequest,
    parts: Data<Parts>,
    body: Result<Body, Problem>,
    handler: impl AsyncFn(&Visit) -> Reply,
) -> HttpResponse {
    let session = match session_of(&request, &parts).await {
        Ok(Some(session)) => session,
        Ok(None) => return ask_to_sign_in(&request, body, &parts, None),
        Err(problem) if problem.code == Code::DatabaseUnavailable => {
            return page::failure(&parts, None, &problem, html! {});
        }
        Err(refusal) => return ask_to_sign_in(&request, body, &parts, Some(&refusal.detail)),
    };
    let handling = async {
        let body = body?;
        if request.method() == Method::POST
            && let Err(problem) = session.require_own_form(&request, &body)
        {
            let form = page_to_return_to(&request, &body.form().unwrap_or_default());
            return Ok(page::failure(
                &parts,
                Some(&session),
                &problem,
                html! { p { a href=(form) { "Back to the form" } } },
            ));
        }
        handler(&Visit {
            request,
            body,
            parts: parts.clone(),
            session: session.clone(),
            rules: parts.catalogue.rules(),
        })
        .await
    };
    let home = html! { p { a href=(HOME) { "To the overview" } } };
    handling
        .await
        .unwrap_or_else(|problem| page::failure(&parts, Some(&session), &problem, home))
}

/// The request's session, if any. The staff sign-in is tried first, since it names the person. If it refuses, a cookie
/// from signing in with a token still works.
async fn session_of(request: &HttpRequest, parts: &Parts) -> Result<Option<Session>, Problem> {
    let member = match &parts.staff {
        Some(staff) => staff.member(request).await,
        None => Ok(None),
    };
    if let Ok(Some(member)) = member {
        return Ok(Some(Session::of_staff(member)));
    }
    if let Some(session) = Session::of_cookie(request, &parts.authenticator, parts.now())
        && let Some(cookie) = &session.cookie
        && !parts
            .database
            .read()
            .await?
            .is_signed_out(&cookie.id)
            .await?
    {
        return Ok(Some(session));
    }
    member.map(|_| None)
}

fn ask_to_sign_in(
    request: &HttpRequest,
    body: Result<Body, Problem>,
    parts: &Parts,
    error: Option<&str>,
) -> HttpResponse {
    let status = match request.path().trim_end_matches('/') {
        HOME if error.is_none() => StatusCode::OK,
        _ => StatusCode::UNAUTHORIZED,
    };
    let typed = body.and_then(|it| it.form()).unwrap_or_default();
    sign_in_page(parts, status, error, &page_to_return_to(request, &typed))
}

#[derive(Default, Deserialize)]
#[serde(default)]
struct Typed {
    reason: String,
    clear_reasons: bool,
}

/// The URL to open after signing in. A form's URL already leads to the page with that form, so only
/// what was typed there has to be added.
fn page_to_return_to(request: &HttpRequest, typed: &Typed) -> String {
    let mut address = request
        .uri()
        .path_and_query()
        .map_or(HOME, |it| it.as_str())
        .to_owned();
    if !typed.reason.is_empty() && address.contains('?') {
        address += "&reason=";
        address.extend(url::form_urlencoded::byte_serialize(
            typed.reason.as_bytes(),
        ));
        address += if typed.clear_reasons {
            "&clear_reasons=true"
        } else {
            ""
        };
    }
    own_page(&address).to_owned()
}

/// `address` if it is a page of the console, and otherwise the overview. Never another site's.
fn own_page(address: &str) -> &str {
    let path = address.split('?').next().unwrap_or_default();
    let page = path.strip_prefix("/console/");
    let is_ours = page.is_some_and(|name| name.bytes().all(|byte| byte.is_ascii_lowercase()));
    if is_ours && address.bytes().all(|byte| byte.is_ascii_graphic()) {
        address
    } else {
        HOME
    }
}

fn set_cookie(request: &HttpRequest, value: &str, seconds: u32, next: &str) -> HttpResponse {
    // A forged X-Forwarded-Proto can only make the forger's own cookie stricter.
    let is_encrypted = Connection::of(request).is_ok_and(|it| it.is_encrypted());
    let secure = if is_encrypted || request.connection_info().scheme() == "https" {
        "; Secure"
    } else {
        ""
    };
    // With SameSite=Strict, a link from a support ticket would arrive without the cookie.
    let cookie = format!(
        "{COOKIE_NAME}={value}; Path=/console; Max-Age={seconds}; HttpOnly; SameSite=Lax{secure}"
    );
    page::redirect(next)
        .insert_header((SET_COOKIE, cookie))
        .finish()
}

#[derive(Default, Deserialize)]
#[serde(default)]
struct SignIn {
    token: String,
    /// The page to open after signing in.
    next: String,
}

pub async fn sign_in(request: HttpRequest, body: Body, parts: Data<Parts>) -> HttpResponse {
    let form: SignIn = body.form().unwrap_or_default();
    let service = parts
        .authenticator
        .service_with_token(text::trim(&form.token));
    let Some(service) =
        service.filter(|service| service.has(Scope::Support) && !is_cross_site(&request))
    else {
        let error = "That is not the token of a service with the support or admin scope.";
        return sign_in_page(
            &parts,
            StatusCode::UNAUTHORIZED,
            Some(error),
            own_page(&form.next),
        );
    };
    // Keep an existing session. A new cookie has a new CSRF token, which would break the forms
    // in the user's other tabs.
    let present = session_of(&request, &parts).await.ok().flatten();
    if present.is_some_and(|it| it.cookie.is_some() && it.name == service.name) {
        return page::redirect(own_page(&form.next)).finish();
    }
    tracing::info!(service = &*service.name, "signed in to the console");
    let cookie = Session::cookie_for(service, parts.now());
    set_cookie(&request, &cookie, HOURS * 3600, own_page(&form.next))
}

pub async fn sign_out(visit: &Visit) -> Reply {
    if let Some(cookie) = &visit.session.cookie {
        visit
            .database
            .write()
            .await?
            .sign_out(&cookie.id, cookie.expires_at)
            .await?;
    }
    Ok(set_cookie(&visit.request, "", 0, HOME))
}

fn sign_in_page(
    parts: &Parts,
    status: StatusCode,
    error: Option<&str>,
    next: &str,
) -> HttpResponse {
    let form = Form::post("sign-in", None)
        .class("stack")
        .hidden("next", next)
        .field(Field::password("token", "Token"));
    let content = html! {
        section.card.narrow {
            h1 { "Sign in" }
            @if let Some(error) = error { p.banner.bad role="alert" { (error) } }
            @if let Some(staff) = &parts.staff {
                a.button #staff href=(staff.sign_in_url(next)) { "Sign in again as staff" }
                @if !staff.has_sign_in_url() {
                    p.muted { "If that leads back here, sign out of your studio's proxy first. An operator can set " code { "auth.staff.sign_in_url" } " to spare you that." }
                }
                p { "Or use a token." }
            }
            (form.primary("Sign in"))
            p.muted {
                "The token of a service in " code { "auth.services" }
                " with the scope " code { "support" } " or " code { "admin" } "."
            }
        }
    };
    Page {
        title: "Sign in",
        parts,
        session: None,
        content,
    }
    .with_status(status)
}
