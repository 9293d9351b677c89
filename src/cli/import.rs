//! `entitled import`: stores the rows of a file at a steady rate, and reports those that fail.

use std::collections::HashSet;
use std::fs::File;
use std::num::{NonZeroU16, NonZeroU32};
use std::path::PathBuf;
use std::pin::pin;
use std::sync::Arc;

use anyhow::{Context, ensure};
use futures_util::FutureExt;
use indicatif::{ProgressBar, ProgressStyle};
use tokio::task::JoinSet;
use tokio::time::{Instant, sleep_until};

use super::config::Config;
use super::terminal::{say, stop_signal};
use crate::app::{CheckParts, StoredParts};
use crate::clock::Clock;
use crate::customers::CustomerId;
use crate::domain::time::SECOND;
use crate::import::{self, Columns, Importer, Line, Renaming, Report, Row, Stored};
use crate::microsoft::Audience;
use crate::settings::Settings;

const MOST_AT_ONCE: usize = 500;

#[derive(clap::Args)]
pub struct Options {
    #[command(flatten)]
    config: Config,
    /// A CSV or JSON file, with customer_id and any of label, purchase_key, collections_key, entitlement, until, reason
    #[arg(value_name = "FILE")]
    file: PathBuf,
    /// Check the file without asking the Store or opening the database
    #[arg(long)]
    dry_run: bool,
    /// Read the file's column NAME as COLUMN, as in RowKey=customer_id. Can be given more than once
    #[arg(long, value_name = "NAME=COLUMN")]
    column: Vec<Renaming>,
    /// Ignore one of the file's columns. Can be given more than once
    #[arg(long, value_name = "NAME")]
    ignore_column: Vec<String>,
    /// How many rows to store per second
    #[arg(long, value_name = "ROWS", default_value = "50")]
    per_second: NonZeroU16,
    /// The file in which to list the lines that fail. Default: FILE.failed.csv
    #[arg(long, value_name = "FILE")]
    report: Option<PathBuf>,
}

pub async fn run(options: Options) -> anyhow::Result<()> {
    let mut settings = options.config.load()?;
    // No key comes twice, so a cache would only grow.
    settings.cache.max_memory_mb = NonZeroU32::MIN;
    let mut parts = CheckParts::new(&settings, Clock::default())?;

    let unreadable = || format!("cannot read {}", options.file.display());
    let file = File::open(&options.file).with_context(unreadable)?;
    let bar = ProgressBar::new(file.metadata()?.len());
    bar.set_style(ProgressStyle::with_template(
        "{wide_bar} {percent}% {msg}, {eta} left",
    )?);
    let columns = Columns {
        renamed: options.column,
        ignored: options.ignore_column,
    };
    let lines = import::open(bar.wrap_read(file), columns).with_context(unreadable)?;
    let report = options
        .report
        .unwrap_or_else(|| options.file.with_added_extension("failed.csv"));

    let mut run = Run {
        importer: if options.dry_run {
            None
        } else {
            Some(importer(&settings, &mut parts).await?)
        },
        parts,
        report: Report::at(report)?,
        bar,
        per_second: options.per_second,
        next_start: Instant::now(),
        has_had_token: false,
        running: JoinSet::new(),
        busy: HashSet::new(),
        totals: Totals::default(),
    };
    let read = run.read_all(lines).await;
    run.finish().await?;
    read.with_context(|| format!("stopped before the end of {}", options.file.display()))?;
    let failed = run.totals.failed;
    ensure!(
        failed == 0,
        "{failed} row(s) failed, in whole or in part; see {}",
        run.report.path().display()
    );
    Ok(())
}

async fn importer(settings: &Settings, parts: &mut CheckParts) -> anyhow::Result<Arc<Importer>> {
    let stored = StoredParts::open(settings, parts).await?;
    stored.database.check().await?;
    stored.database.convert().await?;
    stored.catalogue.refresh().await?;
    if stored.catalogue.rules().number.is_none() {
        stored.catalogue.offer_own(parts.clock.now()).await?;
    }
    parts.rules = stored.catalogue.rules();
    if stored.database.is_new() {
        say(format_args!(
            "There was no database, so this is a new one: {}",
            stored.database.location()
        ))?;
    }
    Ok(Arc::new(Importer {
        customers: stored.customers,
        database: stored.database,
    }))
}

#[derive(Default)]
struct Totals {
    stored: u64,
    stored_before: u64,
    failed: u64,
    endless_grants: u64,
}

/// The result of the task that stored one row.
struct Ended {
    line: u64,
    id: CustomerId,
    stored: Stored,
}

