//! All SQL, in one dialect for SQLite and PostgreSQL. Each table's statements are methods of [`Session`].

mod actions;
mod customers;
mod deliveries;
mod events;
mod open;
mod purchases;
mod secrets;
mod session;
mod vault;
mod writes;

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Duration;

pub use actions::{Action, ActionName, ActionOutcome, Earlier};
use backon::{ConstantBuilder, Retryable};
pub use customers::CustomerRow;
pub use deliveries::{Delivery, FailedDelivery};
pub use events::NewEvent;
pub use open::OpenError;
pub use purchases::{Claim, Holder};
pub use session::Session;
use sqlx::AnyPool;
use vault::Vault;
pub use writes::Bucket;

use crate::metrics::Metrics;
use crate::problem::{Code, Problem};
use crate::time::Time;

/// Work that a replica took and never finished is due again after this.
pub const LEASE: Duration = Duration::from_secs(25);

pub struct Database {
    readers: AnyPool,
    /// The same pool on PostgreSQL. SQLite takes one writer at a time, and a pool of one is a fair queue.
    writers: AnyPool,
    shared: Arc<Shared>,
    /// The migrations have run, and the encryption keys fit.
    prepared: AtomicBool,
}

/// What every session needs.
struct Shared {
    is_postgres: bool,
    vault: Vault,
    metrics: Arc<Metrics>,
}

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

fn unavailable() -> Error {
    Code::DatabaseUnavailable
        .because("The database did not answer. Try again shortly; the service's log has the cause.")
        .into()
}

/// Work that is due: how much, and since when.
pub struct Backlog {
    pub size: i64,
    pub oldest: Option<Time>,
}

impl Database {
    pub async fn read(&self) -> Result<Session> {
        self.session(&self.readers).await
    }

    /// For statements that each stand alone.
    pub async fn write(&self) -> Result<Session> {
        self.session(&self.writers).await
    }

    /// A transaction, which is undone unless [`Session::commit`] is called.
    pub async fn begin(&self) -> Result<Session> {
        self.write().await?.begin().await
    }

    async fn session(&self, pool: &AnyPool) -> Result<Session> {
        if !self.is_prepared() {
            return Err(unavailable());
        }
        Session::new(pool, &self.shared).await
    }

    pub fn is_prepared(&self) -> bool {
        self.prepared.load(Ordering::Acquire)
    }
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
