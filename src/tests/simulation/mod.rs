//! Months in the life of a few households, played from a seed against two replicas on one database.
//!
//! | Files | Their job |
//! |---|---|
//! | `play`, `requests`, `coins`, `guests`, `gate`, `staff`, `troubles`, `rolls` | choose what happens, and make it happen |
//! | `store`, `players` | the truth. It follows from what was done, and never from a verdict or an event |
//! | `wallet`, `receiver` | a studio's backend, which follows the manual |
//! | `judge` | holds every reply and event to the truth |
//! | `world`, `deployment` | the state of one run, its replicas and their jobs |
//!
//! `SEEDS=17` replays one seed, and `SEEDS=1000..2000` plays a range. `WHOLE_HISTORY=1` prints all of a failed run.
//! A seed fixes what happens and in which order; only the races within one step can end differently.
//! For many seeds, use `cargo test --profile simulation --lib simulation`. With `TEST_POSTGRES_URL`, it plays on
//! PostgreSQL.
//!
//! A crash is played in the process: the replica never reaches the database again, and its reply is dropped.
//! `tests/system` has the real `kill -9`.

mod coins;
mod deployment;
mod gate;
mod guests;
mod judge;
mod play;
mod players;
mod receiver;
mod requests;
mod rolls;
mod staff;
mod store;
mod troubles;
mod wallet;
mod world;

use std::collections::BTreeMap;
use std::io::Write;
use std::ops::Range;
use std::panic::AssertUnwindSafe;
use std::sync::atomic::{AtomicU64, Ordering};

use judge::{Excuse, Findings};
use parking_lot::Mutex;
use strum::VariantArray;

const USUAL_SEEDS: Range<u64> = 0..6;
/// More than there are cores, since a seed spends much of its time waiting.
const SEEDS_AT_ONCE: usize = 6;

pub(super) fn seeds_or(usual: Range<u64>) -> Range<u64> {
    let Ok(written) = std::env::var("SEEDS") else {
        return usual;
    };
    match written.split_once("..") {
        Some((first, end)) => first.parse().unwrap()..end.parse().unwrap(),
        None => written.parse().unwrap()..written.parse::<u64>().unwrap() + 1,
    }
}

#[test]
fn months_of_household_life_break_no_rule() {
    let seeds = seeds_or(USUAL_SEEDS);
    let next = AtomicU64::new(seeds.start);
    let totals = Mutex::new(Totals::default());
    let play_on = || {
        while let seed = next.fetch_add(1, Ordering::Relaxed)
            && seed < seeds.end
        {
            let findings = play(seed);
            if let Some(report) = findings.report() {
                println!("SEEDS={seed} fails:\n    {report}");
            }
            totals.lock().add(seed, findings);
        }
    };
    std::thread::scope(|scope| {
        for _ in 0..SEEDS_AT_ONCE {
            // A debug build's futures are large.
            let thread = std::thread::Builder::new().stack_size(32 << 20);
            thread.spawn_scoped(scope, play_on).unwrap();
        }
    });
    let totals = totals.into_inner();
    totals.print(&seeds);
    assert!(totals.broken.is_empty(), "{:#?}", totals.broken);
    assert_eq!(totals.overused(), [], "these excuses are over their bounds");
}

fn play(seed: u64) -> Findings {
    let run = async {
        let mut simulation = world::Simulation::start(seed).await;
        simulation.play().await;
        simulation.finish().await
    };
    let runtime = tokio::runtime::Builder::new_current_thread()
        .enable_all()
        .build();
    std::panic::catch_unwind(AssertUnwindSafe(|| runtime.unwrap().block_on(run)))
        .unwrap_or_else(|_| Findings::of_a_panic())
}

#[derive(Default)]
struct Totals {
    judged: u64,
    excuses: BTreeMap<Excuse, u64>,
    /// The seeds that broke each rule.
    broken: BTreeMap<&'static str, String>,
}

impl Totals {
    fn add(&mut self, seed: u64, findings: Findings) {
        self.judged += findings.judged;
        for (excuse, places) in findings.excuses {
            *self.excuses.entry(excuse).or_default() += places.len() as u64;
        }
        for rule in findings.broken.into_keys() {
            *self.broken.entry(rule).or_default() += &format!("{seed} ");
        }
    }

    /// Excuses come in bursts, so a short run is held to the bounds of 10,000 answers.
    fn bound_of(&self, excuse: Excuse) -> u64 {
        excuse.bound() * self.judged.max(10_000) / 10_000
    }

    fn overused(&self) -> Vec<Excuse> {
        let mut used = Vec::from_iter(self.excuses.keys().copied());
        used.retain(|excuse| self.excuses[excuse] > self.bound_of(*excuse));
        used
    }

    /// Past the test runner's capture, so that a run which passes shows it too.
    fn print(&self, seeds: &Range<u64>) {
        let mut text = format!(
            "seeds {seeds:?}: {} answers judged. Excuses used:\n",
            self.judged
        );
        for excuse in Excuse::VARIANTS {
            let count = self.excuses.get(excuse).unwrap_or(&0);
            let bound = self.bound_of(*excuse);
            text += &format!("{count:>8} of at most {bound:<8} {excuse:?}\n");
        }
        std::io::stderr().write_all(text.as_bytes()).unwrap();
    }
}
