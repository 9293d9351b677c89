//! `entitled check`

use std::path::PathBuf;

use super::{Config, keys, say};
use crate::checker::{Ask, Reload};
use crate::clock::Clock;
use crate::http::{Verdicts, require_one_decided};
use crate::verdict::{Case, Decision, Entitlement};
use crate::{app, logging};

#[derive(clap::Args)]
pub struct Options {
    #[command(flatten)]
    config: Config,
    /// Say in words which records counted, which did not, and why
    #[arg(long)]
    explain: bool,
    /// Files with a Store ID key, or a /v1/check body; - is standard input
    #[arg(required = true, value_name = "KEY_FILE")]
    key_files: Vec<PathBuf>,
}

pub async fn run(options: Options) -> anyhow::Result<()> {
    let settings = options.config.load()?;
    logging::start(settings.log);
    let keys = keys::read(&options.key_files)?;
    let checker = app::checker(&settings, Clock::default(), Default::default())?;
    let inquiry = checker
        .check(&keys, Ask::new(&checker.rules.entitlements, Reload::Always))
        .await?;
    let decisions = inquiry.decide();
    let outcome = require_one_decided(&decisions);
    if options.explain {
        for entitlement in &checker.rules.entitlements {
            explain(&inquiry.case(), entitlement)?;
        }
    } else if outcome.is_ok() {
        say(serde_json::to_string_pretty(&Verdicts::from(decisions))?)?;
    }
    Ok(outcome?)
}

fn explain(case: &Case, entitlement: &Entitlement) -> std::io::Result<()> {
    say(format_args!(
        "{}: {}",
        entitlement.name,
        headline(&case.decide(entitlement))
    ))?;
    let notes = case.explain(entitlement);
    if notes.is_empty() {
        say("  no records")?;
    }
    for note in notes {
        let (role, id): (&str, _) = (
            note.role.into(),
            note.purchase_id.as_deref().unwrap_or("no purchase id"),
        );
        say(format_args!(
            "  {role:<10} {}/{}: {} ({id})",
            note.product_id, note.sku_id, note.reason
        ))?;
    }
    Ok(())
}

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
