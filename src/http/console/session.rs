//! Signing in. A session is a cookie signed with the admin's own token, so every replica can check it, and changing
//! the token ends it.

use actix_web::http::StatusCode;
use actix_web::http::header::{COOKIE, SET_COOKIE};
use actix_web::web::Data;
use actix_web::{HttpRequest, HttpResponse};
use aws_lc_rs::constant_time::verify_slices_are_equal;
use aws_lc_rs::hmac;
use maud::{Markup, html};
use serde::Deserialize;
use smol_str::SmolStr;

use super::page::{self, Page};
use crate::checker::Checker;
use crate::http::auth::{Gate, Service};
use crate::http::extract::{Body, part};
use crate::problem::{Code, Problem};
use crate::settings::Scope;
use crate::text;
use crate::time::HOUR;

const NAME: &str = "entitled_console";
const HOURS: u32 = 8;

pub struct Session {
    pub service: SmolStr,
    /// Every form carries it, and no other site can know it.
    csrf: String,
}

fn signature(service: &Service, purpose: &str, claims: &str) -> String {
    let key = hmac::Key::new(hmac::HMAC_SHA256, service.token_digest.as_ref());
    text::hex(hmac::sign(&key, format!("{purpose} {claims}").as_bytes()).as_ref())
}

fn is_same(one: &str, other: &str) -> bool {
    verify_slices_are_equal(one.as_bytes(), other.as_bytes()).is_ok()
}

impl Session {
    pub fn of(request: &HttpRequest) -> Option<Self> {
        let (gate, checker): (&Data<Gate>, &Data<Checker>) =
            (part(request).ok()?, part(request).ok()?);
        let verify = |cookie: &str| {
            let (claims, given) = cookie
                .trim()
                .strip_prefix(NAME)?
                .strip_prefix('=')?
                .rsplit_once('.')?;
            let [name, expires, _random] = *claims.split('.').collect::<Vec<_>>() else {
                return None;
            };
            let service = gate
                .service_named(name)
                .filter(|service| service.scope == Scope::Admin)?;
            let is_valid = is_same(given, &signature(service, "session", claims))
                && checker.clock.now().seconds() < expires.parse().ok()?;
            is_valid.then(|| Self {
                service: service.name.clone(),
                csrf: signature(service, "csrf", claims),
            })
        };
        let headers = request
            .headers()
            .get_all(COOKIE)
            .map(|header| String::from_utf8_lossy(header.as_bytes()));
        headers
            .into_iter()
            .find_map(|header| header.split(';').find_map(verify))
    }

    pub fn csrf_field(&self) -> Markup {
        html! { input type="hidden" name="csrf" value=(self.csrf); }
    }

    pub fn require_own_form(&self, request: &HttpRequest, body: &Body) -> Result<(), Problem> {
        #[derive(Deserialize)]
        struct Form {
            #[serde(default)]
            csrf: String,
        }

        if is_same(&body.form::<Form>()?.csrf, &self.csrf) && !is_cross_site(request) {
            return Ok(());
        }
        Err(Code::Forbidden
            .because("This form did not come from your session. Reload the page and try again."))
    }
}

fn is_cross_site(request: &HttpRequest) -> bool {
    request
        .headers()
        .get("sec-fetch-site")
        .is_some_and(|site| site != "same-origin" && site != "none")
}

fn set_cookie(request: &HttpRequest, value: &str, seconds: u32) -> HttpResponse {
    // A forged X-Forwarded-Proto can only make the forger's own cookie stricter.
    let secure = if request.connection_info().scheme() == "https" {
        "; Secure"
    } else {
        ""
    };
    let cookie = format!(
        "{NAME}={value}; Path=/console; Max-Age={seconds}; HttpOnly; SameSite=Strict{secure}"
    );
    page::redirect("/console")
        .insert_header((SET_COOKIE, cookie))
        .finish()
}

pub async fn sign_in(
    request: HttpRequest,
    body: Body,
    gate: Data<Gate>,
    checker: Data<Checker>,
) -> HttpResponse {
    #[derive(Deserialize)]
    struct Form {
        token: String,
    }

    let service = body
        .form()
        .ok()
        .and_then(|Form { token }| gate.service_with_token(text::trim(&token)));
    let Some(service) =
        service.filter(|service| service.scope == Scope::Admin && !is_cross_site(&request))
    else {
        return sign_in_page(
            StatusCode::UNAUTHORIZED,
            Some("That is not the token of a service with the admin scope."),
        );
    };
    let expires = (checker.clock.now() + HOURS * HOUR).seconds();
    let claims = format!(
        "{}.{expires}.{}",
        service.name,
        uuid::Uuid::new_v4().simple()
    );
    tracing::info!(service = &*service.name, "signed in to the console");
    set_cookie(
        &request,
        &format!("{claims}.{}", signature(service, "session", &claims)),
        HOURS * 3600,
    )
}

pub async fn sign_out(request: HttpRequest, body: Body) -> HttpResponse {
    let sign_out = async |session: &Session| {
        session.require_own_form(&request, &body)?;
        Ok(set_cookie(&request, "", 0))
    };
    page::signed_in(&request, sign_out).await
}

pub fn sign_in_page(status: StatusCode, error: Option<&str>) -> HttpResponse {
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
