//! A copy of a SQLite database as it is at one moment, made while the service goes on writing.

use std::path::{Path, PathBuf};

use anyhow::{Context, ensure};

use super::arguments::Arg;
use super::driver::Address;
use super::{OpenError, sqlite_folder};
use crate::settings::{Local, Secret};

/// Fills the empty file `target`. Nothing is migrated, so that this is also the way back from an upgrade.
///
/// Gives the file of the key that opens the copy, unless the keys are in the settings.
pub async fn back_up(settings: &Local, target: &Path) -> anyhow::Result<Option<PathBuf>> {
    let Local { server, database } = settings;
    ensure!(
        !database.is_postgres(),
        "this copies SQLite only. For PostgreSQL, use pg_dump --format=custom"
    );
    let url = database.url.as_ref().map(Secret::expose);
    let options = sqlite_folder::options(url, &server.data_dir)?.create_if_missing(false);
    let source = options.get_filename().display().to_string();
    ensure!(
        options.get_filename().exists(),
        "there is no database at {source}. Run this in the service's working folder, or set server.data_dir"
    );
    let target = std::path::absolute(target)?;
    let target = target
        .to_str()
        .context("the file's name is not valid Unicode")?;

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
    })?;
    let own_key = server.data_dir.join(sqlite_folder::KEY_FILE);
    Ok(database.encryption_keys.is_empty().then_some(own_key))
}
