//! Bringing the tables up to date, on a connection of its own that no lock can hold up for long.

use std::time::Duration;

use sqlx::migrate::{MigrateError, Migrator};
use tokio::time::timeout;

use super::connection::STATEMENT_TIMEOUT;
use super::driver::{Address, Driver};
use super::error::OpenError;
use super::sqlstate::TRANSACTION_POOLING;

static MIGRATIONS: Migrator = sqlx::migrate!();

/// Returns the database's encoding if it cannot hold all text. SQL_ASCII can, since it stores bytes as they come.
pub(super) const NARROW_ENCODING: &str = "SELECT setting FROM pg_settings WHERE name = 'server_encoding' AND setting NOT IN ('UTF8', 'SQL_ASCII')";

pub(super) fn latest() -> i64 {
    MIGRATIONS.iter().last().map_or(0, |it| it.version)
}

/// The number of the database's latest migration before and after a call to `migrate`. 0 means none.
#[derive(Clone, Copy)]
pub(super) struct Migrated {
    pub before: i64,
    pub after: i64,
}

/// Applies the migrations up to `last`, or all of them to a new database. If `last` is 0, it only checks that it could.
pub(super) async fn migrate(
    address: &Address,
    connect_timeout: Duration,
    last: i64,
) -> Result<Migrated, OpenError> {
    let mut driver = within(connect_timeout, connect(address)).await?;
    if address.is_postgres() {
        let setup = driver.run_script("SET lock_timeout = '2s'");
        within(STATEMENT_TIMEOUT, setup).await?;
    }
    // This takes no lock and no write, so a replica also starts beside a leaked lock, or on a read-only database.
    let applied = within(STATEMENT_TIMEOUT, applied_so_far(&mut driver)).await?;
    let before = applied.unwrap_or_default();
    if applied == Some(0) && last == 0 {
        refuse_to_move_in(&mut driver).await?;
        let trial = driver.run_script("BEGIN; CREATE TABLE _sqlx_trial (id BIGINT); ROLLBACK");
        within(STATEMENT_TIMEOUT, trial).await?;
    } else if applied.is_none_or(|applied| applied < last) {
        let last = if applied == Some(0) { latest() } else { last };
        refuse_to_move_in(&mut driver).await?;
        // No timeout here, since migrating a large table can take any time.
        driver
            .migrate(&MIGRATIONS, last)
            .await
            .map_err(|error| match error {
                MigrateError::VersionMissing(version) => OpenError::Newer(version),
                MigrateError::Execute(error) | MigrateError::ExecuteMigration(error, _) => {
                    error.into()
                }
                error => OpenError::Migration(error),
            })?;
    }
    let applied = within(STATEMENT_TIMEOUT, applied_so_far(&mut driver)).await?;
    within(STATEMENT_TIMEOUT, driver.close()).await?;
    let unknown =
        || OpenError::Unreachable("it has a migration that this binary does not know".into());
    let after = applied.ok_or_else(unknown)?;
    Ok(Migrated { before, after })
}

/// The names of all tables that the migrations make.
pub(super) fn tables() -> impl Iterator<Item = &'static str> {
    let lines = MIGRATIONS
        .iter()
        .flat_map(|migration| migration.sql.as_str().lines());
    let created = lines.filter_map(|line| line.strip_prefix("CREATE TABLE ")?.split(' ').next());
    created.chain(["_sqlx_migrations"])
}

/// Before the first migration, refuses a database that another program uses or whose encoding is too narrow. A database
/// that is already ours stays usable.
async fn refuse_to_move_in(driver: &mut Driver) -> Result<(), OpenError> {
    let sql = match driver {
        Driver::Postgres(_) => {
            "SELECT tablename::text FROM pg_tables WHERE schemaname = current_schema()"
        }
        Driver::Sqlite(_) => "SELECT name FROM sqlite_schema WHERE type = 'table'",
    };
    // Read the tables before the record of migrations: another replica may create both meanwhile, in one step.
    let present: Vec<(String,)> = within(STATEMENT_TIMEOUT, driver.fetch(sql, &[])).await?;
    let is_present = |table: &str| present.iter().any(|(name,)| name == table);
    let mut applied: Vec<(i64, String)> = Vec::new();
    if is_present("_sqlx_migrations") {
        let sql = "SELECT version, description FROM _sqlx_migrations ORDER BY version LIMIT 1";
        applied = within(STATEMENT_TIMEOUT, driver.fetch(sql, &[])).await?;
    }
    let ours = MIGRATIONS
        .iter()
        .next()
        .map(|it| (it.version, it.description.to_string()));
    match applied.pop() {
        first @ Some(_) if first == ours => return Ok(()),
        Some(_) => return Err(OpenError::Shared("_sqlx_migrations".into())),
        None => {}
    }
    if let Some(table) = tables().find(|&table| table != "_sqlx_migrations" && is_present(table)) {
        return Err(OpenError::Shared(table.into()));
    }
    if let Driver::Postgres(_) = driver {
        let encoding = within(STATEMENT_TIMEOUT, driver.run_script(NARROW_ENCODING)).await?;
        return encoding.map(OpenError::Encoding).map_or(Ok(()), Err);
    }
    Ok(())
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

/// Whether the connections share backends, as behind a pooler in transaction mode. Such a pooler would mix up prepared
/// statements, and leak settings and the migrations' lock.
async fn share_backends(one: &mut Driver, other: &mut Driver) -> sqlx::Result<bool> {
    const BACKEND: &str = "SELECT pg_backend_pid()::text";
    let first = one.run_script(BACKEND).await?;
    // Behind a pooler in session mode, the second connection may have to wait for a backend.
    let Ok(others) = timeout(STATEMENT_TIMEOUT / 3, other.run_script(BACKEND)).await else {
        return Ok(false);
    };
    Ok(others? == first || one.run_script(BACKEND).await? != first)
}

/// The number of the latest applied migration. `None` if the database has migrations that differ from this binary's.
pub(super) async fn applied_so_far(driver: &mut Driver) -> sqlx::Result<Option<i64>> {
    let sql = match driver {
        Driver::Postgres(_) => {
            "SELECT to_regclass('_sqlx_migrations')::text WHERE to_regclass('_sqlx_migrations') IS NOT NULL"
        }
        Driver::Sqlite(_) => "SELECT name FROM sqlite_schema WHERE name = '_sqlx_migrations'",
    };
    if driver.run_script(sql).await?.is_none() {
        return Ok(Some(0));
    }
    let sql = "SELECT version, checksum FROM _sqlx_migrations WHERE success ORDER BY version";
    let applied: Vec<(i64, Vec<u8>)> = driver.fetch(sql, &[]).await?;
    let known = MIGRATIONS
        .iter()
        .map(|it| (it.version, it.checksum.to_vec()));
    let latest = applied.last().map_or(0, |&(version, _)| version);
    Ok(known.take(applied.len()).eq(applied).then_some(latest))
}
