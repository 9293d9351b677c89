//! The tables for signing in: players and staff with the publisher's providers, and this service with Azure's identity.

use std::str::FromStr;

use jsonwebtoken::Algorithm;
use reqwest::header::HeaderName;
use serde::Deserialize;
use url::{Host, Url};

use super::values::{self, Endpoint, Secret, list};
use crate::net::outbound::is_loopback;

#[derive(Clone, Debug, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct SignIn {
    pub issuer: String,
    pub audience: String,
    #[serde(default = "usual_audience_claim")]
    pub audience_claim: String,
    #[serde(default = "usual_id_claim")]
    pub id_claim: String,
    pub jwks_url: Option<Endpoint>,
    pub hs256_secret: Option<Secret>,
    #[serde(default, deserialize_with = "list")]
    algorithms: Vec<Algorithm>,
    #[serde(default)]
    pub required: bool,
}

fn usual_audience_claim() -> String {
    "aud".into()
}

fn usual_id_claim() -> String {
    "sub".into()
}

impl SignIn {
    pub fn algorithms(&self) -> &[Algorithm] {
        match (self.algorithms.as_slice(), &self.jwks_url) {
            ([], Some(_)) => &[Algorithm::RS256, Algorithm::ES256],
            ([], None) => &[Algorithm::HS256],
            (listed, _) => listed,
        }
    }
}

#[derive(Clone, Debug, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Staff {
    #[serde(deserialize_with = "values::parsed")]
    pub header: HeaderName,
    issuer: String,
    audience: String,
    #[serde(default = "usual_audience_claim")]
    audience_claim: String,
    #[serde(default = "usual_name_claim")]
    name_claim: String,
    #[serde(default = "usual_role_claim")]
    pub role_claim: String,
    pub roles: Roles,
    /// The URL at which the proxy signs someone in again. `{page}` in it stands for the console page to return to.
    pub sign_in_url: Option<String>,
    jwks_url: Option<Endpoint>,
    hs256_secret: Option<Secret>,
    #[serde(default, deserialize_with = "list")]
    algorithms: Vec<Algorithm>,
}

/// The values of the role claim that give each scope. Roles are listed as values, since table keys lose their case.
#[derive(Clone, Debug, Default, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct Roles {
    #[serde(deserialize_with = "list")]
    pub support: Vec<String>,
    #[serde(deserialize_with = "list")]
    pub admin: Vec<String>,
}

fn usual_name_claim() -> String {
    "email".into()
}

fn usual_role_claim() -> String {
    "roles".into()
}

impl Staff {
    pub fn sign_in(&self) -> SignIn {
        let own = self.clone();
        SignIn {
            issuer: own.issuer,
            audience: own.audience,
            audience_claim: own.audience_claim,
            id_claim: own.name_claim,
            jwks_url: own.jwks_url,
            hs256_secret: own.hs256_secret,
            algorithms: own.algorithms,
            required: true,
        }
    }
}

#[derive(Clone, Debug, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct ManagedIdentity {
    #[serde(deserialize_with = "values::id")]
    pub client_id: String,
    #[serde(deserialize_with = "values::parsed")]
    pub endpoint: IdentityEndpoint,
    /// The secret header value that App Service and Container Apps require. A virtual machine has none.
    pub header: Option<Secret>,
}

/// The URL of a managed identity's token endpoint. Plain HTTP is allowed, since Azure serves it that way, on an address
/// that does not leave the machine or its network.
#[derive(Clone, Debug)]
pub struct IdentityEndpoint(pub Url);

impl FromStr for IdentityEndpoint {
    type Err = String;

    fn from_str(written: &str) -> Result<Self, String> {
        let url = Url::parse(written).map_err(|error| format!("expected a URL ({error})"))?;
        let is_nearby = match url.host() {
            Some(Host::Ipv4(address)) => address.is_link_local() || address.is_private(),
            _ => false,
        };
        match url.scheme() {
            "https" => Ok(Self(url)),
            "http" if is_nearby || is_loopback(&url) => Ok(Self(url)),
            _ => Err(
                "expected https://, or http:// with a loopback, link-local or private address"
                    .into(),
            ),
        }
    }
}