/// An import in progress.
struct Run {
    parts: CheckParts,
    /// Stores the rows. `None` in a dry run.
    importer: Option<Arc<Importer>>,
    report: Report,
    bar: ProgressBar,
    per_second: NonZeroU16,
    next_start: Instant,
    has_had_token: bool,
    running: JoinSet<Ended>,
    /// The customers who have a row being stored now. Their next row waits, so that their rows keep the file's order.
    busy: HashSet<CustomerId>,
    totals: Totals,
}

impl Run {
    async fn read_all(
        &mut self,
        lines: impl Iterator<Item = anyhow::Result<Line>>,
    ) -> anyhow::Result<()> {
        let mut stop = pin!(stop_signal()?);
        for line in lines {
            // Signals are noticed only when the runtime gets a turn.
            tokio::task::yield_now().await;
            ensure!(
                stop.as_mut().now_or_never().is_none(),
                "interrupted; run it again to go on"
            );
            let Line { number, cells } = line?;
            let id = cells.as_ref().ok().and_then(Row::id_in);
            let row =
                cells.and_then(|cells| Row::parse(&cells, &self.parts.checker, &self.parts.rules));
            match row {
                Ok(row) => self.start(number, row).await?,
                Err(cause) => self.count(number, id.as_ref(), &Stored::nothing_new(vec![cause]))?,
            }
        }
        Ok(())
    }

    async fn start(&mut self, number: u64, row: Row) -> anyhow::Result<()> {
        let Some(importer) = self.importer.clone() else {
            let is_endless = row
                .grant
                .as_ref()
                .is_some_and(|grant| grant.until.is_none());
            self.totals.endless_grants += u64::from(is_endless);
            let sound = Stored {
                is_new: true,
                failures: row.failures,
            };
            return self.count(number, Some(&row.id), &sound);
        };
        while let Some(ended) = self.running.try_join_next() {
            self.end(ended?)?;
        }
        while self.running.len() >= MOST_AT_ONCE || self.busy.contains(&row.id) {
            self.wait_for_one().await?;
        }
        // A row that an earlier run stored needs no Store query, so it does not count towards --per-second.
        if importer.has_stored(&row).await {
            return self.count(number, Some(&row.id), &Stored::nothing_new(row.failures));
        }
        if !row.keys.is_empty() && !self.has_had_token {
            // Stop now if Entra gives no token. Otherwise every row with a key would fail, one by one.
            let token = self.parts.store.token(Audience::Store).await;
            token.context("Entra gives no token")?;
            self.has_had_token = true;
        }
        sleep_until(self.next_start).await;
        self.next_start = self.next_start.max(Instant::now() - SECOND / 10)
            + SECOND / u32::from(self.per_second.get());
        self.busy.insert(row.id.clone());
        self.running.spawn(async move {
            Ended {
                line: number,
                id: row.id.clone(),
                stored: importer.store(row).await,
            }
        });
        Ok(())
    }

    async fn wait_for_one(&mut self) -> anyhow::Result<()> {
        match self.running.join_next().await {
            Some(ended) => self.end(ended?),
            None => Ok(()),
        }
    }

    fn end(&mut self, ended: Ended) -> anyhow::Result<()> {
        self.busy.remove(&ended.id);
        self.count(ended.line, Some(&ended.id), &ended.stored)
    }

    fn count(
        &mut self,
        number: u64,
        id: Option<&CustomerId>,
        stored: &Stored,
    ) -> anyhow::Result<()> {
        if !stored.failures.is_empty() {
            self.totals.failed += 1;
            self.report.add(number, id, &stored.failures.join(" "))?;
        } else if stored.is_new {
            self.totals.stored += 1;
        } else {
            self.totals.stored_before += 1;
        }
        self.bar
            .set_message(format!("{} failed", self.totals.failed));
        Ok(())
    }

    async fn finish(&mut self) -> anyhow::Result<()> {
        while !self.running.is_empty() {
            self.wait_for_one().await?;
        }
        self.bar.finish_and_clear();
        let Totals {
            stored,
            stored_before,
            failed,
            endless_grants,
        } = self.totals;
        let Some(importer) = &self.importer else {
            return Ok(say(format_args!(
                "Dry run: {stored} row(s) are sound, and {failed} are not. The Store was not asked.\n\
                 {endless_grants} grant(s) have no until, and so no end."
            ))?);
        };
        importer.database.close().await;
        Ok(say(format_args!(
            "{stored} row(s) imported, {stored_before} imported before, {failed} failed."
        ))?)
    }
}
