//! `entitled apply`: shows how the settings would change the catalogue, and publishes the new one.

use anyhow::ensure;

use super::config::Config;
use super::terminal::say;
use crate::catalogue::Proposal;
use crate::clock::Clock;
use crate::domain::verdict::Rulebook;
use crate::settings::Settings;
use crate::storage::{Database, Error, Purpose};
use crate::telemetry::logging;

#[derive(clap::Args)]
pub struct Options {
    #[command(flatten)]
    config: Config,
    /// Only show what would change, and who would gain or lose access
    #[arg(long)]
    dry_run: bool,
    /// Publish even if some customers would lose access
    #[arg(long)]
    allow_losses: bool,
}

pub async fn run(options: Options) -> anyhow::Result<()> {
    let settings = options.config.load()?;
    let _log = logging::start(settings.log);
    for mistake in settings.mistakes() {
        say(format_args!("Warning: {mistake}."))?;
    }

    let purpose = if options.dry_run {
        Purpose::Inspect
    } else {
        Purpose::Apply
    };
    let database = Database::open(&settings, purpose, Default::default()).await?;
    database.check().await?;
    if !options.dry_run {
        database.convert().await?;
    }
    let outcome = apply(&database, &settings, &options).await;
    database.close().await;
    outcome
}

async fn apply(database: &Database, settings: &Settings, options: &Options) -> anyhow::Result<()> {
    let rules = &settings.rulebook();
    let location = database.location();
    let proposal = Proposal::new(database, rules).await?;
    if !proposal.is_a_change() {
        return Ok(say(format_args!(
            "These entitlements are in force already, in {location}."
        ))?);
    }

    say(format_args!("Changes to the catalogue in {location}:"))?;
    for line in proposal.differences() {
        say(format_args!("  {line}"))?;
    }
    let impact = proposal.impact(Clock::default().now()).await?;
    let losses = impact.losses();
    for sentence in impact.gains().iter().chain(&losses) {
        say(format_args!("{sentence}."))?;
    }
    if losses.is_empty() {
        say("No stored customer would lose access.")?;
    }
    for caveat in proposal
        .old
        .iter()
        .flat_map(|old| caveats(old, rules, settings.guests.enabled))
    {
        say(caveat)?;
    }

    if options.dry_run {
        return Ok(say("This was a dry run, so nothing was published.")?);
    }
    ensure!(
        losses.is_empty() || options.allow_losses,
        "nothing was published, since customers would lose access. If that is meant, add --allow-losses"
    );
    let published = proposal.publish().await;
    ensure!(
        !matches!(published, Err(Error::Contended)),
        "nothing was published, since another catalogue was published meanwhile. Run this again"
    );
    let number = published?;
    Ok(say(format_args!(
        "Published as catalogue {number}. Every replica answers by it within 5 s."
    ))?)
}

/// Notes on what the counts of gains and losses leave out.
fn caveats(old: &Rulebook, new: &Rulebook, has_guests: bool) -> impl Iterator<Item = &'static str> {
    [
        (!has_guests, "Players who only check by key are not stored, and so not counted."),
        (
            new.products.iter().any(|it| !old.products.contains(it)),
            "Owners of a newly listed product are not counted either. The jobs will ask the Store about them.",
        ),
        (
            old.catalogue.deployment != new.catalogue.deployment,
            "Running replicas will stop using the database, until they are restarted with these settings.",
        ),
    ]
    .into_iter()
    .filter_map(|(applies, caveat)| applies.then_some(caveat))
}
