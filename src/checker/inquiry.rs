//! One caller's question: which keys need the Store, how long to wait for it, and what to fall back on.

use std::sync::Arc;
use std::time::Duration;

use futures_util::stream::FuturesUnordered;
use futures_util::{FutureExt, StreamExt};
use smol_str::SmolStr;

use super::Checker;
use super::loader::{Load, Outcome, Setback, Start};
use crate::microsoft::{KeyDigest, KeyKind, StoreKey};
use crate::problem::{Code, Problem};
use crate::time::Time;
use crate::verdict::{Age, Case, Decisions, Entitlement, Reading, Snapshot, Source};

/// Charges the caller for going to the Store, or refuses.
pub type Budget<'a> = &'a (dyn Fn() -> Result<(), Problem> + Sync);

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Reload {
    WhenOld,
    /// Skip the cache, at most once in 5 s per key.
    Refresh,
    Always,
}

#[derive(Clone, Copy)]
pub struct Ask<'a> {
    pub wanted: &'a [Entitlement],
    pub reload: Reload,
    /// Records this young count as fresh, in place of the cache's limits.
    pub max_age: Option<Duration>,
    /// Wait the whole deadline, even with a stale yes at hand.
    pub patient: bool,
    pub budget: Option<Budget<'a>>,
}

impl<'a> Ask<'a> {
    pub fn new(wanted: &'a [Entitlement], reload: Reload) -> Self {
        Self {
            wanted,
            reload,
            max_age: None,
            patient: reload != Reload::WhenOld,
            budget: None,
        }
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum Progress {
    NotAsked,
    /// The caller stopped waiting, and the load goes on without them.
    Loading,
    Ended,
}

#[derive(Clone, Copy)]
struct Finding {
    digest: KeyDigest,
    kind: KeyKind,
    progress: Progress,
    /// Its place in [`Inquiry::readings`].
    index: usize,
}

/// How a key's query ended.
pub struct News {
    pub digest: KeyDigest,
    pub outcome: Result<Arc<Snapshot>, Code>,
}

pub struct Inquiry<'a> {
    checker: &'a Checker,
    ask: Ask<'a>,
    pub started: Time,
    /// Purchases that other customers hold.
    pub claimed: Vec<SmolStr>,
    findings: Vec<Finding>,
    readings: Vec<Reading>,
    loads: Vec<(KeyDigest, Load)>,
}

impl<'a> Inquiry<'a> {
    pub fn new(checker: &'a Checker, ask: Ask<'a>) -> Self {
        let started = checker.clock.now();
        Self {
            checker,
            ask,
            started,
            claimed: Vec::new(),
            findings: Vec::new(),
            readings: Vec::new(),
            loads: Vec::new(),
        }
    }

    /// Adds what needs no query: a missing or dead key, or grants.
    pub fn add_reading(&mut self, reading: Reading) {
        self.readings.push(reading);
    }

    /// Adds a key with the records at hand. If `doubted`, the Store has rejected it since.
    pub fn add_key(
        &mut self,
        digest: KeyDigest,
        kind: KeyKind,
        held: Option<&Arc<Snapshot>>,
        doubted: bool,
    ) {
        let mut reading = self
            .checker
            .reading(kind, held, self.ask.max_age, self.started);
        if doubted {
            reading.age = Age::Stale;
        }
        self.findings.push(Finding {
            digest,
            kind,
            progress: Progress::NotAsked,
            index: self.readings.len(),
        });
        self.readings.push(reading);
    }

    /// The keys that the Store must be asked about.
    pub fn due(&self) -> Vec<KeyDigest> {
        let loader = &self.checker.loader;
        let case = self.case_at(self.started);
        let is_due = |(Finding { digest, .. }, reading): &(&Finding, &Reading)| {
            let is_too_old = match reading.age {
                Age::Fresh => false,
                Age::FreshForYes => !self
                    .users_of(reading.source)
                    .all(|wanted| case.grants(wanted)),
                Age::Stale => true,
            };
            is_too_old
                || loader.must_query(digest, self.ask.reload, self.started)
                || (self.ask.reload == Reload::Refresh && loader.is_running(digest))
        };
        let mut due: Vec<_> = self
            .needed_findings()
            .filter(is_due)
            .map(|(finding, _)| *finding)
            .collect();
        // The yes that spared a key may be about to go, and a no would then need that key fresh too.
        for (finding, reading) in self
            .needed_findings()
            .filter(|(_, reading)| reading.age == Age::FreshForYes)
        {
            let is_at_stake =
                |wanted: &Entitlement| due.iter().any(|other| wanted.uses(other.kind.source()));
            if due.iter().all(|other| other.digest != finding.digest)
                && self.users_of(reading.source).any(is_at_stake)
            {
                due.push(*finding);
            }
        }
        due.into_iter().map(|finding| finding.digest).collect()
    }

    /// Counts the `due` keys as misses of the cache, and the rest as hits.
    pub fn count(&self, due: &[KeyDigest]) {
        let metrics = &self.checker.metrics;
        metrics.cache_misses.inc_by(due.len() as u64);
        metrics
            .cache_hits
            .inc_by(self.needed_findings().count().saturating_sub(due.len()) as u64);
    }

