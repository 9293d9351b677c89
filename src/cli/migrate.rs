//! `entitled migrate`

use super::config::Config;
use super::terminal::say;
use crate::logging;
use crate::storage::Database;

pub async fn run(config: Config) -> anyhow::Result<()> {
    let settings = config.load()?;
    logging::start(settings.log);
    let database = Database::open(&settings, Default::default()).await?;
    database.prepare().await?;
    while database.reseal_some().await? > 0 {}
    let is_rotated = database.is_sealed_with_first_key().await?;
    database.close().await;
    anyhow::ensure!(
        is_rotated,
        "a running replica still seals with a later key of database.encryption_keys; restart it, and run this again"
    );
    Ok(say(format_args!(
        "{} is up to date. All its secrets are sealed with the first encryption key.",
        database.location()
    ))?)
}
