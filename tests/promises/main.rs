//! The whole engine under random work and faults, held to its five promises by a plain model.
//!
//! `FOREBAY_SEEDS` lists seeds and ranges of them. One alone also prints each step. See `docs/testing.md`.

mod changes;
mod elements;
mod faults;
mod holds;
mod judge;
mod machine;
mod model;
mod reading;
mod streams;
#[path = "../support/mod.rs"]
mod support;
mod tally;
mod work;
mod world;

use std::{
    env,
    ops::Range,
    panic::{AssertUnwindSafe, catch_unwind},
};

use machine::Workshop;
use tally::Tally;
use world::World;

const USUAL_SEEDS: Range<u64> = 0..400;
/// Each of these once showed a bug in the engine. A change to the engine's timing or to the steps here
/// can make a seed miss its bug, so most are also tests in `tests/simulation`.
const OLD_FAILURES: [u64; 22] = [
    52, 85, 129, 169, 304, 465, 472, 1038, 1153, 2344, 2346, 3092, 4044, 5103, 19183, 23471, 37096,
    48949, 70633, 74729, 95396, 97884,
];
/// A failed seed's pool cannot be closed, and keeps its descriptors.
const FAILURES_MAX: usize = 50;

fn seeds() -> Vec<u64> {
    let Ok(text) = env::var("FOREBAY_SEEDS") else { return USUAL_SEEDS.collect() };
    let number = |text: &str| text.parse::<u64>().expect("FOREBAY_SEEDS is like 17 or 3,10..1000");
    let range = |text: &str| match text.split_once("..") {
        Some((first, end)) => number(first)..number(end),
        None => number(text)..number(text) + 1,
    };
    text.split(',').flat_map(range).collect()
}

/// Returns what happened, unless a promise was broken.
fn run(workshop: &mut Workshop, seed: u64, is_traced: bool) -> Option<Tally> {
    let mut world = World::new(workshop, seed, is_traced);
    if catch_unwind(AssertUnwindSafe(|| world.run())).is_ok() {
        return Some(world.tally);
    }
    eprintln!("to replay: FOREBAY_SEEDS={seed} cargo test --test promises random -- --nocapture");
    // An engine that has panicked may never answer again.
    std::mem::forget(world);
    None
}

#[test]
fn random_work_under_random_faults_keeps_every_promise() {
    let (seeds, mut workshop) = (seeds(), Workshop::new());
    let (count, mut total, mut failed) = (seeds.len() as u64, Tally::default(), Vec::new());
    for (done, seed) in (1..).zip(seeds) {
        match run(&mut workshop, seed, count == 1) {
            Some(tally) => total.join(tally),
            None => failed.push(seed),
        }
        assert!(failed.len() < FAILURES_MAX, "these seeds failed: {failed:?}");
        if done % 1000 == 0 {
            println!("{done} seeds have run, and {} failed", failed.len());
        }
    }
    println!("{total}");
    assert!(failed.is_empty(), "these seeds failed: {failed:?}");
    if count >= USUAL_SEEDS.end {
        total.assert_thorough();
    }
}

#[test]
fn the_seeds_that_have_found_bugs_pass() {
    let mut workshop = Workshop::new();
    assert!(OLD_FAILURES.iter().all(|&seed| run(&mut workshop, seed, false).is_some()));
}

#[test]
fn a_seed_replays_the_same_run_whatever_ran_before_it() {
    let mut used = Workshop::new();
    for seed in [3, 3 + machine::SHAPES] {
        let tally = run(&mut used, seed, false);
        assert!(tally.is_some() && tally == run(&mut Workshop::new(), seed, false));
    }
}
