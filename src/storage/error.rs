//! How a statement fails, and trying again after a lost race.

use std::time::Duration;

use backon::{ConstantBuilder, Retryable};

use crate::problem::{Code, Problem};

#[derive(Debug, thiserror::Error)]
pub enum Error {
    /// Another transaction got there first. Starting again will see what it did.
    #[error("another transaction got there first")]
    Contended,
    #[error(transparent)]
    Problem(#[from] Problem),
}

pub type Result<T> = std::result::Result<T, Error>;

impl From<Error> for Problem {
    fn from(error: Error) -> Self {
        match error {
            Error::Contended => Code::DatabaseUnavailable
                .because("Too many changes raced for the same rows. Try again."),
            Error::Problem(problem) => problem,
        }
    }
}

pub(super) fn unavailable() -> Error {
    Code::DatabaseUnavailable
        .because("The database did not answer. Try again shortly; the service's log has the cause.")
        .into()
}

/// Runs a transaction again for as long as it loses races.
pub async fn retrying<T, F: Future<Output = Result<T>>>(
    transaction: impl FnMut() -> F,
) -> Result<T> {
    let pauses = ConstantBuilder::new()
        .with_delay(Duration::from_millis(2))
        .with_jitter()
        .with_max_times(100);
    transaction
        .retry(pauses)
        .when(|error| matches!(error, Error::Contended))
        .await
}
