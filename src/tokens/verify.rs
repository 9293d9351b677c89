//! Reading a signed verdict that comes back to the gate.

use std::collections::BTreeMap;

use jsonwebtoken::{Algorithm, DecodingKey, Validation};
use serde::Deserialize;
use smol_str::SmolStr;

use super::SigningKeys;
use super::sign::Granted;
use crate::domain::customer::CustomerId;
use crate::domain::problem::{Code, Problem};
use crate::domain::time::Time;

/// A token that this deployment has signed.
pub struct SignedVerdict {
    subject: Option<CustomerId>,
    yeses: Vec<(SmolStr, SignedYes)>,
    denied: Vec<SmolStr>,
    expires_at: Time,
    kid: String,
}

#[derive(Deserialize)]
struct Claims {
    iss: SmolStr,
    aud: SmolStr,
    exp: i64,
    environment: SmolStr,
    sub: Option<CustomerId>,
    entitlements: BTreeMap<SmolStr, Granted>,
    #[serde(default)]
    denied: Vec<SmolStr>,
}

/// A token's yes to one entitlement.
#[derive(Clone, Copy)]
pub struct SignedYes {
    pub until: Option<Time>,
    pub checked_at: Time,
}

impl SignedVerdict {
    fn new(claims: Claims, kid: String) -> Self {
        let yes = |granted: Granted| SignedYes {
            until: granted.until.map(Time::from_seconds),
            checked_at: Time::from_seconds(granted.checked_at),
        };
        let mut yeses = Vec::with_capacity(claims.entitlements.len());
        yeses.extend(
            claims
                .entitlements
                .into_iter()
                .map(|(name, it)| (name, yes(it))),
        );
        Self {
            subject: claims.sub,
            yeses,
            denied: claims.denied,
            expires_at: Time::from_seconds(claims.exp),
            kid,
        }
    }

    pub fn subject(&self) -> Option<&CustomerId> {
        self.subject.as_ref()
    }

    /// The token's yes to `entitlement`. `None` if it has none, or the yes has expired.
    pub fn yes_to(&self, entitlement: &str, now: Time) -> Option<SignedYes> {
        let &(_, yes) = self.yeses.iter().find(|(name, _)| name == entitlement)?;
        yes.until.is_none_or(|until| now < until).then_some(yes)
    }

    pub fn denies(&self, entitlement: &str) -> bool {
        self.denied.iter().any(|name| name == entitlement)
    }

    /// Roughly how many bytes this takes in memory.
    pub fn bytes(&self) -> usize {
        let subject = self.subject().map_or(0, |id| id.as_str().len());
        let lists = size_of_val(&*self.yeses) + size_of_val(&*self.denied);
        size_of::<Self>() + subject + lists + self.kid.len()
    }
}

impl SigningKeys {
    /// Verifies a signed verdict. `None` if the token does not even claim to be one of ours.
    pub async fn verify(&self, token: &str) -> Result<Option<SignedVerdict>, Problem> {
        let unverified = jsonwebtoken::dangerous::insecure_decode::<Claims>(token).ok();
        let Some(unverified) = unverified.filter(|it| it.claims.iss == self.settings.issuer) else {
            return Ok(None);
        };
        let kid = unverified.header.kid.unwrap_or_default();
        let keys = self.keys().await?;
        let Some(key) = keys.iter().find(|key| key.has_id(&kid)) else {
            return Err(refusal("was not signed by this deployment"));
        };
        let key = DecodingKey::from_jwk(&key.public).map_err(Problem::internal)?;
        // The library checks only the signature. Expiry is checked below, by the service's own clock.
        let mut validation = Validation::new(Algorithm::ES256);
        validation.validate_exp = false;
        validation.validate_aud = false;
        let verified = jsonwebtoken::decode::<Claims>(token, &key, &validation);
        let claims = verified
            .map_err(|_| refusal("has a wrong signature"))?
            .claims;

        if claims.aud != self.settings.audience || claims.environment != self.environment {
            return Err(refusal(
                "is for another tokens.audience or server.environment",
            ));
        }
        let verdict = SignedVerdict::new(claims, kid);
        if !self.still_accepts(&verdict) {
            return Err(refusal("has expired"));
        }
        Ok(Some(verdict))
    }

    pub fn still_accepts(&self, verdict: &SignedVerdict) -> bool {
        self.clock.now() < verdict.expires_at && self.has_key(&verdict.kid)
    }
}

fn refusal(cause: &str) -> Problem {
    Code::Unauthenticated.because(format!("The signed verdict {cause}. Get a new one."))
}
