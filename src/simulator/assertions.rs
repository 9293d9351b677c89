//! Credentials other than a secret: a certificate's assertion, a federated token, and a managed identity's endpoint.

use aws_lc_rs::digest::{SHA256, digest};
use base64::Engine;
use base64::prelude::BASE64_URL_SAFE_NO_PAD;
use jsonwebtoken::{Algorithm, DecodingKey, Validation};
use rustls::pki_types::CertificateDer;
use rustls::pki_types::pem::PemObject;
use serde::Deserialize;
use serde_json::json;
use x509_cert::Certificate;
use x509_cert::der::Decode;

use super::call::Call;
use super::identity::{CLIENT_ID, IDENTITY_CLIENT_ID, IDENTITY_HEADER, IDENTITY_TOKEN};
use super::reply::{Outcome, Reply};
use super::state::State;

pub const ASSERTION_TYPE: &str = "urn:ietf:params:oauth:client-assertion-type:jwt-bearer";

/// An AADSTS code, and its description.
type Refusal = (u32, &'static str);

#[derive(Deserialize)]
struct Claims {
    jti: String,
    nbf: i64,
    exp: i64,
}

pub fn verify(state: &mut State, call: &Call, assertion: &str) -> Result<(), Refusal> {
    if state
        .options
        .federated_tokens
        .iter()
        .any(|it| it == assertion)
    {
        return Ok(());
    }
    let header = jsonwebtoken::decode_header(assertion).ok();
    let thumbprint = header.and_then(|header| header.x5t_s256);
    let thumbprint = thumbprint.ok_or((70_021, "No federated credential matches."))?;
    let key = registered_key(state, call, &thumbprint);
    let key = key.ok_or((
        700_027,
        "The app has no such certificate, or it has expired.",
    ))?;

    let host = call.header("host").unwrap_or_default();
    let mut validation = Validation::new(Algorithm::PS256);
    validation.set_audience(&[format!("http://{host}{}", call.request.path())]);
    validation.set_issuer(&[CLIENT_ID]);
    validation.sub = Some(CLIENT_ID.into());
    validation.set_required_spec_claims(&["aud", "iss", "sub"]);
    // The dates are checked below, against the simulator's own clock.
    validation.validate_exp = false;
    let verified = jsonwebtoken::decode::<Claims>(assertion, &key, &validation);
    let claims = verified
        .map_err(|_| (700_027, "The assertion is not valid."))?
        .claims;

    let now = call.now.timestamp();
    if claims.nbf > now + 60 || !(now..now + 660).contains(&claims.exp) {
        return Err((700_024, "The assertion is out of date."));
    }
    if !state.used_assertions.insert(claims.jti) {
        return Err((700_027, "The assertion has been used before."));
    }
    Ok(())
}

fn registered_key(state: &State, call: &Call, thumbprint: &str) -> Option<DecodingKey> {
    let registered = state.options.certificates.iter();
    let der = registered
        .filter_map(|pem| CertificateDer::from_pem_slice(pem.as_bytes()).ok())
        .find(|der| BASE64_URL_SAFE_NO_PAD.encode(digest(&SHA256, der)) == thumbprint)?;
    let certificate = Certificate::from_der(&der).ok()?;
    let contents = certificate.tbs_certificate();
    let ends = contents.validity().not_after.to_unix_duration().as_secs();
    let key = contents
        .subject_public_key_info()
        .subject_public_key
        .raw_bytes();
    (call.now.timestamp().unsigned_abs() < ends).then(|| DecodingKey::from_rsa_der(key))
}

/// A managed identity's token endpoint. It answers as App Service or a virtual machine does, by the `api-version`.
pub fn identity_token(_: &mut State, call: &Call) -> Outcome {
    let query = call.query();
    let parameter = |name: &str| query.get(name).map_or("", String::as_str);
    let has_header = match parameter("api-version") {
        "2019-08-01" => call.header("x-identity-header") == Some(IDENTITY_HEADER),
        "2018-02-01" => call.header("metadata") == Some("true"),
        _ => false,
    };
    if !has_header {
        return Err(Reply::error(
            401,
            "Unauthorized",
            "The header for this api-version is missing",
        ));
    }
    if parameter("client_id") != IDENTITY_CLIENT_ID
        || parameter("resource") != "api://AzureADTokenExchange"
    {
        return Err(Reply::error(
            400,
            "invalid_request",
            "No such identity or resource",
        ));
    }
    let expires_on = (call.now.timestamp() + 86_400).to_string();
    Ok(Reply::json(
        200,
        &json!({ "access_token": IDENTITY_TOKEN, "expires_on": expires_on }),
    ))
}
