//! Connecting, migrating, and making sure that what is stored can be read.

use std::fs::{self, File};
use std::io::{self, ErrorKind, Write};
use std::path::Path;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Duration;

use base64::Engine;
use base64::prelude::BASE64_STANDARD;
use percent_encoding::{NON_ALPHANUMERIC, percent_decode_str, percent_encode};
use sqlx::any::AnyPoolOptions;
use sqlx::migrate::{MigrateError, Migrator};
use sqlx::{AnyConnection, AnyPool, Connection as _};
use tempfile::NamedTempFile;
use tokio::time::timeout;

use super::connection::Context;
use super::vault::Vault;
use super::{Connection, Database};
use crate::metrics::Metrics;
use crate::settings::{EncryptionKey, Settings};
use crate::text;
use crate::time::SECOND;

static MIGRATIONS: Migrator = sqlx::migrate!();

const CONNECT_TIMEOUT: Duration = Duration::from_secs(2);
/// A replica that stalls inside a transaction must not hold its locks for ever.
const POSTGRES_SETUP: &str = "SET idle_in_transaction_session_timeout = '10s'";
const SQLITE_SETUP: &str = "PRAGMA synchronous = FULL; PRAGMA secure_delete = ON";

#[derive(Debug, thiserror::Error)]
pub enum OpenError {
    /// Worth waiting for, unlike the rest.
    #[error("the database cannot be reached: {0}")]
    Unreachable(String),
    #[error("setting server.data_dir: cannot use {0}: {1}")]
    Folder(String, io::Error),
    #[error("setting database.url: {0}")]
    Refused(sqlx::Error),
    #[error(
        "the database is newer than this binary: it has migration {0}. Run a later release, or restore a backup"
    )]
    Newer(i64),
    #[error("the database cannot be migrated: {0}")]
    Migration(MigrateError),
    #[error(
        "the database was sealed with an encryption key that is missing. Put it back: in database.encryption_keys, \
         or if that is not set, as encryption.key in server.data_dir"
    )]
    WrongKey,
}

impl From<sqlx::Error> for OpenError {
    fn from(error: sqlx::Error) -> Self {
        // PostgreSQL's classes for connection faults, exhausted resources, and starting or stopping.
        let will_pass = |code: &str| {
            ["08", "53", "57"]
                .iter()
                .any(|class| code.len() == 5 && code.starts_with(class))
        };
        match &error {
            sqlx::Error::Database(cause) if !cause.code().is_some_and(|code| will_pass(&code)) => {
                Self::Refused(error)
            }
            sqlx::Error::Configuration(_) | sqlx::Error::Tls(_) => Self::Refused(error),
            _ => Self::Unreachable(error.to_string()),
        }
    }
}

impl Database {
    /// Connects to nothing yet on PostgreSQL: call [`Database::prepare`]. SQLite is prepared here.
    pub async fn open(settings: &Settings, metrics: Arc<Metrics>) -> Result<Self, OpenError> {
        sqlx::any::install_default_drivers();
        let database = &settings.database;
        let folder = &settings.server.data_dir;
        let url = database.url.as_ref().map(|url| url.expose().to_owned());
        let connections = database.max_connections.get().into();
        let assemble = |readers, writers, keys: &[EncryptionKey]| Self {
            readers,
            writers,
            context: Arc::new(Context {
                is_postgres: database.is_postgres(),
                vault: Vault::new(keys),
                metrics,
            }),
            prepared: AtomicBool::new(false),
        };
        if let Some(url) = url.as_ref().filter(|_| database.is_postgres()) {
            let pool = pool(connections, CONNECT_TIMEOUT, POSTGRES_SETUP).connect_lazy(url)?;
            return Ok(assemble(pool.clone(), pool, &database.encryption_keys));
        }

        let in_folder = |error| OpenError::Folder(folder.display().to_string(), error);
        // SQLite has no lock for migrations, and two processes must not each make a key.
        let _turn = lock(folder).await.map_err(in_folder)?;
        let key_path = folder.join("encryption.key");
        let (keys, new_key_file) = match database.encryption_keys.as_slice() {
            [] => own_key(&key_path)
                .map(|(key, file)| (vec![key], file))
                .map_err(in_folder)?,
            configured => (configured.to_vec(), None),
        };
        let url = sqlite_url(url, folder);
        let sqlite_pool = |size| pool(size, 5 * SECOND, SQLITE_SETUP).connect_lazy(&url);
        let opened = assemble(sqlite_pool(connections.min(4))?, sqlite_pool(1)?, &keys);
        sqlx::query("PRAGMA journal_mode = WAL")
            .execute(&opened.writers)
            .await?;
        opened.prepare().await?;
        // Only now: beside a database whose key is lost, a new file would pass for that key.
        if let Some(file) = new_key_file {
            file.persist(key_path)
                .map_err(|error| in_folder(error.error))?;
        }
        Ok(opened)
    }

