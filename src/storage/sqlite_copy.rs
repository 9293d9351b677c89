//! A private copy of a SQLite store. The copy is migrated and resealed, so that the store itself is only ever read.

use std::fs::{self, File};
use std::io::ErrorKind;
use std::path::{Path, PathBuf};
use std::time::SystemTime;

use anyhow::{Context, ensure};
use tempfile::TempDir;

use super::sqlite_folder::{DATABASE_FILE, KEY_FILE, own_key};
use super::{Database, Purpose, transfer};
use crate::settings::Settings;

pub struct SqliteCopy {
    database: Database,
    original: Original,
    _folder: TempDir,
}

/// The store's files, with their sizes and modification times from before they were copied.
struct Original {
    files: [PathBuf; 2],
    as_found: [Option<(u64, SystemTime)>; 2],
}

impl Original {
    fn in_folder(folder: &Path) -> anyhow::Result<Self> {
        // After a crash, the latest writes are only in the log.
        let files = [
            folder.join(DATABASE_FILE),
            folder.join(format!("{DATABASE_FILE}-wal")),
        ];
        let original = Self {
            as_found: sizes_and_times(&files),
            files,
        };
        original.require_stopped()?;
        Ok(original)
    }

    fn require_stopped(&self) -> anyhow::Result<()> {
        let [database, _] = &self.files;
        let path = database.display();
        let file = File::open(database).with_context(|| format!("cannot read {path}"))?;
        let is_unchanged = sizes_and_times(&self.files) == self.as_found;
        ensure!(
            is_unchanged && !is_in_use(&file),
            "{path} is in use; stop the service that has it, and run this again"
        );
        Ok(())
    }

    fn copy_to(&self, folder: &Path) -> anyhow::Result<()> {
        for path in &self.files {
            let mut from = match File::open(path) {
                Err(error) if error.kind() == ErrorKind::NotFound => continue,
                opened => opened?,
            };
            // Not `fs::copy`, which would keep a file read-only.
            let mut to = File::create(folder.join(path.file_name().unwrap_or_default()))?;
            std::io::copy(&mut from, &mut to)?;
        }
        Ok(())
    }
}

/// A temporary folder that only this user can read, since the copy holds every customer. On Windows, the user's
/// temporary folder is private already.
fn private_folder() -> std::io::Result<TempDir> {
    let mut builder = tempfile::Builder::new();
    #[cfg(unix)]
    builder.permissions(std::os::unix::fs::PermissionsExt::from_mode(0o700));
    builder.prefix("entitled-migrate-").tempdir()
}

fn sizes_and_times(files: &[PathBuf; 2]) -> [Option<(u64, SystemTime)>; 2] {
    files.each_ref().map(|path| {
        let about = fs::metadata(path).ok()?;
        Some((about.len(), about.modified().ok()?))
    })
}

/// Whether another process has the database open. SQLite holds a lock for as long as a connection is open.
#[cfg(unix)]
fn is_in_use(file: &File) -> bool {
    use rustix::process::{FlockType, fcntl_getlk};

    fcntl_getlk(file, &FlockType::WriteLock.into()).is_ok_and(|holder| holder.is_some())
}

#[cfg(not(unix))]
fn is_in_use(file: &File) -> bool {
    file.try_lock().is_err()
}

impl SqliteCopy {
    pub async fn of(folder: &Path, settings: &Settings) -> anyhow::Result<Self> {
        let original = Original::in_folder(folder)?;
        let scratch = private_folder().context("cannot make a temporary folder")?;
        original
            .copy_to(scratch.path())
            .context("cannot make a temporary copy; TMPDIR chooses where")?;

        let mut for_copy = settings.clone();
        for_copy.database.url = None;
        // The copy is meant to go with the container.
        for_copy.database.require_volume = false;
        for_copy.server.data_dir = std::path::absolute(scratch.path())?;
        if folder.join(KEY_FILE).exists() {
            for_copy
                .database
                .encryption_keys
                .push(own_key(&folder.join(KEY_FILE))?.0);
        }
        let opened = Database::open(&for_copy, Purpose::Use, Default::default()).await;
        let database =
            opened.with_context(|| format!("cannot open the store in {}", folder.display()))?;
        database.prepare().await?;
        while database.reseal_some().await? > 0 {}
        Ok(Self {
            database,
            original,
            _folder: scratch,
        })
    }

    /// Copies every table into `target` in one transaction. Returns each table's number of rows.
    pub async fn copy_into(self, target: &Database) -> anyhow::Result<Vec<(String, u64)>> {
        let mut transaction = target.begin().await?;
        let counts = transfer::copy_all(&mut self.database.read().await?, &mut transaction).await?;
        self.original.require_stopped()?;
        transaction.commit().await?;
        self.database.close().await;
        Ok(counts)
    }
}
