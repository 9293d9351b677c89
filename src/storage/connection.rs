//! One connection: every statement on it is counted, bounded in time, and safe to abandon.

use std::fmt::Display;
use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::time::Duration;

use deadpool::managed::{PoolError, TimeoutType};
use tokio::time::timeout;

pub(super) use super::arguments::{Arg, args};
use super::driver::{Driver, MaybeDamaged, Row};
use super::error::unavailable;
use super::format::vault::Vault;
use super::pool::{Pool, Pooled};
use super::sqlstate::{self, TRANSACTION_POOLING};
use super::{Error, Result};
use crate::telemetry::metrics::Metrics;
use crate::telemetry::request::{self, Backend};

/// How long to wait for a statement. PostgreSQL's own timeout is shorter, so there this only catches a silent server.
pub(super) const STATEMENT_TIMEOUT: Duration = Duration::from_secs(3);

pub(super) const ROWS_PER_STATEMENT: usize = 200;

/// What every connection needs.
pub(super) struct Context {
    pub is_postgres: bool,
    pub vault: Vault,
    pub metrics: Arc<Metrics>,
    /// Something has been erased since SQLite's log was last emptied.
    pub has_erased: AtomicBool,
    #[cfg(test)]
    pub faults: super::faults::Faults,
}

pub struct Connection {
    /// `None` once the connection has been discarded.
    pooled: Option<Pooled>,
    pub(super) context: Arc<Context>,
    in_transaction: bool,
    /// A statement has been sent, and not answered yet.
    is_busy: bool,
}

impl Context {
    /// Awaits `statement`. Returns `None` if it timed out.
    async fn send<T>(&self, statement: impl Future<Output = T>) -> Result<Option<T>> {
        let _waiting = request::waiting_for(Backend::Database);
        let sent = timeout(STATEMENT_TIMEOUT, statement);
        #[cfg(test)]
        return Ok(self.faults.around(sent).await?.ok());
        #[cfg(not(test))]
        Ok(sent.await.ok())
    }

    /// Counts and logs a database failure, and returns the error to give the caller.
    pub fn failed(&self, cause: &dyn Display) -> Error {
        self.metrics.database_errors.inc();
        tracing::error!(%cause, "the database failed");
        unavailable()
    }
}

impl Connection {
    pub(super) async fn new(pool: &Pool, context: &Arc<Context>) -> Result<Self> {
        let _waiting = request::waiting_for(Backend::Database);
        let pooled = pool.get().await.map_err(|error| match error {
            PoolError::Timeout(TimeoutType::Wait) => {
                context.failed(&"all of database.max_connections stayed busy")
            }
            PoolError::Timeout(_) => {
                context.failed(&"it did not answer within database.connect_timeout")
            }
            PoolError::Backend(error) => context.failed(&error),
            other => context.failed(&other),
        })?;
        Ok(Self {
            pooled: Some(pooled),
            context: Arc::clone(context),
            in_transaction: false,
            is_busy: false,
        })
    }

    pub async fn begin(mut self) -> Result<Self> {
        let begin = self.dialect("BEGIN ISOLATION LEVEL READ COMMITTED", "BEGIN IMMEDIATE");
        self.execute(begin, &[]).await?;
        self.in_transaction = true;
        Ok(self)
    }

    pub async fn commit(mut self) -> Result<()> {
        self.execute("COMMIT", &[]).await?;
        self.in_transaction = false;
        Ok(())
    }

