//! A copy of a SQLite database as it is at one moment, made while the service goes on writing.

use std::path::{Path, PathBuf};

use anyhow::{Context, ensure};
use sqlx::sqlite::SqliteConnectOptions;

use super::arguments::Arg;
use super::driver::{Address, Driver};
use super::sqlite_folder::{self, SqliteStore};
use super::{OpenError, Vault, schema, upgrade};
use crate::settings::Local;

pub struct Backup {
    pub source: PathBuf,
    pub customers: i64,
    /// The file of the encryption key that opens the backup. `None` if the keys are in the settings.
    pub key_file: Option<PathBuf>,
}

/// Copies the database into the empty file `target`. Runs no migration, so a backup can also undo an upgrade.
pub async fn back_up(settings: &Local, target: &Path) -> anyhow::Result<Backup> {
    let Local { server, database } = settings;
    ensure!(
        !database.is_postgres(),
        "this copies SQLite only. For PostgreSQL, use pg_dump --format=custom"
    );
    let store = SqliteStore::find(server, database).await?;
    store.require_existing()?;
    copy(&store, target).await?;

    let key_file = database
        .encryption_keys
        .is_empty()
        .then(|| store.key_file());
    let keys = match &key_file {
        // If the file is missing, this makes a new key, which opens nothing.
        Some(file) => vec![sqlite_folder::own_key(file)?.0],
        None => database.encryption_keys.clone(),
    };
    let options = SqliteConnectOptions::new().filename(target).read_only(true);
    let mut copied = Address::Sqlite(options.into()).connect().await?;
    let customers = inspect(&mut copied, &Vault::new(&keys)).await;
    copied.close().await?;
    Ok(Backup {
        source: store.options.get_filename().into(),
        customers: customers?,
        key_file,
    })
}

async fn copy(store: &SqliteStore, target: &Path) -> anyhow::Result<()> {
    let target = std::path::absolute(target)?;
    let target = target
        .to_str()
        .context("the file's name is not valid Unicode")?;
    let options = store.options.clone().create_if_missing(false);
    let copy = async {
        let mut driver = Address::Sqlite(options.into()).connect().await?;
        // SQLite's backup API would start over at each write of the service. This reads one snapshot.
        driver
            .execute("VACUUM INTO $1", &[Arg::Text(Some(target))])
            .await?;
        driver.close().await
    };
    copy.await.map_err(|error| match OpenError::from(error) {
        OpenError::Disk(cause) => {
            anyhow::anyhow!("the disk is full, or cannot be written to ({cause})")
        }
        other => other.into(),
    })
}

/// Checks that `vault` has the copy's encryption keys, and returns its number of customers.
async fn inspect(copied: &mut Driver, vault: &Vault) -> anyhow::Result<i64> {
    let migration = schema::applied_so_far(copied).await?;
    let mut known: Vec<(Vec<u8>,)> = Vec::new();
    if migration == Some(schema::latest()) {
        known = copied
            .fetch("SELECT CAST(id AS BLOB) FROM encryption_keys", &[])
            .await?;
    }
    for table in upgrade::sealed_tables(migration.unwrap_or(schema::latest())) {
        let sql = format!(
            "SELECT DISTINCT CAST(sealed_with AS BLOB) FROM {table} WHERE sealed_with IS NOT NULL"
        );
        let mut seals: Vec<(Vec<u8>,)> = copied.fetch(&sql, &[]).await?;
        // A key id that was never in use is damage to one row, and not a missing key.
        seals.retain(|id| known.is_empty() || known.contains(id));
        if seals
            .iter()
            .any(|(id,)| vault.lacks(&String::from_utf8_lossy(id)))
        {
            return Err(OpenError::WrongKey.into());
        }
    }
    let mut counts: Vec<(i64,)> = copied.fetch("SELECT count(*) FROM customers", &[]).await?;
    Ok(counts.pop().unwrap_or_default().0)
}
