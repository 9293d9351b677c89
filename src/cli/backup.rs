//! `entitled backup`: copies the SQLite database into a new file.

use std::path::PathBuf;

use anyhow::{Context, bail};

use super::config::Config;
use super::new_file::{NewFile, keep_all};
use super::terminal::{say, stop_signal};
use crate::storage::{self, Backup};

#[derive(clap::Args)]
pub struct Options {
    #[command(flatten)]
    config: Config,
    /// The backup file to create. An existing file is never overwritten
    #[arg(value_name = "FILE")]
    file: PathBuf,
}

pub async fn run(options: Options) -> anyhow::Result<()> {
    let settings = options.config.load_local()?;
    let name = options.file.display();
    let stop = stop_signal()?;
    let file = NewFile::private(&options.file, "")?;
    let Backup {
        source,
        customers,
        key_file,
    } = tokio::select! {
        copied = storage::back_up(&settings, file.draft()) => copied.with_context(|| format!("cannot make {name}"))?,
        () = stop => {
            // SQLite keeps a journal file beside the unfinished copy.
            let _ = std::fs::remove_file(format!("{}-journal", file.draft().display()));
            bail!("interrupted, so {name} was not made")
        }
    };
    keep_all([file])?;
    let key = match key_file {
        Some(file) => file.display().to_string(),
        None => "database.encryption_keys".to_owned(),
    };
    Ok(say(format_args!(
        "{name} holds all of {}: {customers} customer(s). It opens only with {key}, so keep a copy of that too, in another place.",
        source.display()
    ))?)
}
