//! `entitled check`: asks the Store about some keys, and prints the verdicts.

use std::path::PathBuf;

use super::config::Config;
use super::keys;
use super::terminal::say;
use crate::app::CheckParts;
use crate::checker::{CheckOptions, Reload};
use crate::clock::Clock;
use crate::domain::verdict::{Decision, Entitlement, Evidence};
use crate::http::{Verdicts, require_one_decided};
use crate::telemetry::logging;

#[derive(clap::Args)]
pub struct Options {
    #[command(flatten)]
    config: Config,
    /// Say in words which records counted, which did not, and why
    #[arg(long)]
    explain: bool,
    /// Files that hold Store ID keys or a /v1/check body. Use - for standard input
    #[arg(required = true, value_name = "KEY_FILE")]
    key_files: Vec<PathBuf>,
}

pub async fn run(options: Options) -> anyhow::Result<()> {
    let settings = options.config.load()?;
    let _log = logging::start(settings.log);
    let keys = keys::read(&options.key_files)?;
    let CheckParts { rules, checker, .. } = CheckParts::new(&settings, Clock::default())?;
    let check_options = CheckOptions::new(&rules, Reload::Always);
    let check = checker.check(&keys, check_options, &[]).await?;
    let decisions = check.decide();
    let outcome = require_one_decided(&decisions);
    if options.explain {
        for entitlement in rules.current_entitlements() {
            explain(&check.evidence(), entitlement)?;
        }
    } else if outcome.is_ok() {
        say(serde_json::to_string_pretty(&Verdicts::from(decisions))?)?;
    }
    Ok(outcome?)
}

fn explain(evidence: &Evidence, entitlement: &Entitlement) -> std::io::Result<()> {
    say(format_args!(
        "{}: {}",
        entitlement.name,
        headline(&evidence.decide(entitlement))
    ))?;
    let notes = evidence.explain(entitlement);
    if notes.is_empty() {
        say("  no records")?;
    }
    for note in notes {
        let role: &str = note.role.into();
        let id = note.purchase_id.as_deref().unwrap_or("no purchase id");
        say(format_args!(
            "  {role:<10} {}/{}: {} ({id})",
            note.product_id, note.sku_id, note.reason
        ))?;
    }
    Ok(())
}

/// A decision in one line, such as `not entitled (expired)`.
pub fn headline(decision: &Decision) -> String {
    match decision {
        Ok(verdict) => match (
            verdict.entitled,
            verdict.entitled_until,
            verdict.status.name(),
        ) {
            (true, Some(until), status) => format!("entitled until {until} ({status})"),
            (true, None, status) => format!("entitled, with no known end ({status})"),
            (false, _, status) => format!("not entitled ({status})"),
        },
        Err(problem) => format!("undecided, {problem}"),
    }
}
