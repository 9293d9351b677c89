//! Verifies tokens from the publisher's own sign-ins: one for players, and one for staff.

use std::sync::Arc;

use jsonwebtoken::errors::{Error, ErrorKind};
use jsonwebtoken::{DecodingKey, Header, Validation};
use serde_json::{Map, Value};

use super::key_set::{KeySet, NoKey};
use super::public_keys::{PublicKey, PublicKeyDigest};
use crate::clock::Clock;
use crate::customers::CustomerId;
use crate::domain::customer::GUEST_PREFIX;
use crate::domain::problem::{Code, Problem};
use crate::domain::time::Time;
use crate::settings::{self, Secret};
use crate::text;

const CLOCK_LEEWAY_SECONDS: u64 = 30;

pub(super) type Claims = Map<String, Value>;

/// The player or staff member whom a verified token stands for.
#[derive(Clone)]
pub struct Person {
    pub id: CustomerId,
    pub token_issued_at: Option<Time>,
    token_expires_at: Time,
    signed_by: PublicKeyDigest,
}

#[derive(Clone, Copy)]
pub enum Whose {
    Players,
    Staff,
}

pub struct SignIn {
    whose: Whose,
    settings: settings::SignIn,
    key_set: Option<Arc<KeySet>>,
}

impl SignIn {
    pub fn new(whose: Whose, settings: settings::SignIn, clock: Clock) -> anyhow::Result<Self> {
        let key_set = match &settings.jwks_url {
            Some(endpoint) => Some(Arc::new(KeySet::new(
                endpoint.url(),
                settings.algorithms().to_vec(),
                clock,
            )?)),
            None => None,
        };
        Ok(Self {
            whose,
            key_set,
            settings,
        })
    }

    pub fn is_required(&self) -> bool {
        self.settings.required
    }

    /// Whether the latest attempt to fetch the sign-in's keys failed.
    pub fn is_failing(&self) -> bool {
        self.key_set.as_deref().is_some_and(KeySet::is_failing)
    }