    /// Queries `keys` side by side.
    pub async fn load(&mut self, keys: Vec<StoreKey>) {
        let held_yeses: Vec<_> = self
            .ask
            .wanted
            .iter()
            .filter(|wanted| self.case().grants(wanted))
            .collect();
        let mut loads = FuturesUnordered::new();
        let budget = self.ask.budget;
        let mut payment = None;
        for key in keys {
            let digest = key.digest;
            let known_at = self
                .reading_of(digest)
                .and_then(|reading| Some(reading.snapshot.as_ref()?.asked_at));
            let mut pay = || {
                payment
                    .get_or_insert_with(|| budget.map_or(Ok(()), |charge| charge()))
                    .clone()
            };
            match self
                .checker
                .loader
                .start(key, self.ask.reload, known_at, &mut pay)
            {
                Start::Running(load) => {
                    self.note(digest, None);
                    self.loads.push((digest, load.clone()));
                    loads.push(load.map(move |outcome| (digest, outcome)));
                }
                Start::Done(outcome) => self.note(digest, Some(outcome)),
            }
        }
        let mut patience = std::pin::pin!(tokio::time::sleep(self.checker.settings.stale_wait));
        let mut may_leave = false;
        while !(loads.is_empty() || may_leave && self.keeps_a_yes_waiting(&held_yeses)) {
            tokio::select! {
                biased;
                Some((digest, outcome)) = loads.next() => self.note(digest, Some(outcome)),
                () = &mut patience, if !self.ask.patient && !may_leave => may_leave = true,
            }
        }
    }

    /// Takes in a load's outcome, or that there is none yet.
    fn note(&mut self, digest: KeyDigest, outcome: Option<Outcome>) {
        let Some(finding) = self
            .findings
            .iter_mut()
            .find(|finding| finding.digest == digest)
        else {
            return;
        };
        let Some(reading) = self.readings.get_mut(finding.index) else {
            return;
        };
        finding.progress = if outcome.is_some() {
            Progress::Ended
        } else {
            Progress::Loading
        };
        // The caller may hold stored records that the cache has never seen.
        let follow = |next| {
            Ok(self
                .checker
                .loader
                .succeed(finding.kind, reading.snapshot.as_ref(), next)?)
        };
        match outcome.map(|outcome| outcome.and_then(follow)) {
            None => {}
            Some(Ok(snapshot)) => *reading = Reading::fresh(reading.source, snapshot),
            Some(Err(Setback {
                problem,
                disowned: true,
                ..
            })) => *reading = Reading::failed(reading.source, problem),
            Some(Err(Setback {
                problem, partial, ..
            })) => {
                reading.failure = Some(problem);
                reading.partial = partial;
                if self.ask.reload != Reload::WhenOld {
                    reading.age = Age::Stale;
                }
            }
        }
    }

    /// Whether the loads hold up a yes that was at hand before them, or nothing but yeses.
    fn keeps_a_yes_waiting(&self, held_yeses: &[&Entitlement]) -> bool {
        let case = self.case();
        let loading = || {
            self.findings
                .iter()
                .filter(|finding| finding.progress == Progress::Loading)
        };
        let is_waiting =
            |wanted: &&Entitlement| loading().any(|finding| wanted.uses(finding.kind.source()));
        held_yeses
            .iter()
            .copied()
            .filter(is_waiting)
            .any(|wanted| case.grants(wanted))
            || self
                .ask
                .wanted
                .iter()
                .filter(is_waiting)
                .all(|wanted| case.grants(wanted))
    }

    fn users_of(&self, source: Source) -> impl Iterator<Item = &Entitlement> {
        self.ask
            .wanted
            .iter()
            .filter(move |wanted| wanted.uses(source))
    }

    /// The queries that ended while the caller waited. One that was refused for the caller's budget never began.
    pub fn news(&self) -> Vec<News> {
        let ended = self
            .findings()
            .filter(|(finding, _)| finding.progress == Progress::Ended);
        let news = ended.map(|(finding, reading)| News {
            digest: finding.digest,
            outcome: reading.complete().map_err(|it| it.code),
        });
        news.filter(|news| news.outcome != Err(Code::RateLimited))
            .collect()
    }

    /// The queries that go on without the caller.
    pub fn take_unfinished(&mut self) -> Vec<impl Future<Output = News> + use<>> {
        let mut loads = std::mem::take(&mut self.loads);
        loads.retain(|(digest, _)| {
            self.findings
                .iter()
                .any(|it| it.digest == *digest && it.progress == Progress::Loading)
        });
        let news = |(digest, load): (_, Load)| {
            load.map(move |ended| News {
                digest,
                outcome: ended.map_err(|it| it.problem.code),
            })
        };
        loads.into_iter().map(news).collect()
    }

    pub fn reading_of(&self, digest: KeyDigest) -> Option<&Reading> {
        self.findings()
            .find(|(finding, _)| finding.digest == digest)
            .map(|(_, reading)| reading)
    }

    fn needed_findings(&self) -> impl Iterator<Item = (&Finding, &Reading)> {
        self.findings()
            .filter(|(_, reading)| self.users_of(reading.source).next().is_some())
    }

    /// Each key, with what is known of it.
    fn findings(&self) -> impl Iterator<Item = (&Finding, &Reading)> {
        self.findings
            .iter()
            .filter_map(|finding| Some((finding, self.readings.get(finding.index)?)))
    }

    pub fn case(&self) -> Case<'_> {
        self.case_at(self.checker.clock.now())
    }

    fn case_at(&self, now: Time) -> Case<'_> {
        Case {
            readings: &self.readings,
            claimed: &self.claimed,
            policy: &self.checker.rules.policy,
            now,
        }
    }

    /// The decision on each wanted entitlement.
    pub fn decide(&self) -> Decisions<'a> {
        let case = self.case();
        self.ask
            .wanted
            .iter()
            .map(|wanted| (wanted, case.decide(wanted)))
            .collect()
    }
}
