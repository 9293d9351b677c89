//! Players' tokens from the publisher's own sign-in.

use std::sync::Arc;

use jsonwebtoken::errors::ErrorKind;
use jsonwebtoken::{Algorithm, DecodingKey, Validation};
use serde::Deserialize;

use super::key_set::{KeySet, refusal};
use crate::clock::Clock;
use crate::problem::Problem;
use crate::settings;

pub struct Players {
    settings: settings::Players,
    key_set: Option<Arc<KeySet>>,
}

impl Players {
    pub fn new(mut settings: settings::Players, clock: Clock) -> anyhow::Result<Self> {
        let key_set = match &settings.jwks_url {
            Some(endpoint) => Some(Arc::new(KeySet::new(endpoint.url(), clock)?)),
            None => None,
        };
        if key_set.is_none() {
            settings.algorithms = vec![Algorithm::HS256];
        } else if settings.algorithms.is_empty() {
            settings.algorithms = vec![Algorithm::RS256, Algorithm::ES256];
        }
        Ok(Self { key_set, settings })
    }

    pub fn are_required(&self) -> bool {
        self.settings.required
    }

    /// The token's `sub`.
    pub async fn verify(&self, token: &str) -> Result<String, Problem> {
        #[derive(Deserialize)]
        struct Claims {
            sub: String,
        }

        let header =
            jsonwebtoken::decode_header(token).map_err(|_| refusal("it is not a signed JWT"))?;
        if !self.settings.algorithms.contains(&header.alg) {
            return Err(refusal(
                "its algorithm is not among auth.players.algorithms",
            ));
        }
        let key = match &self.key_set {
            Some(key_set) => key_set.key_for(&header).await?,
            None => {
                let secret = self
                    .settings
                    .hs256_secret
                    .as_ref()
                    .map_or("", settings::Secret::expose);
                Arc::new(DecodingKey::from_secret(secret.as_bytes()).map_err(Problem::internal)?)
            }
        };
        let mut validation = Validation::new(header.alg);
        validation.set_issuer(&[&self.settings.issuer]);
        validation.set_audience(&[&self.settings.audience]);
        validation.set_required_spec_claims(&["exp", "iss", "aud", "sub"]);
        validation.validate_nbf = true;
        validation.leeway = 30;
        match jsonwebtoken::decode::<Claims>(token, &key, &validation) {
            Ok(verified) => Ok(verified.claims.sub),
            Err(error) => Err(refusal(match error.kind() {
                ErrorKind::ExpiredSignature => "it has expired",
                ErrorKind::ImmatureSignature => "it is not valid yet",
                ErrorKind::InvalidIssuer => "its iss is not auth.players.issuer",
                ErrorKind::InvalidAudience => "its aud is not auth.players.audience",
                ErrorKind::MissingRequiredClaim(_) | ErrorKind::Json(_) => {
                    "it lacks one of exp, iss, aud and sub"
                }
                _ => "its signature is wrong",
            })),
        }
    }
}
