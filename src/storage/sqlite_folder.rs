//! Where a SQLite database lies: its file, its locks, and the encryption key beside it.

use std::fs::{self, File};
use std::io::{self, ErrorKind, Write};
use std::path::{Path, PathBuf, absolute};

use base64::Engine;
use base64::prelude::BASE64_STANDARD;
use sqlx::sqlite::{SqliteConnectOptions, SqliteJournalMode, SqliteSynchronous};
use tempfile::NamedTempFile;

use super::OpenError;
use super::driver::Address;
use crate::settings::{self, EncryptionKey};
use crate::text;

pub(super) const DATABASE_FILE: &str = "entitled.db";
pub(super) const KEY_FILE: &str = "encryption.key";

/// The database that the settings name, whatever the working folder.
pub(super) struct SqliteStore {
    pub options: SqliteConnectOptions,
    folder: PathBuf,
}

impl SqliteStore {
    pub async fn find(
        server: &settings::Server,
        database: &settings::Database,
    ) -> Result<Self, OpenError> {
        let options = match database.url.as_ref().map(settings::Secret::expose) {
            Some(url) if url.contains('?') => url.parse()?,
            Some(url) => url.parse::<SqliteConnectOptions>()?.create_if_missing(true),
            None => SqliteConnectOptions::new()
                .filename(server.data_dir.join(DATABASE_FILE))
                .create_if_missing(true),
        };
        let in_working_folder = whole_path(options.get_filename());
        let file = whole_path(&server.settings_folder.join(options.get_filename()));
        require_none_left_behind(&file, &in_working_folder).await?;
        let options = options
            .filename(file)
            .journal_mode(SqliteJournalMode::Wal)
            .synchronous(SqliteSynchronous::Full)
            .pragma("secure_delete", "ON");
        let folder = whole_path(&server.data_folder());
        Ok(Self { options, folder })
    }

    pub fn require_existing(&self) -> Result<(), OpenError> {
        let file = self.options.get_filename();
        let absent = || OpenError::Absent(format!("SQLite at {}", file.display()));
        file.exists().then_some(()).ok_or_else(absent)
    }

    pub fn key_file(&self) -> PathBuf {
        self.folder.join(KEY_FILE)
    }

    /// Creates the folder, and takes the lock with this name. It is held until the returned file is dropped.
    pub async fn lock(&self, name: &str) -> Result<File, OpenError> {
        let lock = async {
            let mut builder = fs::DirBuilder::new();
            #[cfg(unix)]
            std::os::unix::fs::DirBuilderExt::mode(&mut builder, 0o700);
            builder.recursive(true).create(&self.folder)?;
            let file = File::create(self.folder.join(name))?;
            tokio::task::spawn_blocking(move || file.lock().map(|()| file)).await?
        };
        lock.await.map_err(|error| self.blame(error))
    }

    /// Reports `error` as a problem with the data folder.
    pub fn blame(&self, error: io::Error) -> OpenError {
        OpenError::Folder(self.folder.display().to_string(), error)
    }
}

/// The absolute path, so that a message means the same in any working folder.
fn whole_path(path: &Path) -> PathBuf {
    absolute(path).unwrap_or(path.into())
}

/// Fails if the working folder has another database that was probably meant. Its customers are most likely the real
/// ones, and payers among them must not be reported as unknown.
async fn require_none_left_behind(file: &Path, in_working_folder: &Path) -> Result<(), OpenError> {
    let Ok(other) = in_working_folder.canonicalize() else {
        return Ok(());
    };
    let is_left_behind = match file.canonicalize() {
        Ok(own) => own != other && has_customers(&other).await,
        Err(_) => true,
    };
    if is_left_behind {
        return Err(OpenError::LeftBehind {
            found: in_working_folder.into(),
            expected: file.into(),
        });
    }
    Ok(())
}

/// Whether `file` is a database with customers in it.
pub(super) async fn has_customers(file: &Path) -> bool {
    let options = SqliteConnectOptions::new().filename(file).read_only(true);
    let Ok(mut driver) = Address::Sqlite(options.into()).connect().await else {
        return file.exists();
    };
    let first = driver.run_script("SELECT id FROM customers LIMIT 1").await;
    // A database that cannot be read may well have customers.
    !matches!(first, Ok(None))
}

/// Reads the encryption key at `path`. If there is no such file, returns a new key, and a temporary file that the
/// caller can move to `path`.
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
