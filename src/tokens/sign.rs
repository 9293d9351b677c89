//! Putting decisions into a token.

use std::collections::BTreeMap;
use std::sync::Arc;

use jsonwebtoken::{Algorithm, Header};
use serde::{Deserialize, Serialize};

use super::keys::{SigningKey, SigningKeys};
use crate::clock::Clock;
use crate::domain::problem::{Code, Problem};
use crate::domain::verdict::{Decision, Decisions};
use crate::settings;

#[derive(Serialize)]
struct Claims<'a> {
    iss: &'a str,
    aud: &'a str,
    iat: i64,
    exp: i64,
    environment: &'a str,
    /// The oldest `checked_at` among the token's verdicts. `iat` alone would make an old answer look new.
    #[serde(skip_serializing_if = "Option::is_none")]
    checked_at: Option<i64>,
    #[serde(skip_serializing_if = "Option::is_none")]
    nonce: Option<&'a str>,
    #[serde(skip_serializing_if = "Option::is_none")]
    sub: Option<&'a str>,
    entitlements: BTreeMap<&'a str, Granted>,
    /// The entitlements with a no. Without this, a verifier could not tell a no from one that was not asked about.
    #[serde(skip_serializing_if = "Vec::is_empty")]
    denied: Vec<&'a str>,
    /// The undecided entitlements, and why. Without this, a verifier would take "could not find out" for a no.
    #[serde(skip_serializing_if = "BTreeMap::is_empty")]
    undecided: BTreeMap<&'a str, Code>,
}

impl<'a> Claims<'a> {
    fn add(&mut self, name: &'a str, decision: &Decision) {
        let checked_at = decision
            .as_ref()
            .ok()
            .map(|verdict| verdict.checked_at.seconds());
        self.checked_at = self.checked_at.into_iter().chain(checked_at).min();
        match decision {
            Ok(verdict) if verdict.entitled => {
                let until = verdict.entitled_until.map(|until| until.seconds());
                self.entitlements.insert(
                    name,
                    Granted {
                        until,
                        stale: verdict.stale,
                        checked_at: verdict.checked_at.seconds(),
                    },
                );
            }
            Ok(_) => self.denied.push(name),
            Err(problem) => _ = self.undecided.insert(name, problem.code),
        }
    }
}

/// A yes to one entitlement, as a token's claims carry it.
#[derive(Deserialize, Serialize)]
pub(super) struct Granted {
    pub until: Option<i64>,
    stale: bool,
    pub checked_at: i64,
}

/// All that is needed to sign one reply.
pub struct TokenSigner<'a> {
    settings: &'a settings::Tokens,
    environment: &'a str,
    clock: &'a Clock,
    keys: Arc<[SigningKey]>,
    nonce: Option<&'a str>,
}

impl SigningKeys {
    /// Loads the keys and returns a signer. Call it before the request's work, so that a missing key cannot fail a
    /// request whose write has already happened.
    pub async fn token_signer<'a>(
        &'a self,
        nonce: Option<&'a str>,
    ) -> Result<TokenSigner<'a>, Problem> {
        Ok(TokenSigner {
            settings: &self.settings,
            environment: &self.environment,
            clock: &self.clock,
            keys: self.keys().await?,
            nonce,
        })
    }
}

impl TokenSigner<'_> {
    pub fn sign(&self, subject: Option<&str>, decisions: &Decisions) -> Result<String, Problem> {
        let settings = self.settings;
        let now = self.clock.now();
        let mut claims = Claims {
            iss: &settings.issuer,
            aud: &settings.audience,
            iat: now.seconds(),
            exp: (now + settings.lifetime).seconds(),
            environment: self.environment,
            checked_at: None,
            nonce: self.nonce,
            sub: subject,
            entitlements: BTreeMap::new(),
            denied: Vec::new(),
            undecided: BTreeMap::new(),
        };
        for (entitlement, decision) in decisions {
            // Whoever verifies the token may know the entitlement by another name than the caller.
            for name in entitlement.names() {
                claims.add(name, decision);
            }
        }
        let key = self
            .keys
            .iter()
            .rfind(|key| key.signs_from.0 <= now)
            .or(self.keys.first());
        let key = key.ok_or_else(|| Problem::internal("there is no signing key"))?;
        let header = Header {
            kid: key.public.common.key_id.clone(),
            ..Header::new(Algorithm::ES256)
        };
        jsonwebtoken::encode(&header, &claims, &key.private).map_err(Problem::internal)
    }
}
