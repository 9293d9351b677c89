//! The folder of a SQLite database: its lock, its file, and the encryption key beside that.

use std::fs::{self, File};
use std::io::{self, ErrorKind, Write};
use std::path::Path;

use base64::Engine;
use base64::prelude::BASE64_STANDARD;
use sqlx::sqlite::{SqliteConnectOptions, SqliteJournalMode, SqliteSynchronous};
use tempfile::NamedTempFile;

use super::driver::Address;
use crate::settings::EncryptionKey;
use crate::text;

pub(super) const DATABASE_FILE: &str = "entitled.db";
pub(super) const KEY_FILE: &str = "encryption.key";

/// The database at `url`, or else the one in `folder`.
pub(super) fn options(url: Option<&str>, folder: &Path) -> sqlx::Result<SqliteConnectOptions> {
    let options = match url {
        Some(url) if url.contains('?') => url.parse()?,
        Some(url) => url.parse::<SqliteConnectOptions>()?.create_if_missing(true),
        None => SqliteConnectOptions::new()
            .filename(folder.join(DATABASE_FILE))
            .create_if_missing(true),
    };
    Ok(options
        .journal_mode(SqliteJournalMode::Wal)
        .synchronous(SqliteSynchronous::Full)
        .pragma("secure_delete", "ON"))
}

/// Whether `folder` has a database with customers in it.
pub(super) async fn has_customers(folder: &Path) -> bool {
    let options = SqliteConnectOptions::new()
        .filename(folder.join(DATABASE_FILE))
        .read_only(true);
    let Ok(mut driver) = Address::Sqlite(options.into()).connect().await else {
        return false;
    };
    let first = driver.run_script("SELECT id FROM customers LIMIT 1").await;
    // One that cannot be read may well have some.
    !matches!(first, Ok(None))
}

/// Makes `folder`, and holds its lock until the file is dropped.
pub(super) async fn lock(folder: &Path) -> io::Result<File> {
    let mut builder = fs::DirBuilder::new();
    #[cfg(unix)]
    std::os::unix::fs::DirBuilderExt::mode(&mut builder, 0o700);
    builder.recursive(true).create(folder)?;
    let file = File::create(folder.join("start.lock"))?;
    tokio::task::spawn_blocking(move || file.lock().map(|()| file)).await?
}

/// The key in the file at `path`; or if there is none, a new one, and the file that is to take that place.
pub(super) fn own_key(path: &Path) -> io::Result<(EncryptionKey, Option<NamedTempFile>)> {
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
