//! The ways in which a call to Microsoft fails, and whose fault each is.

use std::time::Duration;

use crate::domain::problem::{Code, Problem};

#[derive(Clone, Copy, Debug, PartialEq, Eq, strum::IntoStaticStr)]
#[strum(serialize_all = "snake_case")]
pub enum Fault {
    /// No connection could be made, so the request was never sent.
    NoConnection,
    /// The connection broke, perhaps after the request arrived.
    Interrupted,
    Timeout,
    ServerError,
    /// The service's own limit on concurrent requests was reached.
    Overloaded,
    /// Entra gave no token to make the call with.
    NoToken,
    Throttled(Duration),
    /// A 401 that blames the user's key.
    KeyRejected,
    /// A 401 that may blame the key or our token.
    Unauthorized,
    /// A redirect, or another 4xx.
    Refused(u16),
    /// A reply with a success status, whose body cannot be used.
    InvalidReply,
}

impl Fault {
    /// Whether the fault suggests that the API itself is down, and so is worth another attempt.
    pub fn is_outage(self) -> bool {
        matches!(
            self,
            Self::NoConnection | Self::Interrupted | Self::Timeout | Self::ServerError
        )
    }

    /// Whether Microsoft may have acted on the request.
    pub fn leaves_outcome_unknown(self) -> bool {
        // A gateway gives 408 or 499 when it has stopped waiting.
        matches!(
            self,
            Self::Refused(408 | 499)
                | Self::Interrupted
                | Self::Timeout
                | Self::ServerError
                | Self::InvalidReply
        )
    }

    pub fn because(self, cause: impl Into<String>) -> Failure {
        Failure {
            fault: self,
            cause: cause.into(),
            correlation: None,
        }
    }
}

/// A failed call to Microsoft. `cause` never quotes Microsoft's error text, which can echo a key.
#[derive(Clone, Debug, thiserror::Error)]
#[error("{cause}")]
pub struct Failure {
    pub fault: Fault,
    pub cause: String,
    /// The reply's `MS-CV` header, which Microsoft's support asks for.
    pub correlation: Option<String>,
}

impl Failure {
    pub(super) fn overloaded() -> Self {
        Fault::Overloaded.because("microsoft.max_concurrent_requests were already under way")
    }

    pub fn problem(&self) -> Problem {
        let cause = &self.cause;
        match self.fault {
            Fault::KeyRejected => Code::KeyRejected
                .because(format!("The Store rejected the key ({cause}). Have the client make a new one.")),
            Fault::Refused(_) | Fault::InvalidReply => Code::StoreReplyInvalid.because(format!(
                "The Store's reply cannot be used ({cause}). Try again later; if it lasts, run `entitled doctor`."
            )),
            Fault::Throttled(wait) => Code::StoreUnavailable
                .because("The Store is throttling these requests. Try again after Retry-After.")
                .retry_after(wait),
            Fault::NoToken => Code::StoreUnavailable
                .because("Entra gives this service no token. Try again shortly; the service's log has the cause."),
            Fault::Unauthorized => Code::StoreUnavailable.because(format!(
                "The Store refused either this service's token or the key ({cause}). Try again shortly; if it \
                 lasts, run `entitled doctor`."
            )),
            Fault::Overloaded => Code::StoreUnavailable
                .because("Too many checks are waiting for the Store. Try again after Retry-After.")
                // A crowd that was turned away together must not come back together.
                .retry_after(Duration::from_secs(fastrand::u64(2..=10))),
            Fault::NoConnection | Fault::Interrupted | Fault::Timeout | Fault::ServerError => {
                Code::StoreUnavailable.because(format!("The Store did not answer ({cause}). Try again shortly."))
            }
        }
    }
}
