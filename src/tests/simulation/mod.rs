//! Months in the life of a few households, played from a seed against two replicas on one database.
//!
//! `play` picks what happens. `store` and `players` keep a simple account of the truth, which shares no code with
//! the service, and `invariants` holds every reply and event to it.
//!
//! `wallet` plays the same seeds with coins, and holds the events to what the Store has deducted.
//!
//! `SEEDS=17` replays one seed, and `SEEDS=1000..2000` plays a range. `WHOLE_HISTORY=1` prints all of a
//! failed run. A seed fixes what happens and in which order;
//! only the races within one overlapping step can end differently.

mod deployment;
mod invariants;
mod play;
mod players;
mod requests;
mod store;
mod wallet;
mod world;

use std::ops::Range;
use std::panic::AssertUnwindSafe;
use std::sync::atomic::{AtomicU64, Ordering};

use parking_lot::Mutex;

const USUAL_SEEDS: Range<u64> = 0..4;
/// More than there are cores, since a seed spends much of its time waiting.
const SEEDS_AT_ONCE: usize = 8;

fn seeds() -> Range<u64> {
    let Ok(written) = std::env::var("SEEDS") else {
        return USUAL_SEEDS;
    };
    match written.split_once("..") {
        Some((first, end)) => first.parse().unwrap()..end.parse().unwrap(),
        None => written.parse().unwrap()..written.parse::<u64>().unwrap() + 1,
    }
}

#[test]
fn months_of_household_life_break_no_invariant() {
    play_seeds(async |seed| {
        let mut simulation = world::Simulation::start(seed).await;
        simulation.play().await;
        simulation.finish().await
    });
}

#[test]
fn consume_events_add_up_to_what_the_store_has_deducted() {
    play_seeds(wallet::play);
}

/// `play` gives the report of what went wrong, if anything did.
fn play_seeds(play: impl AsyncFn(u64) -> Option<String> + Sync) {
    let play_seed = |seed| {
        let runtime = tokio::runtime::Builder::new_current_thread()
            .enable_all()
            .build();
        runtime.unwrap().block_on(play(seed))
    };
    let seeds = seeds();
    let next = AtomicU64::new(seeds.start);
    let failed = Mutex::new(Vec::new());
    let play_on = || {
        while let seed = next.fetch_add(1, Ordering::Relaxed)
            && seed < seeds.end
        {
            let outcome = std::panic::catch_unwind(AssertUnwindSafe(|| play_seed(seed)));
            if let Some(report) = outcome.unwrap_or(Some("it panicked".into())) {
                println!("SEEDS={seed} fails: {report}");
                failed.lock().push(seed);
            }
        }
    };
    std::thread::scope(|scope| {
        for _ in 0..SEEDS_AT_ONCE {
            scope.spawn(play_on);
        }
    });
    assert_eq!(failed.into_inner(), [0; 0], "these seeds fail");
}
