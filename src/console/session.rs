//! Who is signed in.
//!
//! With a service's token, the session is a cookie signed with that token. So every replica can check it, and changing
//! the token ends it. Signing out puts its id on a list in the database. Staff need no cookie: their proxy adds a token
//! to each request.

use actix_web::HttpRequest;
use actix_web::http::header::{COOKIE, ORIGIN};
use aws_lc_rs::constant_time::verify_slices_are_equal;
use aws_lc_rs::hmac;
use serde::Deserialize;

use crate::domain::problem::{Code, Problem};
use crate::domain::time::{HOUR, Time};
use crate::http::access::{Authenticator, Service, StaffMember};
use crate::http::extract::Body;
use crate::settings::Scope;
use crate::text;

pub const COOKIE_NAME: &str = "entitled_console";
pub const HOURS: u32 = 8;

#[derive(Clone)]
pub struct Session {
    /// The name of the signed-in service or staff member. Their actions are recorded under it.
    pub name: String,
    pub is_admin: bool,
    pub cookie: Option<Cookie>,
}

#[derive(Clone)]
pub struct Cookie {
    pub id: String,
    pub expires_at: Time,
    /// The CSRF token. Every POST form carries it, and no other site can know it.
    pub csrf: String,
}

fn signature(service: &Service, purpose: &str, claims: &str) -> String {
    let key = hmac::Key::new(hmac::HMAC_SHA256, service.token_digest.as_ref());
    text::hex(hmac::sign(&key, format!("{purpose} {claims}").as_bytes()).as_ref())
}

fn is_same(one: &str, other: &str) -> bool {
    verify_slices_are_equal(one.as_bytes(), other.as_bytes()).is_ok()
}

impl Session {
    /// The value of the cookie that signs `service` in.
    pub fn cookie_for(service: &Service, now: Time) -> String {
        let expires = (now + HOURS * HOUR).seconds();
        let claims = format!(
            "{}.{expires}.{}",
            service.name,
            uuid::Uuid::new_v4().simple()
        );
        format!("{claims}.{}", signature(service, "session", &claims))
    }

    pub fn of_staff(StaffMember { name, is_admin }: StaffMember) -> Self {
        Self {
            name,
            is_admin,
            cookie: None,
        }
    }

    pub fn of_cookie(request: &HttpRequest, services: &Authenticator, now: Time) -> Option<Self> {
        request.headers().get_all(COOKIE).find_map(|header| {
            String::from_utf8_lossy(header.as_bytes())
                .split(';')
                .find_map(|cookie| Self::verify(cookie, services, now))
        })
    }

    fn verify(cookie: &str, services: &Authenticator, now: Time) -> Option<Self> {
        let value = cookie.trim().strip_prefix(COOKIE_NAME)?.strip_prefix('=')?;
        let (claims, given) = value.rsplit_once('.')?;
        let [name, expires, id] = *claims.split('.').collect::<Vec<_>>() else {
            return None;
        };
        let service = services.service_named(name)?;
        let expires_at = Time::from_seconds(expires.parse().ok()?);
        let is_valid = service.has(Scope::Support)
            && is_same(given, &signature(service, "session", claims))
            && now < expires_at;
        let cookie = Cookie {
            id: id.to_owned(),
            expires_at,
            csrf: signature(service, "csrf", claims),
        };
        is_valid.then(|| Self {
            name: service.name.to_string(),
            is_admin: service.has(Scope::Admin),
            cookie: Some(cookie),
        })
    }

    pub fn require_admin(&self) -> Result<(), Problem> {
        if self.is_admin {
            return Ok(());
        }
        Err(Code::Forbidden.because("Only an admin can do this."))
    }

    /// Guards against CSRF: refuses a form that did not come from the console's own pages.
    pub fn require_own_form(&self, request: &HttpRequest, body: &Body) -> Result<(), Problem> {
        #[derive(Deserialize)]
        struct Form {
            #[serde(default)]
            csrf: String,
        }

        let is_own = match &self.cookie {
            Some(cookie) => is_same(&body.form::<Form>()?.csrf, &cookie.csrf),
            None => names_this_site(request),
        };
        if is_own && !is_cross_site(request) {
            return Ok(());
        }
        Err(Code::Forbidden.because(
            "This form did not come from your session. If you have signed in anew, send it again.",
        ))
    }
}

/// Whether the browser says that the form came from this site. No page can forge these headers. `Origin` is checked
/// too, since browsers send `Sec-Fetch-Site` only over HTTPS.
fn names_this_site(request: &HttpRequest) -> bool {
    let header = |name: &str| request.headers().get(name)?.to_str().ok();
    let origin = header(ORIGIN.as_str()).and_then(|origin| origin.split_once("://"));
    header("sec-fetch-site") == Some("same-origin")
        || origin.is_some_and(|(_, host)| Some(host) == header("host"))
}

pub fn is_cross_site(request: &HttpRequest) -> bool {
    request
        .headers()
        .get("sec-fetch-site")
        .is_some_and(|site| site != "same-origin" && site != "none")
}
