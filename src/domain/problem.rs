//! Why a request has no answer, in the words that the caller sees.

use std::borrow::Cow;
use std::fmt::Display;
use std::time::Duration;

use serde::Serialize;

/// The stable name of a problem. Callers branch on this.
#[derive(
    Clone,
    Copy,
    Debug,
    PartialEq,
    Eq,
    Serialize,
    strum::EnumString,
    strum::IntoStaticStr,
    strum::VariantArray,
    utoipa::ToSchema,
)]
#[serde(rename_all = "snake_case")]
#[strum(serialize_all = "snake_case")]
pub enum Code {
    InvalidRequest,
    Unauthenticated,
    Forbidden,
    UnknownEntitlement,
    UnknownCustomer,
    NotFound,
    MethodNotAllowed,
    Conflict,
    CursorExpired,
    TooLarge,
    HeadersTooLarge,
    KeyEmpty,
    KeyMalformed,
    KeyExpired,
    KeyWrongApp,
    KeyRejected,
    KeyMissing,
    RateLimited,
    Internal,
    StoreReplyInvalid,
    OutcomeUnknown,
    StoreUnavailable,
    DatabaseUnavailable,
    SignInUnavailable,
    Draining,
}

/// Why a request to change something in the Store ended in a `conflict`.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, utoipa::ToSchema)]
#[serde(rename_all = "snake_case")]
#[schema(as = ConflictReason)]
pub enum Reason {
    /// Nothing was changed.
    Refused,
    /// An earlier attempt is still under way. Send the request again in a moment.
    UnderWay,
    /// The request's id was already used for a different request.
    OtherBody,
    /// Nothing shows whether the Store applied the request, and the service has stopped asking.
    Abandoned,
    /// The Store may have applied the request, but its customer has been erased since.
    Erased,
}

impl Reason {
    pub fn because(self, detail: impl Into<Cow<'static, str>>) -> Problem {
        Problem {
            reason: Some(self),
            ..Code::Conflict.because(detail)
        }
    }
}

impl Code {
    pub fn name(self) -> &'static str {
        self.into()
    }

    /// Makes a problem with this code. `detail` names the cause and the remedy, and never quotes a key or a secret.
    pub fn because(self, detail: impl Into<Cow<'static, str>>) -> Problem {
        Problem {
            code: self,
            reason: None,
            detail: detail.into(),
            retry_after: None,
        }
    }
}

#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[error("{}: {detail}", code.name())]
pub struct Problem {
    pub code: Code,
    pub reason: Option<Reason>,
    pub detail: Cow<'static, str>,
    pub retry_after: Option<Duration>,
}

impl Problem {
    pub fn retry_after(self, wait: Duration) -> Self {
        Self {
            retry_after: Some(wait),
            ..self
        }
    }

    /// Reports a fault in this service. The cause goes to the log and not to the caller.
    pub fn internal(cause: impl Display) -> Self {
        tracing::error!(%cause, "internal error");
        Code::Internal.because("The service failed. Its log has the cause under this request id.")
    }
}
