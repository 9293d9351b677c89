//! What Entra's refusals mean.

use serde_json::Value;

/// The AADSTS code and its remedy. Entra's own description is left out, as it can quote what was sent.
pub(super) fn explain_refusal(error: &Value) -> String {
    let described = || {
        let (code, _) = error
            .get("error_description")?
            .as_str()?
            .strip_prefix("AADSTS")?
            .split_once(':')?;
        code.parse().ok()
    };
    let Some(code) = error
        .pointer("/error_codes/0")
        .and_then(Value::as_u64)
        .or_else(described)
    else {
        return "Entra refused the request without an AADSTS code. Check microsoft.login_url and any proxy."
            .into();
    };
    let remedy = match code {
        7_000_215 => {
            "the client secret is wrong. Set client_secret to the secret's Value, not its ID"
        }
        7_000_222 => {
            "the client secret has expired. Make a new one under Certificates & secrets, and set client_secret"
        }
        700_016 => {
            "the tenant has no such app. Check client_id and tenant_id against the app's Overview page"
        }
        90_002 | 900_023 => "there is no such tenant. Set tenant_id to the Directory (tenant) ID",
        500_011 | 70_011 => {
            "the tenant does not know this audience. Use the tenant that is tied to Partner Center"
        }
        700_027 => {
            "the certificate was refused. Upload it to the app under Certificates & secrets, and check its dates"
        }
        700_024 => {
            "the assertion is out of date. Check this machine's clock, and that any token file is kept fresh"
        }
        70_021 | 700_211..=700_213 => {
            "no federated credential of the app matches the token's issuer, subject and audience"
        }
        90_061 => {
            "Entra cannot reach the federated token's issuer. Its OpenID configuration must be public"
        }
        _ => "look this code up at https://login.microsoftonline.com/error",
    };
    format!("AADSTS{code}: {remedy}")
}
