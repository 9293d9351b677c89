//! The studio's staff, by the signed token that a proxy adds to each of their requests.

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

    /// `None` if the request has no such header.
    pub async fn member(&self, request: &HttpRequest) -> Result<Option<StaffMember>, Problem> {
        let Some(header) = request.headers().get(self.settings.header.as_str()) else {
            return Ok(None);
        };
        // With or without "Bearer".
        let token = header
            .to_str()
            .ok()
            .and_then(|it| it.split_whitespace().next_back());
        let (person, claims) = self.sign_in.verify(token.unwrap_or_default()).await?;

        let own = roles_in(&claims, &self.settings.role_claim);
        let has_any = |roles: &[String]| own.iter().any(|role| roles.contains(role));
        let is_admin = has_any(&self.settings.roles.admin);
        if !is_admin && !has_any(&self.settings.roles.support) {
            let name = person.id;
            return Err(Code::Forbidden.because(format!(
                "You are signed in as {name}, who has no role in auth.staff.roles."
            )));
        }
        Ok(Some(StaffMember {
            name: person.id.to_string(),
            is_admin,
        }))
    }
}

/// A claim's own name may have dots too, as an address has.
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
