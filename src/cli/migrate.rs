//! `entitled migrate`

use super::{Config, say};
use crate::logging;
use crate::storage::Database;

pub async fn run(config: Config) -> anyhow::Result<()> {
    let settings = config.load()?;
    logging::start(settings.log);
    let database = Database::open(&settings, Default::default()).await?;
    database.prepare().await?;
    let mut resealed = 0;
    while let some @ 1.. = database.reseal_some().await? {
        resealed += some;
    }
    let is_rotated = database.is_sealed_with_first_key().await?;
    database.close().await;
    anyhow::ensure!(
        is_rotated,
        "a running replica still seals with a later key of database.encryption_keys; restart it, and run this again"
    );
    Ok(say(format_args!(
        "The database is up to date, and only its first encryption key is in use ({resealed} secrets sealed anew)."
    ))?)
}
