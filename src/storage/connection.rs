//! One connection: every statement on it is counted, bounded in time, and safe to abandon.

use std::fmt::Display;
use std::sync::Arc;
use std::time::Duration;

use sqlx::any::{AnyArguments, AnyRow};
use sqlx::pool::PoolConnection;
use sqlx::{Any, AnyConnection, AnyPool, AssertSqlSafe, FromRow};

use super::error::unavailable;
use super::vault::Vault;
use super::{Error, Result};
use crate::metrics::Metrics;
use crate::problem::Problem;
use crate::time::Time;

const STATEMENT_TIMEOUT: Duration = Duration::from_secs(3);

/// A statement's parameter. Nothing that a caller wrote ever goes into the SQL itself.
#[derive(Clone, Copy)]
pub(super) enum Arg<'a> {
    Integer(Option<i64>),
    Text(Option<&'a str>),
}

macro_rules! into_arg {
    ($($from:ty: $value:ident => $arg:expr;)+) => {$(
        impl<'a> From<$from> for Arg<'a> {
            fn from($value: $from) -> Self {
                $arg
            }
        }
    )+};
}

into_arg! {
    i64: number => Self::Integer(Some(number));
    Option<i64>: number => Self::Integer(number);
    Time: time => Self::Integer(Some(time.millis()));
    Option<Time>: time => Self::Integer(time.map(Time::millis));
    &'a str: text => Self::Text(Some(text));
    &'a String: text => Self::Text(Some(text));
    Option<&'a str>: text => Self::Text(text);
}

macro_rules! args {
    ($($value:expr),*) => { &[$($crate::storage::connection::Arg::from($value)),*] };
}
pub(super) use args;

/// `$2, $3, ...`: places for `count` parameters after the first.
pub(super) fn places_after_first(count: usize) -> String {
    (2..count + 2)
        .map(|number| format!("${number}"))
        .collect::<Vec<_>>()
        .join(", ")
}

/// What every connection needs.
pub(super) struct Context {
    pub is_postgres: bool,
    pub vault: Vault,
    pub metrics: Arc<Metrics>,
}

pub struct Connection {
    /// Absent only while it is being dropped.
    connection: Option<PoolConnection<Any>>,
    pub(super) context: Arc<Context>,
    in_transaction: bool,
    /// A statement was sent and never answered, so nothing is known of the connection.
    interrupted: bool,
}

impl Context {
    fn failed(&self, cause: &dyn Display) -> Error {
        self.metrics.database_errors.inc();
        tracing::error!(%cause, "the database failed");
        unavailable()
    }
}

impl Connection {
    pub(super) async fn new(pool: &AnyPool, context: &Arc<Context>) -> Result<Self> {
        let connection = pool
            .acquire()
            .await
            .map_err(|error| context.failed(&error))?;
        Ok(Self {
            connection: Some(connection),
            context: Arc::clone(context),
            in_transaction: false,
            interrupted: false,
        })
    }

    pub(super) async fn begin(mut self) -> Result<Self> {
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

    /// Ends a `SELECT` that passes over rows which another transaction holds. On SQLite there is no other.
    pub(super) fn skip_locked(&self) -> &'static str {
        self.dialect("FOR UPDATE SKIP LOCKED", "")
    }

    /// The number of rows changed.
    pub(super) async fn execute(&mut self, sql: &str, args: &[Arg<'_>]) -> Result<u64> {
        let statement = sqlx::query_with(AssertSqlSafe(sql), bind(args)?).execute(self.start()?);
        let outcome = tokio::time::timeout(STATEMENT_TIMEOUT, statement).await;
        Ok(self.finish(outcome.ok())?.rows_affected())
    }

    pub(super) async fn fetch<Row>(&mut self, sql: &str, args: &[Arg<'_>]) -> Result<Vec<Row>>
    where
        Row: for<'r> FromRow<'r, AnyRow> + Send + Unpin,
    {
        let statement =
            sqlx::query_as_with(AssertSqlSafe(sql), bind(args)?).fetch_all(self.start()?);
        let outcome = tokio::time::timeout(STATEMENT_TIMEOUT, statement).await;
        self.finish(outcome.ok())
    }

    /// The one value that `sql` gives, unless that is NULL or there is no row.
    pub(super) async fn integer(&mut self, sql: &str, args: &[Arg<'_>]) -> Result<Option<i64>> {
        Ok(self
            .fetch::<(Option<i64>,)>(sql, args)
            .await?
            .pop()
            .and_then(|(value,)| value))
    }

    pub(super) async fn texts(&mut self, sql: &str, args: &[Arg<'_>]) -> Result<Vec<String>> {
        Ok(self
            .fetch(sql, args)
            .await?
            .into_iter()
            .map(|(text,)| text)
            .collect())
    }

    fn start(&mut self) -> Result<&mut AnyConnection> {
        self.context.metrics.database_queries.inc();
        self.interrupted = true;
        self.connection.as_deref_mut().ok_or_else(unavailable)
    }

    fn finish<T>(&mut self, outcome: Option<sqlx::Result<T>>) -> Result<T> {
        const DEADLOCK: &str = "40P01";
        let outcome = outcome.ok_or_else(|| self.context.failed(&"a statement timed out"))?;
        self.interrupted = outcome
            .as_ref()
            .is_err_and(|error| error.as_database_error().is_none());
        outcome.map_err(|error| match error.as_database_error() {
            Some(cause)
                if cause.is_unique_violation()
                    || cause.code().is_some_and(|code| code == DEADLOCK) =>
            {
                Error::Contended
            }
            _ => self.context.failed(&error),
        })
    }
}

impl Drop for Connection {
    /// The pool would wait without limit for a dead connection, and hand out one with a transaction open.
    fn drop(&mut self) {
        let Some(mut connection) = self.connection.take() else {
            return;
        };
        if self.interrupted {
            connection.close_on_drop();
        } else if self.in_transaction {
            tokio::spawn(async move {
                let rollback = sqlx::query("ROLLBACK").execute(&mut *connection);
                if !matches!(
                    tokio::time::timeout(STATEMENT_TIMEOUT, rollback).await,
                    Ok(Ok(_))
                ) {
                    connection.close_on_drop();
                }
            });
        }
    }
}

fn bind(args: &[Arg]) -> Result<AnyArguments> {
    use sqlx::Arguments;
    let mut bound = AnyArguments::default();
    for arg in args {
        match *arg {
            Arg::Integer(number) => bound.add(number),
            Arg::Text(text) => bound.add(text),
        }
        .map_err(Problem::internal)?;
    }
    Ok(bound)
}
