//! The errors of opening the database and of statements, and retrying after a lost race.

use std::path::PathBuf;
use std::time::Duration;

use backon::{ConstantBuilder, Retryable};
use sqlx::migrate::MigrateError;

use super::{certificates, sqlstate};
use crate::domain::problem::{Code, Problem};

#[derive(Debug, thiserror::Error)]
pub enum OpenError {
    /// The only one of these errors that waiting may cure.
    #[error("the database cannot be reached: {0}")]
    Unreachable(String),
    #[error("setting server.data_dir: cannot use {0}: {1}")]
    Folder(String, std::io::Error),
    #[error(
        "there is no database yet ({0}). The first `entitled serve` makes it. If there should be one, name its settings with --config"
    )]
    Absent(String),
    #[error(
        "the working folder has the database {}, but these settings name {}, since a relative path goes from the \
         settings file. Move the right one's folder there; or give server.data_dir, and database.url if that is set, \
         as a whole path",
        found.display(),
        expected.display()
    )]
    LeftBehind { found: PathBuf, expected: PathBuf },
    #[error("setting database.url: {0}")]
    Url(String),
    #[error(
        "the disk that holds the database is full, or cannot be written to ({0}). Free some space on it"
    )]
    Disk(String),
    #[error(
        "the SQLite database cannot be used: {0}. Check server.data_dir, or database.url if that is set"
    )]
    Sqlite(String),
    #[error(
        "another program keeps its table {0} in this database. Give this service a database of its own; or on \
         PostgreSQL a user and a schema: CREATE SCHEMA AUTHORIZATION entitled; ALTER ROLE entitled SET search_path = entitled"
    )]
    Shared(String),
    #[error(
        "DATABASE_URL is set, but the SQLite database {0} has customers. Which is meant? Set database.url to the \
         PostgreSQL URL, and move them with `entitled migrate --from`; or unset DATABASE_URL"
    )]
    TwoDatabases(String),
    #[error(
        "{0} is on a disk that goes with the container, and every customer would go with it. Mount a volume there, \
         or set DATABASE_URL to a PostgreSQL. If this is only a trial, set ENTITLED_DATABASE__REQUIRE_VOLUME=false"
    )]
    NoVolume(String),
    #[error(
        "the database's encoding is {0}, which cannot hold every customer's id. Use one that is made with: CREATE \
         DATABASE entitled ENCODING 'UTF8' LOCALE 'C' TEMPLATE template0. pg_dump and pg_restore move data into it"
    )]
    Encoding(String),
    #[error(
        "the database is newer than this binary: it has migration {0}. Run a later release, or restore a backup"
    )]
    Newer(i64),
    #[error(
        "this database is for {stored}, but these settings are for {own}. Give each its own database. If the change \
         is meant, run `entitled apply` with these settings first"
    )]
    OtherDeployment { stored: String, own: String },
    #[error("the database cannot be migrated: {0}")]
    Migration(MigrateError),
    #[error(
        "the database was sealed with an encryption key that is missing. Put it back: in database.encryption_keys, \
         or if that is not set, as encryption.key in server.data_dir. If it is lost for good, stop the service: \
         `entitled migrate --drop-sealed` then deletes the stored Store ID keys and signing keys, and carries on"
    )]
    WrongKey,
    #[error(
        "nothing was deleted, since the only encryption key at hand is one that was replaced. Put a new key first in \
         database.encryption_keys; or if that is not set, delete encryption.key in server.data_dir"
    )]
    ReplacedKey,
}

impl From<sqlx::Error> for OpenError {
    fn from(error: sqlx::Error) -> Self {
        if sqlstate::lacks_privilege(&error) {
            Self::Url(format!(
                "{error}. The role must be able to create and use its tables: make it the database's owner, or \
                 GRANT USAGE, CREATE ON SCHEMA public TO it"
            ))
        } else if sqlstate::is_locked_out(&error) {
            Self::Unreachable(
                "another session holds a lock that the migrations need; pg_locks shows which"
                    .into(),
            )
        } else if sqlstate::is_disk_full(&error) {
            Self::Disk(error.to_string())
        } else if sqlstate::sqlite_code(&error).is_some() {
            Self::Sqlite(error.to_string())
        } else if let Some(remedy) = certificates::remedy(&error) {
            Self::Url(format!("{remedy} ({error})"))
        } else if sqlstate::is_mistake(&error) {
            Self::Url(error.to_string())
        } else {
            Self::Unreachable(error.to_string())
        }
    }
}

#[derive(Clone, Debug, thiserror::Error)]
pub enum Error {
    /// Another transaction got there first. Starting again will see what it did.
    #[error("another transaction got there first")]
    Contended,
    #[error(transparent)]
    Problem(#[from] Problem),
}

pub type Result<T> = std::result::Result<T, Error>;

impl From<Error> for OpenError {
    fn from(error: Error) -> Self {
        Self::Unreachable(error.to_string())
    }
}

impl From<Error> for Problem {
    fn from(error: Error) -> Self {
        match error {
            Error::Contended => Code::DatabaseUnavailable
                .because("Too many changes raced for the same rows. Try again."),
            Error::Problem(problem) => problem,
        }
    }
}

pub fn unavailable() -> Error {
    Code::DatabaseUnavailable
        .because("The database did not answer. Try again shortly; the service's log has the cause.")
        .into()
}

/// Runs a transaction, and retries it up to 100 times while it fails with `Contended`.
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
