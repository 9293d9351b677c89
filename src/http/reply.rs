//! Turns decisions into HTTP replies.

use std::collections::BTreeMap;
use std::future::{Ready, ready};

use actix_web::dev::Payload;
use actix_web::http::header::{CONTENT_TYPE, HeaderValue};
use actix_web::web::Data;
use actix_web::{FromRequest, HttpRequest, HttpResponse};
use serde::Serialize;
use utoipa::ToSchema;

use super::Parts;
use super::extract::parts_of;
use crate::customers::CustomerId;
use crate::domain::problem::{Code, Problem};
use crate::domain::verdict::{Decisions, Status, Verdict};
use crate::telemetry::metrics::Metrics;
use crate::telemetry::request;
use crate::tokens::TokenSigner;

/// The answer on one entitlement.
#[derive(Serialize, ToSchema)]
pub struct OneVerdict<'a> {
    #[serde(flatten)]
    pub verdict: Verdict,
    /// Only in a check by key: the id of the keys' guest. Null if they show no purchase, or the database is slow.
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schema(value_type = Option<String>, example = "entitled-guest-5f0c1d9a7be24c83a6d1e407")]
    pub customer_id: Option<Option<&'a CustomerId>>,
    /// The verdict as a signed JWT, if one was asked for.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub token: Option<String>,
}

/// The answer on every entitlement. Each one is in either `entitlements` or `undecided`.
#[derive(Default, Serialize, ToSchema)]
pub struct Verdicts<'a> {
    #[schema(value_type = BTreeMap<String, Verdict>)]
    pub entitlements: BTreeMap<&'a str, Verdict>,
    /// Why each remaining entitlement could not be decided. This is not a no.
    #[schema(value_type = BTreeMap<String, Code>, example = json!({"dlc": "key_missing"}))]
    pub undecided: BTreeMap<&'a str, Code>,
    /// Only in a check by key: the id of the keys' guest. Null if they show no purchase, or the database is slow.
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schema(value_type = Option<String>, example = "entitled-guest-5f0c1d9a7be24c83a6d1e407")]
    pub customer_id: Option<Option<&'a CustomerId>>,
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

/// Whether a route answers with [`OneVerdict`] or with [`Verdicts`].
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Shape {
    One,
    All,
}

impl Shape {
    /// The shape for a route that names `entitlement`: `All` if it names none.
    pub fn of(entitlement: Option<&str>) -> Self {
        entitlement.map_or(Self::All, |_| Self::One)
    }
}

/// Whom a read is about.
#[derive(Clone, Copy)]
pub enum Subject<'a> {
    /// The customer whom the caller named.
    Customer(&'a CustomerId),
    /// The guest that a check's keys belong to, if there is one.
    Guest(Option<&'a CustomerId>),
}

/// Counts decisions, signs them on request, and shapes the reply.
pub struct Replier(Data<Parts>);

impl FromRequest for Replier {
    type Error = Problem;
    type Future = Ready<Result<Self, Problem>>;

    fn from_request(request: &HttpRequest, _: &mut Payload) -> Self::Future {
        ready(parts_of(request).cloned().map(Self))
    }
}

impl Replier {
    /// Checks `nonce`, and returns a signer if the caller asked for a `token`.
    pub async fn token_signer<'a>(
        &'a self,
        token: Option<bool>,
        nonce: Option<&'a str>,
    ) -> Result<Option<TokenSigner<'a>>, Problem> {
        if nonce.is_some_and(|nonce| nonce.chars().count() > 256) {
            return Err(Code::InvalidRequest.because("nonce: expected at most 256 characters."));
        }
        Ok(if token == Some(true) {
            Some(Box::pin(self.0.signing_keys.token_signer(nonce)).await?)
        } else {
            None
        })
    }

    /// Builds the reply to a read. It is an error unless at least one entitlement is decided.
    pub fn after_read(
        &self,
        decisions: Decisions,
        shape: Shape,
        signer: Option<TokenSigner>,
        subject: Subject,
    ) -> Result<HttpResponse, Problem> {
        let (id, customer_id) = match subject {
            Subject::Customer(id) => (Some(id), None),
            Subject::Guest(id) => (id, Some(id)),
        };
        let mut decisions = self.definite(decisions)?;
        let token = signer
            .map(|signer| signer.sign(id.map(CustomerId::as_str), &decisions))
            .transpose()?;
        match decisions.pop_if(|_| shape == Shape::One) {
            Some((_, decision)) => json(&OneVerdict {
                verdict: decision?,
                customer_id,
                token,
            }),
            None => json(&Verdicts {
                customer_id,
                token,
                ..decisions.into()
            }),
        }
    }

    /// Builds the reply to a write. The write has happened, so it succeeds even if nothing can be decided.
    pub fn after_write<'a>(
        &self,
        decisions: Decisions<'a>,
        signer: Option<TokenSigner>,
        id: &CustomerId,
    ) -> Result<Verdicts<'a>, Problem> {
        self.count(&decisions);
        Ok(Verdicts {
            token: signer
                .map(|signer| signer.sign(Some(id.as_str()), &decisions))
                .transpose()?,
            ..decisions.into()
        })
    }

    /// Counts the decisions in the metrics, and fails if none of them is a verdict.
    pub fn definite<'a>(&self, decisions: Decisions<'a>) -> Result<Decisions<'a>, Problem> {
        self.count(&decisions);
        require_one_decided(&decisions).map(|()| decisions)
    }

    fn count(&self, decisions: &Decisions) {
        let metrics = &self.0.metrics;
        for (_, decision) in decisions {
            match decision {
                Ok(verdict) => count_verdict(metrics, verdict.status, verdict.stale),
                Err(problem) => {
                    _ = metrics
                        .undecided
                        .get_or_create(&[("code", problem.code.name())])
                        .inc()
                }
            }
        }
    }
}

pub fn count_verdict(metrics: &Metrics, status: Status, is_stale: bool) {
    let labels = [("status", status.name())];
    metrics.verdicts.get_or_create(&labels).inc();
    if is_stale {
        metrics.stale_answers.inc();
        request::note(|notes| notes.has_stale_yes = true);
    }
}

/// Fails if no entitlement is decided, since a read's 200 always holds a definite answer. The error is the first cause
/// other than a missing key, if there is one.
pub fn require_one_decided(decisions: &Decisions) -> Result<(), Problem> {
    let causes = || {
        decisions
            .iter()
            .filter_map(|(_, decision)| decision.as_ref().err())
    };
    match causes().min_by_key(|cause| cause.code == Code::KeyMissing) {
        Some(cause) if causes().count() == decisions.len() => Err(cause.clone()),
        _ => Ok(()),
    }
}

pub fn json(body: &impl Serialize) -> Result<HttpResponse, Problem> {
    let mut bytes = Vec::with_capacity(1024);
    serde_json::to_writer(&mut bytes, body).map_err(Problem::internal)?;
    Ok(HttpResponse::Ok()
        .insert_header((CONTENT_TYPE, HeaderValue::from_static("application/json")))
        .body(bytes))
}
