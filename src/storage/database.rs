//! The pools that connections come from.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Duration;

use parking_lot::RwLock;

use super::connection::Context;
use super::driver::Address;
use super::error::unavailable;
use super::format::vault::Vault;
use super::pool::Pool;
use super::sqlite_folder::SqliteStore;
use super::{Connection, Error, Result};
use crate::domain::problem::Code;
use crate::domain::verdict::Rulebook;

const NOT_CONVERTED: &str = "The stored customers are in an earlier release's format, until `entitled serve` or \
                             `entitled migrate` has converted them.";

/// What a database is opened for.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Purpose {
    /// Normal use. The database is created if it does not exist.
    Use,
    /// Like `Use`, but the database may belong to another deployment.
    Apply,
    /// Inspection only. Nothing is created or changed.
    Inspect,
    /// Recovery from a lost encryption key. Whatever that key sealed is deleted.
    DropSealed,
}

impl Purpose {
    pub(super) fn may_create(self) -> bool {
        matches!(self, Self::Use | Self::Apply)
    }

    pub(super) fn takes_any_deployment(self) -> bool {
        matches!(self, Self::Apply | Self::Inspect)
    }
}

pub struct Database {
    pub(super) address: Address,
    pub(super) sqlite_store: Option<SqliteStore>,
    pub(super) purpose: Purpose,
    pub(super) connect_timeout: Duration,
    pub(super) readers: Pool,
    /// On PostgreSQL, the same pool as `readers`. SQLite allows one writer at a time, and a pool of one is a fair
    /// queue.
    pub(super) writers: Pool,
    pub(super) context: Arc<Context>,
    /// The rules from this process's own settings.
    pub(super) rules: Rulebook,
    /// The encryption keys have been checked, so the secrets can be used.
    pub(super) checked: AtomicBool,
    /// Every migration has run, so all tables can be used.
    pub(super) prepared: AtomicBool,
    pub(super) is_new: AtomicBool,
    /// Why this replica must leave the database alone, if it must.
    pub(super) refusal: RwLock<Option<&'static str>>,
}

impl Database {
    pub async fn read(&self) -> Result<Connection> {
        self.require_usable()?;
        self.read_secrets().await
    }

    /// A connection for writes outside a transaction: each statement commits by itself.
    pub async fn write(&self) -> Result<Connection> {
        self.require_usable()?;
        self.write_secrets().await
    }

    /// Begins a transaction, which is rolled back unless [`Connection::commit`] is called.
    pub async fn begin(&self) -> Result<Connection> {
        self.write().await?.begin().await
    }

    /// Like `read`, but also works while customers are being converted, so that checks by key can be signed.
    pub async fn read_secrets(&self) -> Result<Connection> {
        self.connection(&self.readers).await
    }

    /// Like `write`, but also works while customers are being converted.
    pub async fn write_secrets(&self) -> Result<Connection> {
        self.connection(&self.writers).await
    }

    pub fn vault(&self) -> &Vault {
        &self.context.vault
    }

    fn require_usable(&self) -> Result<()> {
        let is_old = self.checked.load(Ordering::Acquire) && !self.is_prepared();
        match self.refusal.read().or(is_old.then_some(NOT_CONVERTED)) {
            Some(detail) => Err(Code::DatabaseUnavailable.because(detail).into()),
            None => Ok(()),
        }
    }

    /// Sets or clears the reason not to use the database. While it is set, only secrets and the catalogue are
    /// reachable.
    pub fn set_refusal(&self, cause: Option<&'static str>) {
        let before = std::mem::replace(&mut *self.refusal.write(), cause);
        if let (None, Some(cause)) = (before, cause) {
            tracing::error!(cause, "this replica has stopped using the database");
        }
    }

    async fn connection(&self, pool: &Pool) -> Result<Connection> {
        if !self.checked.load(Ordering::Acquire) {
            return Err(unavailable());
        }
        Connection::new(pool, &self.context).await
    }

    /// Empties SQLite's write-ahead log after an erasure, since the log keeps old copies of pages. If a backup is
    /// reading from the log, a later call tries again.
    pub async fn clear_erased_text(&self) -> Result<()> {
        let has_erased = &self.context.has_erased;
        if self.address.is_postgres() || !has_erased.load(Ordering::Relaxed) {
            return Ok(());
        }
        // This is the only write connection, so no erasure is under way.
        let mut connection = self.write().await?;
        // Writers are blocked meanwhile, so wait only briefly for readers. The last PRAGMA restores the usual timeout.
        let sql = "PRAGMA busy_timeout = 100; PRAGMA wal_checkpoint(TRUNCATE); PRAGMA busy_timeout = 5000";
        let results: Vec<(i64,)> = connection.fetch(sql, &[]).await?;
        let is_emptied = matches!(results[..], [_, (0,), _]);
        has_erased.store(!is_emptied, Ordering::Relaxed);
        Ok(())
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
