//! `entitled doctor`: one line per step, each failure with its remedy.

mod catalog;
mod database;
mod lists;
mod queries;
mod report;
mod setup;
mod steps;
mod webhooks;

use std::path::PathBuf;

use steps::Steps;

use super::config::Config;
use super::{keys, new_file};
use crate::app::CheckParts;
use crate::clock::Clock;
use crate::microsoft::Audience;
use crate::settings::Settings;

#[derive(clap::Args)]
pub struct Options {
    #[command(flatten)]
    config: Config,
    /// Write the Store's real answers for the keys to a new file that is safe to post publicly. Changes nothing else
    #[arg(long, value_name = "FILE", requires = "key_files")]
    report: Option<PathBuf>,
    /// Send each webhook an event of the type webhook.test
    #[arg(long, conflicts_with = "report")]
    test_webhooks: bool,
    /// Files that hold Store ID keys or a /v1/check body. Use - for standard input
    #[arg(value_name = "KEY_FILE")]
    key_files: Vec<PathBuf>,
}

pub async fn run(options: Options) -> anyhow::Result<()> {
    if let Some(file) = &options.report {
        new_file::require_absent(file)?;
    }
    let mut steps = Steps::default();
    match load(&options.config) {
        Ok((settings, parts)) => {
            check_setup(&mut steps, &options, &settings, &parts).await;
            check_keys(&mut steps, &options, &settings, &parts).await;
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

async fn check_setup(
    steps: &mut Steps,
    options: &Options,
    settings: &Settings,
    parts: &CheckParts,
) {
    setup::check_settings(steps, settings, parts);
    catalog::check(steps, settings).await;
    if options.report.is_some() {
        steps.skip(
            "database",
            "not tried, since a report is about the Store alone",
        );
    } else {
        database::check(steps, settings, parts).await;
    }
    setup::check_services(steps, settings, parts).await;
    if options.test_webhooks {
        webhooks::send_test_events(steps, settings, &parts.clock).await;
    } else if !settings.webhooks.is_empty() {
        steps.skip(
            "webhooks",
            "not tried; --test-webhooks sends each a test event",
        );
    }
}

async fn check_keys(steps: &mut Steps, options: &Options, settings: &Settings, parts: &CheckParts) {
    if options.key_files.is_empty() {
        return steps.skip(
            "queries",
            "not tried; pass a file with a user's Store ID keys",
        );
    }
    let Ok(token) = parts.store.token(Audience::Store).await else {
        let step = if options.report.is_some() {
            "queries and report"
        } else {
            "queries"
        };
        return steps.skip(step, "not tried, for want of a token");
    };
    let keys = match keys::read(&options.key_files) {
        Ok(keys) => keys,
        Err(error) => return steps.fail("keys", error),
    };
    steps.pass("keys", format!("{} found", keys.len()));
    queries::check(steps, settings, parts, &keys).await;
    if let Some(file) = &options.report {
        let asking = report::Asking {
            settings,
            parts,
            token: &token,
        };
        if let Err(error) = report::write(steps, file, asking, &keys).await {
            steps.fail("report", error);
        }
    }
}
