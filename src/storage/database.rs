//! The pools that connections come from.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Duration;

use super::connection::Context;
use super::driver::Address;
use super::error::unavailable;
use super::pool::Pool;
use super::{Connection, Error, Result};

pub struct Database {
    pub(super) address: Address,
    pub(super) connect_timeout: Duration,
    pub(super) readers: Pool,
    /// The same pool on PostgreSQL. SQLite takes one writer at a time, and a pool of one is a fair queue.
    pub(super) writers: Pool,
    pub(super) context: Arc<Context>,
    /// The migrations have run, and the encryption keys fit.
    pub(super) prepared: AtomicBool,
}

impl Database {
    pub async fn read(&self) -> Result<Connection> {
        self.connection(&self.readers).await
    }

    /// For statements that each stand alone.
    pub async fn write(&self) -> Result<Connection> {
        self.connection(&self.writers).await
    }

    /// A transaction, which is undone unless [`Connection::commit`] is called.
    pub async fn begin(&self) -> Result<Connection> {
        self.write().await?.begin().await
    }

    async fn connection(&self, pool: &Pool) -> Result<Connection> {
        if !self.is_prepared() {
            return Err(unavailable());
        }
        Connection::new(pool, &self.context).await
    }

    /// Counts and logs a failure that a caller has found.
    pub fn failed(&self, cause: &str) -> Error {
        self.context.failed(&cause)
    }

    pub fn is_prepared(&self) -> bool {
        self.prepared.load(Ordering::Acquire)
    }
}

#[cfg(test)]
impl Database {
    pub fn faults(&self) -> &super::faults::Faults {
        &self.context.faults
    }
}