    /// Applies the migrations and checks the encryption keys. Until it succeeds, no connection is given out.
    pub async fn prepare(&self) -> Result<(), OpenError> {
        if self.is_prepared() {
            return Ok(());
        }
        // Not from the pool, which hides why it cannot connect.
        let connecting = timeout(
            CONNECT_TIMEOUT,
            AnyConnection::connect_with(&self.writers.connect_options()),
        )
        .await;
        let mut connection = connecting
            .map_err(|_| OpenError::Unreachable("it did not answer in time".into()))??;
        // `run` gives a future that the compiler cannot prove to be `Send`; this is what it calls.
        MIGRATIONS
            .run_direct(None, &mut connection, false)
            .await
            .map_err(|error| match error {
                MigrateError::VersionMissing(version) => OpenError::Newer(version),
                MigrateError::Execute(error) => error.into(),
                error => OpenError::Migration(error),
            })?;
        connection.close().await?;
        let seals = async {
            Connection::new(&self.readers, &self.context)
                .await?
                .seals_in_use()
                .await
        };
        let seals = seals
            .await
            .map_err(|error| OpenError::Unreachable(error.to_string()))?;
        if !seals.iter().all(|seal| self.context.vault.has(seal)) {
            return Err(OpenError::WrongKey);
        }
        self.prepared.store(true, Ordering::Release);
        Ok(())
    }

    /// Which database this is, without the password.
    pub fn location(&self) -> String {
        let url = &self.writers.connect_options().database_url;
        let place = percent_decode_str(url.host_str().unwrap_or_default())
            .chain(percent_decode_str(url.path()));
        let place = String::from_utf8_lossy(&place.collect::<Vec<_>>()).into_owned();
        if self.context.is_postgres {
            format!("PostgreSQL at {place}")
        } else {
            format!(
                "SQLite at {}",
                std::path::absolute(&place)
                    .unwrap_or(place.into())
                    .display()
            )
        }
    }

    /// Lets SQLite fold its log into the main file.
    pub async fn close(&self) {
        let pools: [&AnyPool; 2] = [&self.readers, &self.writers];
        for pool in pools {
            let _ = timeout(SECOND, pool.close()).await;
        }
    }
}

fn pool(size: u32, wait: Duration, setup: &'static str) -> AnyPoolOptions {
    AnyPoolOptions::new()
        .max_connections(size)
        .acquire_timeout(wait)
        .after_connect(move |connection, _| {
            Box::pin(async move { sqlx::Executor::execute(connection, setup).await.map(drop) })
        })
        // The built-in test would cost every read a round trip.
        .test_before_acquire(false)
        .before_acquire(|connection, usage| {
            Box::pin(async move {
                if usage.idle_for > SECOND {
                    timeout(SECOND / 2, connection.ping())
                        .await
                        .map_err(io::Error::from)??;
                }
                Ok(true)
            })
        })
}

fn sqlite_url(configured: Option<String>, folder: &Path) -> String {
    match configured {
        Some(url) if url.contains('?') => url,
        Some(url) => format!("{url}?mode=rwc"),
        None => {
            let file = folder.join("entitled.db");
            format!(
                "sqlite:{}?mode=rwc",
                percent_encode(file.as_os_str().as_encoded_bytes(), NON_ALPHANUMERIC)
            )
        }
    }
}

/// Makes `folder`, and holds its lock until the file is dropped.
async fn lock(folder: &Path) -> io::Result<File> {
    let mut builder = fs::DirBuilder::new();
    #[cfg(unix)]
    std::os::unix::fs::DirBuilderExt::mode(&mut builder, 0o700);
    builder.recursive(true).create(folder)?;
    let file = File::create(folder.join("start.lock"))?;
    tokio::task::spawn_blocking(move || file.lock().map(|()| file)).await?
}

/// The key in the file at `path`; or if there is none, a new one, and the file that is to take that place.
fn own_key(path: &Path) -> io::Result<(EncryptionKey, Option<NamedTempFile>)> {
    let (encoded, new_file) = match text::read_file(path) {
        Err(error) if error.kind() == ErrorKind::NotFound => {
            let mut bytes = [0; 32];
            aws_lc_rs::rand::fill(&mut bytes).map_err(io::Error::other)?;
            let encoded = BASE64_STANDARD.encode(bytes);
            // Only its owner can read a temporary file, and renaming makes it appear whole or not at all.
            let mut file = NamedTempFile::new_in(path.parent().unwrap_or(path))?;
            writeln!(file, "{encoded}")?;
            file.as_file().sync_all()?;
            (encoded, Some(file))
        }
        read => (read?, None),
    };
    let key = text::trim(&encoded)
        .parse()
        .map_err(|expected| io::Error::other(format!("encryption.key: {expected}")))?;
    Ok((key, new_file))
}