    /// The name of the settings table that configures this sign-in.
    fn table(&self) -> &'static str {
        match self.whose {
            Whose::Players => "auth.players",
            Whose::Staff => "auth.staff",
        }
    }

    fn refusal(&self, cause: &str) -> Problem {
        Code::Unauthenticated.because(match self.whose {
            Whose::Players => {
                format!("The token is not a service's, and as a player's {cause}. Sign in again.")
            }
            Whose::Staff => format!("The token of your studio's sign-in was refused: {cause}."),
        })
    }

    pub(super) async fn verify(&self, token: &str) -> Result<(Person, Claims), Problem> {
        let table = self.table();
        let header = jsonwebtoken::decode_header(token)
            .map_err(|_| self.refusal("it is not a signed JWT"))?;
        if !self.settings.algorithms().contains(&header.alg) {
            return Err(self.refusal(&format!(
                "its algorithm {:?} is not among {table}.algorithms",
                header.alg
            )));
        }
        let (claims, signed_by) = self.verified_claims(token, &header).await?;
        self.require_audience(&claims)?;
        let person = Person {
            id: self.customer_id(&claims)?,
            token_issued_at: as_time(&claims, "iat").or_else(|| as_time(&claims, "nbf")),
            token_expires_at: as_time(&claims, "exp").unwrap_or(Time::EARLIEST),
            signed_by,
        };
        Ok((person, claims))
    }

    /// Whether the token already verified for `person` is still valid: it has not expired, and its key is still
    /// published.
    pub fn still_accepts(&self, person: &Person) -> bool {
        // Use the same clock as jsonwebtoken did when it verified the token.
        let now = Time::from_seconds(jsonwebtoken::get_current_timestamp().cast_signed());
        let has_key = |key_set: &Arc<KeySet>| key_set.still_has(person.signed_by);
        now.since(person.token_expires_at).as_secs() <= CLOCK_LEEWAY_SECONDS
            && self.key_set.as_ref().is_none_or(has_key)
    }

    async fn verified_claims(
        &self,
        token: &str,
        header: &Header,
    ) -> Result<(Claims, PublicKeyDigest), Problem> {
        let mut validation = Validation::new(header.alg);
        validation.set_issuer(&[&self.settings.issuer]);
        validation.set_required_spec_claims(&["exp", "iss"]);
        validation.validate_nbf = true;
        validation.leeway = CLOCK_LEEWAY_SECONDS;
        // The audience may be in another claim than `aud`.
        validation.validate_aud = false;

        for PublicKey { key, digest, .. } in self.keys_for(header).await? {
            match jsonwebtoken::decode(token, &key, &validation) {
                Ok(verified) => return Ok((verified.claims, digest)),
                Err(error) => {
                    if let Some(cause) = fault_in_claims(&error, self.table()) {
                        return Err(self.refusal(&cause));
                    }
                }
            }
        }
        Err(self.refusal("its signature is wrong"))
    }

    async fn keys_for(&self, header: &Header) -> Result<Vec<PublicKey>, Problem> {
        if let Some(key_set) = &self.key_set {
            return key_set
                .keys_for(header)
                .await
                .map_err(|why| self.explain(why, header));
        }
        let secret = self
            .settings
            .hs256_secret
            .as_ref()
            .map_or("", Secret::expose);
        Ok(vec![PublicKey {
            kid: None,
            key: DecodingKey::from_secret(secret.as_bytes()).map_err(Problem::internal)?,
            digest: PublicKeyDigest::default(),
        }])
    }

    fn explain(&self, why: NoKey, header: &Header) -> Problem {
        let table = self.table();
        let kid = text::excerpt(header.kid.as_deref().unwrap_or_default(), 64);
        match why {
            NoKey::Unavailable => Code::SignInUnavailable.because(format!(
                "{table}.jwks_url gives no keys. Try again shortly; the service's log has the cause."
            )),
            NoKey::Unknown => self.refusal(&format!("its kid {kid:?} is not a key for {:?} at {table}.jwks_url", header.alg)),
        }
    }

    fn require_audience(&self, claims: &Claims) -> Result<(), Problem> {
        let name = &self.settings.audience_claim;
        let table = self.table();
        let audiences = match claims.get(name) {
            None => {
                return Err(self.refusal(&format!("it lacks {name}, the {table}.audience_claim")));
            }
            Some(Value::Array(several)) => several.as_slice(),
            Some(one) => std::slice::from_ref(one),
        };
        if audiences
            .iter()
            .filter_map(as_text)
            .any(|audience| audience == self.settings.audience)
        {
            return Ok(());
        }
        Err(self.refusal(&format!("its {name} is not {table}.audience")))
    }

    fn customer_id(&self, claims: &Claims) -> Result<CustomerId, Problem> {
        let name = &self.settings.id_claim;
        let table = self.table();
        let setting = match self.whose {
            Whose::Players => "id_claim",
            Whose::Staff => "name_claim",
        };
        let Some(claim) = claims.get(name) else {
            return Err(self.refusal(&format!("it lacks {name}, the {table}.{setting}")));
        };
        let id: Option<CustomerId> = as_text(claim).and_then(|id| id.parse().ok());
        if id.as_ref().is_some_and(CustomerId::is_guest) {
            return Err(self.refusal(&format!(
                "its {name} starts with {GUEST_PREFIX}, as only the ids of guests may"
            )));
        }
        id.ok_or_else(|| {
            self.refusal(&format!(
                "its {name} is neither a whole number nor text of 1 to 256 bytes"
            ))
        })
    }
}

/// Reads a claim in Unix seconds. Some sign-ins write the number as text.
fn as_time(claims: &Claims, name: &str) -> Option<Time> {
    let claim = claims.get(name)?;
    let seconds = claim.as_f64().or_else(|| claim.as_str()?.parse().ok())?;
    Some(Time::from_seconds(seconds as i64))
}

/// Reads a string or a whole number as text. A floating-point number is refused, since two ids could round to it.
pub(super) fn as_text(claim: &Value) -> Option<String> {
    match claim {
        Value::String(text) => Some(text.clone()),
        Value::Number(number) if !number.is_f64() => Some(number.to_string()),
        _ => None,
    }
}

/// Says what is wrong with a token's claims. `None` if the fault is in the signature, which another key may fit.
fn fault_in_claims(error: &Error, table: &str) -> Option<String> {
    Some(match error.kind() {
        ErrorKind::ExpiredSignature => "it has expired".into(),
        ErrorKind::ImmatureSignature => "its nbf is still to come".into(),
        ErrorKind::InvalidIssuer => format!("its iss is not {table}.issuer"),
        ErrorKind::MissingRequiredClaim(name) => format!("it lacks a usable {name}"),
        ErrorKind::InvalidClaimFormat(name) => format!("its {name} is not a number"),
        ErrorKind::Json(_) => "its claims are not a JSON object".into(),
        _ => return None,
    })
}
