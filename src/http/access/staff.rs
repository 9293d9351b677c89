//! Identifies the studio's staff by the signed token that a proxy adds to each of their requests.

use actix_web::HttpRequest;
use serde_json::Value;

use super::sign_in::{Claims, SignIn, Whose, as_text};
use crate::clock::Clock;
use crate::domain::problem::{Code, Problem};
use crate::settings;

pub struct Staff {
    settings: settings::Staff,
    sign_in: SignIn,
}

pub struct StaffMember {
    pub name: String,
    pub is_admin: bool,
}

impl Staff {
    pub fn new(settings: &settings::Staff, clock: Clock) -> anyhow::Result<Self> {
        Ok(Self {
            sign_in: SignIn::new(Whose::Staff, settings.sign_in(), clock)?,
            settings: settings.clone(),
        })
    }

    /// The staff member who sent the request. `None` if it lacks the header that `auth.staff.header` names.
    pub async fn member(&self, request: &HttpRequest) -> Result<Option<StaffMember>, Problem> {
        let Some(header) = request.headers().get(self.settings.header.as_str()) else {
            return Ok(None);
        };
        // The header may or may not have "Bearer" before the token.
        let token = header
            .to_str()
            .ok()
            .and_then(|it| it.split_whitespace().next_back());
        let (person, claims) = self.sign_in.verify(token.unwrap_or_default()).await?;

        let own = roles_in(&claims, &self.settings.role_claim);
        let has_any = |roles: &[String]| own.iter().any(|role| roles.contains(role));
        let is_admin = has_any(&self.settings.roles.admin);
        if !is_admin && !has_any(&self.settings.roles.support) {
            return Err(self.no_role(person.id.as_str(), &own));
        }
        Ok(Some(StaffMember {
            name: person.id.to_string(),
            is_admin,
        }))
    }

    pub fn has_sign_in_url(&self) -> bool {
        self.sign_in_template().is_some()
    }

    /// The URL at which to sign in again and then return to `page`. If none is known, it is `page` itself, since
    /// loading that may make the proxy ask for a sign-in.
    pub fn sign_in_url(&self, page: &str) -> String {
        let encoded: String = url::form_urlencoded::byte_serialize(page.as_bytes()).collect();
        self.sign_in_template()
            .map_or(page.to_owned(), |it| it.replace("{page}", &encoded))
    }

    fn sign_in_template(&self) -> Option<&str> {
        // App Service keeps forwarding an expired token, so staff must be sent to its sign-in page.
        let is_app_service = self.settings.header.as_str().starts_with("x-ms-token-aad");
        let of_app_service =
            is_app_service.then_some("/.auth/login/aad?post_login_redirect_uri={page}");
        self.settings.sign_in_url.as_deref().or(of_app_service)
    }

    fn no_role(&self, name: &str, own_roles: &[String]) -> Problem {
        let claim = &self.settings.role_claim;
        let remedy = if own_roles.is_empty() {
            format!(
                "Your token has nothing in the claim \"{claim}\". Cloudflare Access and Google IAP send no roles: have an operator set \
                 auth.staff.role_claim to \"email\", or for a whole Google domain to \"hd\", and list the values that may enter."
            )
        } else {
            format!("Have an operator add one of the values of your claim \"{claim}\" there.")
        };
        Code::Forbidden.because(format!(
            "You are signed in as {name}, who has no role in auth.staff.roles. {remedy}"
        ))
    }
}

/// The roles in the claim `name`. The whole name is tried first, since it may be a URL with dots in it. Failing that,
/// the dots lead into nested claims.
fn roles_in(claims: &Claims, name: &str) -> Vec<String> {
    let nested = || {
        let (outer, inner) = name.split_once('.')?;
        inner
            .split('.')
            .try_fold(claims.get(outer)?, |claim, part| claim.get(part))
    };
    match claims.get(name).or_else(nested) {
        Some(Value::Array(several)) => several.iter().filter_map(as_text).collect(),
        one => one.and_then(as_text).into_iter().collect(),
    }
}
