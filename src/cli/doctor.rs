//! `entitled doctor`: one line per step, each failure with its remedy.

use std::collections::BTreeSet;
use std::fmt::Display;
use std::path::PathBuf;
use std::sync::Arc;
use std::time::Instant;

use super::check::headline;
use super::{Config, keys, say};
use crate::app;
use crate::checker::Checker;
use crate::clock::Clock;
use crate::microsoft::{Audience, Failure, KeyKind, StoreKey};
use crate::settings::Settings;
use crate::storage::Database;
use crate::verdict::{Case, Entitlement, Reading, Record, Snapshot, Source};

const EMPTY_BECAUSE: [&str; 4] = [
    "the Entra app is not linked in Partner Center (Product collections and purchases), or the app and its add-ons were \
     not republished afterwards; that can take 16 hours to show",
    "the purchase was made in another sandbox; microsoft.sandbox chooses it",
    "another account is signed in to the Store app than the one that paid",
    "the user has not bought it, or has it only by sharing from another account, which the Store never lists",
];

#[derive(clap::Args)]
pub struct Options {
    #[command(flatten)]
    config: Config,
    /// Files with a Store ID key, or a /v1/check body; - is standard input
    #[arg(value_name = "KEY_FILE")]
    key_files: Vec<PathBuf>,
}

#[derive(Default)]
struct Steps {
    failures: usize,
}

impl Steps {
    fn line(mark: &str, step: &str, text: impl Display) {
        // Nothing could be told of a failure to write.
        let _ = say(format_args!("{mark:<5}{step}: {text}"));
    }

    fn warn(step: &str, text: impl Display) {
        Self::line("warn", step, text);
    }

    /// Prints how a step went, and gives what it found.
    fn take<T>(&mut self, step: &str, outcome: Result<(T, String), impl Display>) -> Option<T> {
        match &outcome {
            Ok((_, text)) => Self::line("ok", step, text),
            Err(cause) => Self::line("FAIL", step, format_args!("{cause:#}")),
        }
        self.failures += usize::from(outcome.is_err());
        outcome.ok().map(|(found, _)| found)
    }
}

pub async fn run(options: Options) -> anyhow::Result<()> {
    let mut steps = Steps::default();
    if let Some((settings, checker)) = steps.take("settings", load(&options.config)) {
        steps.take("database", database(&settings).await);
        entra(&mut steps, &settings, &checker).await;
        if options.key_files.is_empty() {
            Steps::line(
                "",
                "queries",
                "not tried; pass a file with a user's Store ID keys",
            );
        } else if checker.store.token(Audience::Store).await.is_err() {
            Steps::line("", "queries", "not tried, for want of a token");
        } else {
            queries(&mut steps, &checker, &options.key_files).await;
        }
    }
    anyhow::ensure!(
        steps.failures == 0,
        "{} of the steps failed",
        steps.failures
    );
    Ok(())
}

fn load(config: &Config) -> anyhow::Result<((Settings, Checker), String)> {
    let settings = config.load()?;
    let checker = app::checker(&settings, Clock::default(), Default::default())?;
    let names: Vec<_> = checker
        .rules
        .entitlements
        .iter()
        .map(|entitlement| entitlement.name.as_str())
        .collect();
    let app = checker.store.client_id();
    let sandbox = checker.store.sandbox();
    let api = settings.microsoft.collections_api;
    let summary = format!(
        "app {app}, sandbox {sandbox}, collections {api}, entitlements {}",
        names.join(", ")
    );
    Ok(((settings, checker), summary))
}

async fn database(settings: &Settings) -> anyhow::Result<((), String)> {
    let database = Database::open(settings, Default::default()).await?;
    database.prepare().await?;
    database.close().await;
    Ok((
        (),
        format!(
            "{}, migrated, and the encryption keys fit",
            database.location()
        ),
    ))
}

async fn entra(steps: &mut Steps, settings: &Settings, checker: &Checker) {
    let uses_analytics =
        settings.analytics.application_id.is_some() || settings.analytics.client_id.is_some();
    for (audience, is_needed) in [
        (Audience::Store, true),
        (
            Audience::PurchaseTicket,
            checker.rules.uses(KeyKind::Purchase.source()),
        ),
        (
            Audience::CollectionsTicket,
            checker.rules.uses(KeyKind::Collections.source()),
        ),
        (Audience::Analytics, uses_analytics),
    ] {
        let step = format!("Entra {}", audience.uri());
        match checker.store.token(audience).await {
            Err(failure) if !is_needed => Steps::warn(
                &step,
                format_args!("{failure} (these settings do not need it)"),
            ),
            token => {
                _ = steps.take(
                    &step,
                    token.map(|token| ((), format!("a token until {}", token.expires_at))),
                )
            }
        }
    }
    if settings.refunds.enabled {
        let unprovisioned =
            |failure| format!("{failure}. Microsoft must provision the queue for this app first");
        steps.take(
            "refund queue",
            checker
                .store
                .find_refund_queue()
                .await
                .map(|()| ((), "its address was given out".into()))
                .map_err(unprovisioned),
        );
    }
}

