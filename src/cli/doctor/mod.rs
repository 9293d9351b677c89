//! `entitled doctor`: one line per step, each failure with its remedy.

mod lists;
mod queries;
mod setup;
mod steps;

use std::path::PathBuf;

use steps::Steps;

use super::config::Config;
use crate::app::CheckParts;
use crate::clock::Clock;
use crate::settings::Settings;

#[derive(clap::Args)]
pub struct Options {
    #[command(flatten)]
    config: Config,
    /// Files with a Store ID key, or a /v1/check body; - is standard input
    #[arg(value_name = "KEY_FILE")]
    key_files: Vec<PathBuf>,
}

pub async fn run(options: Options) -> anyhow::Result<()> {
    let mut steps = Steps::default();
    match load(&options.config) {
        Ok((settings, parts)) => {
            setup::check(&mut steps, &settings, &parts).await;
            queries::check(&mut steps, &settings, &parts, &options.key_files).await;
        }
        Err(error) => steps.fail("settings", error),
    }
    steps.finish()
}

fn load(config: &Config) -> anyhow::Result<(Settings, CheckParts)> {
    let settings = config.load()?;
    let parts = CheckParts::new(&settings, Clock::default())?;
    Ok((settings, parts))
}
