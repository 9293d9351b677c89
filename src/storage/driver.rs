//! One open connection to either database, behind one set of methods.

use sqlx::migrate::{MigrateError, Migrator};
use sqlx::postgres::{PgConnectOptions, PgRow};
use sqlx::sqlite::{SqliteConnectOptions, SqliteRow};
use sqlx::{AssertSqlSafe, ColumnIndex, Connection, Decode, FromRow, Type};
use sqlx::{PgConnection, SqliteConnection};

use super::arguments::{Arg, for_postgres, for_sqlite};

/// Which database to connect to, and with what options.
#[derive(Clone)]
pub(super) enum Address {
    Postgres(Box<PgConnectOptions>),
    Sqlite(Box<SqliteConnectOptions>),
}

pub(super) enum Driver {
    Postgres(PgConnection),
    Sqlite(SqliteConnection),
}

/// A type that a row of either database can be decoded into.
pub(super) trait Row:
    for<'r> FromRow<'r, PgRow> + for<'r> FromRow<'r, SqliteRow> + Send + Unpin
{
}

impl<T> Row for T where T: for<'r> FromRow<'r, PgRow> + for<'r> FromRow<'r, SqliteRow> + Send + Unpin
{}

/// A row that may fail to decode without failing the whole query. SQLite lets a column hold anything.
pub(super) struct MaybeDamaged<R> {
    /// The row's first column, as far as that can be read.
    pub name: String,
    pub row: Option<R>,
}

impl<'r, Raw: sqlx::Row, R: FromRow<'r, Raw>> FromRow<'r, Raw> for MaybeDamaged<R>
where
    usize: ColumnIndex<Raw>,
    i64: Decode<'r, Raw::Database> + Type<Raw::Database>,
    Vec<u8>: Decode<'r, Raw::Database>,
{
    fn from_row(raw: &'r Raw) -> sqlx::Result<Self> {
        let name = match raw.try_get::<i64, _>(0) {
            Ok(number) => number.to_string(),
            Err(_) => String::from_utf8_lossy(&raw.try_get_unchecked::<Vec<u8>, _>(0)?).into(),
        };
        let row = R::from_row(raw).ok();
        Ok(Self { name, row })
    }
}

impl Address {
    pub fn is_postgres(&self) -> bool {
        matches!(self, Self::Postgres(_))
    }

    pub async fn connect(&self) -> sqlx::Result<Driver> {
        Ok(match self {
            Self::Postgres(options) => Driver::Postgres(PgConnection::connect_with(options).await?),
            Self::Sqlite(options) => Driver::Sqlite(SqliteConnection::connect_with(options).await?),
        })
    }
}

impl Driver {
    /// Runs a statement, and returns the number of rows changed.
    pub async fn execute(&mut self, sql: &str, args: &[Arg<'_>]) -> sqlx::Result<u64> {
        let sql = AssertSqlSafe(sql);
        Ok(match self {
            Self::Postgres(connection) => {
                let query = sqlx::query_with(sql, for_postgres(args)?);
                query.execute(connection).await?.rows_affected()
            }
            Self::Sqlite(connection) => {
                let query = sqlx::query_with(sql, for_sqlite(args)?);
                query.execute(connection).await?.rows_affected()
            }
        })
    }

    pub async fn fetch<R: Row>(&mut self, sql: &str, args: &[Arg<'_>]) -> sqlx::Result<Vec<R>> {
        let sql = AssertSqlSafe(sql);
        match self {
            Self::Postgres(connection) => {
                let query = sqlx::query_as_with(sql, for_postgres(args)?);
                query.fetch_all(connection).await
            }
            Self::Sqlite(connection) => {
                let query = sqlx::query_as_with(sql, for_sqlite(args)?);
                query.fetch_all(connection).await
            }
        }
    }

    /// Runs any number of statements without preparing them. Returns the last row's first column, which must be text.
    pub async fn run_script(&mut self, sql: &'static str) -> sqlx::Result<Option<String>> {
        let script = sqlx::raw_sql(sql);
        let last = match self {
            Self::Postgres(connection) => {
                let rows = sqlx::Executor::fetch_all(connection, script).await?;
                rows.last().map(<(String,)>::from_row)
            }
            Self::Sqlite(connection) => {
                let rows = sqlx::Executor::fetch_all(connection, script).await?;
                rows.last().map(<(String,)>::from_row)
            }
        };
        Ok(last.transpose()?.map(|(text,)| text))
    }

    pub async fn migrate(&mut self, migrations: &Migrator, last: i64) -> Result<(), MigrateError> {
        // `run` returns a future that the compiler cannot prove to be `Send`. `run_direct` is what it calls.
        match self {
            Self::Postgres(connection) => {
                migrations.run_direct(Some(last), connection, false).await
            }
            Self::Sqlite(connection) => migrations.run_direct(Some(last), connection, false).await,
        }
    }

    /// Tests the connection. This also waits for an abandoned statement to end.
    pub async fn ping(&mut self) -> sqlx::Result<()> {
        match self {
            Self::Postgres(connection) => connection.ping().await,
            Self::Sqlite(connection) => connection.ping().await,
        }
    }

    pub async fn close(self) -> sqlx::Result<()> {
        match self {
            Self::Postgres(connection) => connection.close().await,
            Self::Sqlite(connection) => connection.close().await,
        }
    }
}
