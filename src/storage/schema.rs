//! Bringing the tables up to date, on a connection of its own that no lock can hold up for long.

use std::time::Duration;

use sqlx::migrate::{MigrateError, Migrator};
use tokio::time::timeout;

use super::connection::STATEMENT_TIMEOUT;
use super::driver::{Address, Driver};
use super::error::OpenError;
use super::sqlstate::TRANSACTION_POOLING;

static MIGRATIONS: Migrator = sqlx::migrate!();

pub(super) async fn migrate(address: &Address, connect_timeout: Duration) -> Result<(), OpenError> {
    let mut driver = within(connect_timeout, connect(address)).await?;
    if address.is_postgres() {
        let setup = driver.run_script("SET lock_timeout = '2s'");
        within(STATEMENT_TIMEOUT, setup).await?;
    }
    // This takes no lock and no write, so a replica also starts beside a leaked lock, or on a read-only database.
    if !within(STATEMENT_TIMEOUT, is_up_to_date(&mut driver)).await? {
        // A migration of a large table takes as long as it takes.
        driver
            .migrate(&MIGRATIONS)
            .await
            .map_err(|error| match error {
                MigrateError::VersionMissing(version) => OpenError::Newer(version),
                MigrateError::Execute(error) | MigrateError::ExecuteMigration(error, _) => {
                    error.into()
                }
                error => OpenError::Migration(error),
            })?;
    }
    within(STATEMENT_TIMEOUT, driver.close()).await
}

async fn within<T, E>(
    limit: Duration,
    work: impl Future<Output = Result<T, E>>,
) -> Result<T, OpenError>
where
    OpenError: From<E>,
{
    let late = |_| OpenError::Unreachable(format!("it did not answer within {limit:?}"));
    Ok(timeout(limit, work).await.map_err(late)??)
}

async fn connect(address: &Address) -> Result<Driver, OpenError> {
    if !address.is_postgres() {
        return Ok(address.connect().await?);
    }
    let (driver, other) = tokio::join!(address.connect(), address.connect());
    // The role may be allowed only one connection.
    let (mut driver, mut other) = match (driver, other) {
        (Ok(driver), Ok(other)) => (driver, other),
        (Ok(only), Err(_)) | (Err(_), Ok(only)) => return Ok(only),
        (Err(error), Err(_)) => return Err(error.into()),
    };
    if share_backends(&mut driver, &mut other).await? {
        return Err(OpenError::Url(TRANSACTION_POOLING.into()));
    }
    within(STATEMENT_TIMEOUT, other.close()).await?;
    Ok(driver)
}

/// A pooler in transaction mode would mix up prepared statements, and leak settings and the migrations' lock.
async fn share_backends(one: &mut Driver, other: &mut Driver) -> sqlx::Result<bool> {
    const BACKEND: &str = "SELECT pg_backend_pid()::text";
    let first = one.run_script(BACKEND).await?;
    // In session mode, the other may have to wait for a backend.
    let Ok(others) = timeout(STATEMENT_TIMEOUT / 3, other.run_script(BACKEND)).await else {
        return Ok(false);
    };
    Ok(others? == first || one.run_script(BACKEND).await? != first)
}

async fn is_up_to_date(driver: &mut Driver) -> sqlx::Result<bool> {
    let sql = match driver {
        Driver::Postgres(_) => {
            "SELECT to_regclass('_sqlx_migrations')::text WHERE to_regclass('_sqlx_migrations') IS NOT NULL"
        }
        Driver::Sqlite(_) => "SELECT name FROM sqlite_schema WHERE name = '_sqlx_migrations'",
    };
    if driver.run_script(sql).await?.is_none() {
        return Ok(false);
    }
    let sql = "SELECT version, checksum FROM _sqlx_migrations WHERE success ORDER BY version";
    let applied: Vec<(i64, Vec<u8>)> = driver.fetch(sql, &[]).await?;
    let known = MIGRATIONS
        .iter()
        .map(|it| (it.version, it.checksum.to_vec()));
    Ok(known.eq(applied))
}
