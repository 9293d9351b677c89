//! `entitled migrate`: brings the database up to date, or copies it from SQLite to PostgreSQL.

use std::path::{Path, PathBuf};

use super::config::Config;
use super::terminal::{say, stop_signal};
use crate::settings::Settings;
use crate::storage::{Database, Purpose, SqliteCopy};
use crate::telemetry::logging;

#[derive(clap::Args)]
pub struct Options {
    #[command(flatten)]
    config: Config,
    /// Copy the SQLite database in this folder into the empty PostgreSQL database in the
    /// settings. Stop the service first
    #[arg(long, value_name = "DATA_DIR")]
    from: Option<PathBuf>,
    /// Recover from a lost encryption key by deleting what it encrypted. Clients must then link their keys again
    #[arg(long, conflicts_with = "from")]
    drop_sealed: bool,
}

pub async fn run(options: Options) -> anyhow::Result<()> {
    let settings = options.config.load()?;
    let _log = logging::start(settings.log);
    let Some(folder) = options.from else {
        let purpose = if options.drop_sealed {
            Purpose::DropSealed
        } else {
            Purpose::Use
        };
        return bring_up_to_date(&settings, purpose).await;
    };
    // Catch the signal, so that the work is dropped and removes its temporary copy. Being killed would leave it behind.
    let stop = stop_signal()?;
    tokio::select! {
        moved = move_to_postgres(&folder, &settings) => moved,
        () = stop => anyhow::bail!("interrupted. PostgreSQL has all of the data or none of it; run this again to see which"),
    }
}

async fn move_to_postgres(folder: &Path, settings: &Settings) -> anyhow::Result<()> {
    anyhow::ensure!(
        settings.database.is_postgres(),
        "--from copies into PostgreSQL, so database.url must be a postgres:// URL"
    );
    let source = SqliteCopy::of(folder, settings).await?;
    let target = Database::open(settings, Purpose::Use, Default::default()).await?;
    target.prepare().await?;
    let counts = source.copy_into(&target).await?;
    target.close().await;
    for (table, count) in counts.iter().filter(|(_, count)| *count > 0) {
        say(format_args!("{count:>10} {table}"))?;
    }
    Ok(say(format_args!(
        "{} now holds all of {}, compared row by row. That folder is unchanged.",
        target.location(),
        folder.display()
    ))?)
}

async fn bring_up_to_date(settings: &Settings, purpose: Purpose) -> anyhow::Result<()> {
    let database = Database::open(settings, purpose, Default::default()).await?;
    database.prepare().await?;
    while database.reseal_some().await? > 0 {}
    let is_rotated = database.is_sealed_with_one_key().await?;
    database.close().await;
    anyhow::ensure!(
        database.vault().seals_with_first_key(),
        "database.encryption_keys starts with an older key than the database has in use. Put the newest first. To stop using the newest, add a new key"
    );
    anyhow::ensure!(
        is_rotated,
        "something is still sealed with an older encryption key; run this again"
    );
    Ok(say(format_args!(
        "{} is {}up to date. All its secrets are sealed with the first encryption key.",
        database.location(),
        if database.is_new() { "new, and " } else { "" }
    ))?)
}