async fn queries(steps: &mut Steps, checker: &Checker, files: &[PathBuf]) {
    let written = keys::read(files)
        .map(|keys| (format!("{} found", keys.len()), keys))
        .map(|(text, keys)| (keys, text));
    let mut readings = Vec::new();
    for written in steps.take("keys", written).unwrap_or_default() {
        let about = StoreKey::parse(&written).map(|key| {
            format!(
                "{} key of app {}, expiry {}",
                key.kind, key.client_id, key.expires_at
            )
        });
        let key = about
            .map_err(|problem| problem.to_string())
            .and_then(|about| match checker.parse(&written) {
                Ok(key) => Ok((key, about)),
                Err(problem) => Err(format!("{about}. {problem}")),
            });
        match steps.take("key", key) {
            Some(key) if checker.rules.uses(key.kind.source()) => {
                readings.push(query(steps, checker, &key).await)
            }
            Some(key) => Steps::line(
                "",
                key.kind.api().name(),
                "not tried; no entitlement needs this kind of key",
            ),
            None => {}
        }
    }
    if readings.is_empty() {
        return;
    }
    for kind in KeyKind::ALL {
        if !readings
            .iter()
            .any(|reading: &Reading| reading.source == kind.source())
        {
            readings.push(Reading::failed(kind.source(), kind.missing()));
        }
    }
    let case = Case {
        readings: &readings,
        claimed: &[],
        policy: &checker.rules.policy,
        now: checker.clock.now(),
    };
    for entitlement in &checker.rules.entitlements {
        let decision = case.decide(entitlement);
        Steps::line(
            if decision.is_ok() { "ok" } else { "warn" },
            &format!("verdict {}", entitlement.name),
            headline(&decision),
        );
        if !case.grants(entitlement) {
            warn_of_swapped_kinds(entitlement, &readings);
        }
    }
}

/// A subscription that is listed as a product, or the reverse, is asked of the wrong API.
fn warn_of_swapped_kinds(entitlement: &Entitlement, readings: &[Reading]) {
    for Reading {
        source, snapshot, ..
    } in readings
    {
        let (other, setting) = match source {
            Source::Subscription => (Source::Product, "subscriptions"),
            _ => (Source::Subscription, "products"),
        };
        let is_swapped = |record: &&Record| {
            entitlement.lists(other, record) && !entitlement.lists(*source, record)
        };
        if let Some(record) = snapshot
            .iter()
            .flat_map(|snapshot| &snapshot.records)
            .find(is_swapped)
        {
            let name = &entitlement.name;
            let id = &record.product_id;
            let advice = format!(
                "the Store lists {id} among {setting}; if it is one, move it to entitlements.{name}.{setting}"
            );
            Steps::warn(&format!("verdict {name}"), advice);
        }
    }
}

async fn query(steps: &mut Steps, checker: &Checker, key: &StoreKey) -> Reading {
    let step = key.kind.api().name();
    let source = key.kind.source();
    let started = Instant::now();
    let answer = checker.store.query(key).await;
    let correlation = answer
        .failure
        .as_ref()
        .map_or(&answer.correlation, |failure: &Failure| {
            &failure.correlation
        });
    let trace = format!(
        "{} ms, MS-CV {}",
        started.elapsed().as_millis(),
        correlation.as_deref().unwrap_or("none")
    );
    let problem = answer.failure.as_ref().map(Failure::problem);
    let outcome = problem.as_ref().map_or(
        Ok(((), format!("{} records, {trace}", answer.records.len()))),
        |it| Err(format!("{trace}. {it}")),
    );
    steps.take(step, outcome);
    if let Some(problem) = problem {
        return Reading::failed(source, problem);
    }

    // The usual query may ask for the listed products only, and so cannot show a mistyped one.
    let everything = match key.kind {
        KeyKind::Purchase => Vec::new(),
        KeyKind::Collections => checker.store.all_products(key).await.records,
    };
    let is_unlisted = |record: &&Record| {
        !checker
            .rules
            .entitlements
            .iter()
            .any(|entitlement| entitlement.lists(source, record))
    };
    let unlisted = answer.records.iter().chain(&everything).filter(is_unlisted);
    let unlisted: BTreeSet<_> = unlisted
        .map(|record| format!("{}/{}", record.product_id, record.sku_id))
        .collect();
    if !unlisted.is_empty() {
        Steps::warn(
            step,
            format_args!(
                "no entitlement lists {}",
                Vec::from_iter(unlisted).join(", ")
            ),
        );
    }
    if answer.records.is_empty() && everything.is_empty() {
        for cause in EMPTY_BECAUSE {
            Steps::warn(step, format_args!("empty, perhaps because {cause}"));
        }
    }
    Reading::fresh(
        source,
        Arc::new(Snapshot::at(checker.clock.now(), answer.records)),
    )
}
