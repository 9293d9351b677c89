//! Decisions as replies.

use std::collections::BTreeMap;

use actix_web::HttpResponse;
use actix_web::http::header::{CONTENT_TYPE, HeaderValue};
use serde::Serialize;
use utoipa::ToSchema;

use crate::metrics::Metrics;
use crate::problem::{Code, Problem};
use crate::verdict::{Decision, Entitlement, Verdict};

pub type Decisions<'a> = Vec<(&'a Entitlement, Decision)>;

/// The answer on one entitlement.
#[derive(Serialize, ToSchema)]
pub struct OneVerdict {
    #[serde(flatten)]
    pub verdict: Verdict,
    /// The verdict as a signed JWT, if one was asked for.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub token: Option<String>,
}

/// The answer on every entitlement. Each is in one of the two maps.
#[derive(Default, Serialize, ToSchema)]
pub struct Verdicts<'a> {
    #[schema(value_type = BTreeMap<String, Verdict>)]
    pub entitlements: BTreeMap<&'a str, Verdict>,
    /// Why each of the others could not be decided. This is not a no.
    #[schema(value_type = BTreeMap<String, Code>, example = json!({"dlc": "key_missing"}))]
    pub undecided: BTreeMap<&'a str, Code>,
    /// The verdicts as a signed JWT, if one was asked for.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub token: Option<String>,
}

impl<'a> From<Decisions<'a>> for Verdicts<'a> {
    fn from(decisions: Decisions<'a>) -> Self {
        let mut all = Self::default();
        for (entitlement, decision) in decisions {
            match decision {
                Ok(verdict) => _ = all.entitlements.insert(&entitlement.name, verdict),
                Err(problem) => _ = all.undecided.insert(&entitlement.name, problem.code),
            }
        }
        all
    }
}

pub fn count(metrics: &Metrics, decisions: &Decisions) {
    for (_, decision) in decisions {
        match decision {
            Ok(verdict) => {
                metrics.verdicts.get_or_create(&[("status", verdict.status.name())]).inc();
                metrics.stale_answers.inc_by(verdict.stale.into());
            }
            Err(problem) => _ = metrics.undecided.get_or_create(&[("code", problem.code.name())]).inc(),
        }
    }
}

/// A 200 always holds a definite answer. With none, the error is the first cause that is not a missing key.
pub fn require_one_decided(decisions: &Decisions) -> Result<(), Problem> {
    let causes = || decisions.iter().filter_map(|(_, decision)| decision.as_ref().err());
    match causes().min_by_key(|cause| cause.code == Code::KeyMissing) {
        Some(cause) if causes().count() == decisions.len() => Err(cause.clone()),
        _ => Ok(()),
    }
}

/// `named` says whether the route names one entitlement.
pub fn reply(mut decisions: Decisions, named: bool, token: Option<String>) -> Result<HttpResponse, Problem> {
    match decisions.pop_if(|_| named) {
        Some((_, decision)) => json(&OneVerdict { verdict: decision?, token }),
        None => json(&Verdicts { token, ..decisions.into() }),
    }
}

pub fn json(body: &impl Serialize) -> Result<HttpResponse, Problem> {
    let mut bytes = Vec::with_capacity(1024);
    serde_json::to_writer(&mut bytes, body).map_err(Problem::internal)?;
    Ok(HttpResponse::Ok()
        .insert_header((CONTENT_TYPE, HeaderValue::from_static("application/json")))
        .body(bytes))
}