    pub(super) fn dialect(&self, postgres: &'static str, sqlite: &'static str) -> &'static str {
        if self.context.is_postgres {
            postgres
        } else {
            sqlite
        }
    }

    /// SQL that selects a text column as bytes, which can be read even if they are not UTF-8.
    pub(super) fn bytes_of_text(&self, column: &str) -> String {
        if self.context.is_postgres {
            format!("textsend({column})")
        } else {
            format!("CAST({column} AS BLOB)")
        }
    }

    /// The clause that makes a `SELECT` skip rows that another transaction has locked. Empty on SQLite, which has only
    /// one writer.
    pub(super) fn skip_locked(&self) -> &'static str {
        self.dialect("FOR UPDATE SKIP LOCKED", "")
    }

    pub(super) async fn execute(&mut self, sql: &str, args: &[Arg<'_>]) -> Result<()> {
        self.count_changed(sql, args).await.map(drop)
    }

    pub(super) async fn count_changed(&mut self, sql: &str, args: &[Arg<'_>]) -> Result<u64> {
        let context = Arc::clone(&self.context);
        let outcome = context.send(self.start()?.execute(sql, args)).await?;
        self.finish(outcome)
    }

    pub(super) async fn fetch<R: Row>(&mut self, sql: &str, args: &[Arg<'_>]) -> Result<Vec<R>> {
        let context = Arc::clone(&self.context);
        let outcome = context.send(self.start()?.fetch(sql, args)).await?;
        self.finish(outcome)
    }

    /// Like `fetch`, but skips damaged rows and logs them as `what`. For lists and queues, where one damaged row must
    /// not hide the others.
    pub(super) async fn fetch_sound<R: Row>(
        &mut self,
        what: &str,
        sql: &str,
        args: &[Arg<'_>],
    ) -> Result<Vec<R>> {
        let mut sound = Vec::new();
        for MaybeDamaged { name, row } in self.fetch(sql, args).await? {
            match row {
                Some(row) => sound.push(row),
                None => tracing::error!(what, name, "a damaged row is passed over"),
            }
        }
        Ok(sound)
    }

    pub(super) async fn row_or_default<R: Row + Default>(
        &mut self,
        sql: &str,
        args: &[Arg<'_>],
    ) -> Result<R> {
        Ok(self.fetch(sql, args).await?.pop().unwrap_or_default())
    }

    /// The single integer that `sql` returns. `None` if it is NULL or there is no row.
    pub(super) async fn integer(&mut self, sql: &str, args: &[Arg<'_>]) -> Result<Option<i64>> {
        let (value,) = self.row_or_default(sql, args).await?;
        Ok(value)
    }

    pub(super) async fn texts(&mut self, sql: &str, args: &[Arg<'_>]) -> Result<Vec<String>> {
        let rows = self.fetch(sql, args).await?;
        Ok(rows.into_iter().map(|(text,)| text).collect())
    }

    fn start(&mut self) -> Result<&mut Driver> {
        self.context.metrics.database_queries.inc();
        self.is_busy = true;
        let pooled = self.pooled.as_mut().ok_or_else(unavailable)?;
        Ok(&mut pooled.driver)
    }

    /// Turns a statement's outcome into a result. `outcome` is `None` if the statement timed out.
    fn finish<T>(&mut self, outcome: Option<sqlx::Result<T>>) -> Result<T> {
        self.is_busy = false;
        let error = match outcome {
            Some(Ok(value)) => return Ok(value),
            Some(Err(error)) => error,
            None => {
                self.give_up();
                return Err(self.context.failed(&"a statement was not answered in time"));
            }
        };
        if sqlstate::is_lost_race(&error) {
            return Err(Error::Contended);
        }
        if sqlstate::calls_for_new_connections(&error) {
            self.give_up();
        }
        if sqlstate::shows_transaction_pooling(&error) {
            return Err(self.context.failed(&TRANSACTION_POOLING));
        }
        Err(self.context.failed(&error))
    }

    /// Discards this connection, and retires the pool's others, since they lead to the same server.
    fn give_up(&mut self) {
        let Some(pooled) = self.pooled.take() else {
            return;
        };
        if let Some(pool) = Pooled::pool(&pooled) {
            pool.manager().retire_all();
        }
        drop(Pooled::take(pooled));
    }
}

impl Drop for Connection {
    /// The pool must not hand out a connection with a statement or a transaction open. Until those have ended, the
    /// connection keeps its place in the pool, so that no extra one is opened.
    fn drop(&mut self) {
        let Some(mut pooled) = self.pooled.take() else {
            return;
        };
        if self.is_busy {
            tokio::spawn(async move {
                let _ = timeout(STATEMENT_TIMEOUT, pooled.driver.ping()).await;
                drop(Pooled::take(pooled));
            });
        } else if self.in_transaction {
            tokio::spawn(async move {
                let rollback = pooled.driver.run_script("ROLLBACK");
                if !matches!(timeout(STATEMENT_TIMEOUT, rollback).await, Ok(Ok(_))) {
                    drop(Pooled::take(pooled));
                }
            });
        }
    }
}
