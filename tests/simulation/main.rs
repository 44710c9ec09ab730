//! Random graphs with random faults, judged by an independent checker.
//!
//! `SIM_FIRST` is the first seed. `SIM_SEEDS` is how many run on paused time, and `SIM_THREADED_SEEDS`
//! how many on real threads. With `SIM_LOGGED` set they are logged too.

#![allow(unreachable_pub, reason = "a test crate exports nothing")]

mod actor;
mod check;
mod component;
mod corrupted;
mod event;
mod found;
mod generate;
mod hooks;
mod order;
mod run;
mod scenario;
mod shrink;
mod source;
mod world;

use std::{collections::BTreeMap, ops::Range};

use event::Event;
use generate::Kind;
use scenario::Scenario;

fn seeds(count: &str, default: u64) -> Range<u64> {
    let setting = |name, default| {
        std::env::var(name).map_or(default, |value| value.parse().expect("a number"))
    };
    let first = setting("SIM_FIRST", 0);
    first..first + setting(count, default)
}

/// Lists the first seeds that fail. For each way in which they do, it prints one of them, shrunk.
fn judge(seeds: Range<u64>, kind: Kind) {
    log_if_asked();
    let verdict = |scenario: &Scenario| check::check(scenario, &run::paused(scenario));
    let failure = |seed| {
        let (rule, why) = verdict(&generate::scenario(seed, kind)).err()?;
        println!("seed {seed} breaks {rule:?}: {why}");
        Some(((rule, wording(&why)), seed))
    };
    let failures: BTreeMap<_, _> = seeds.filter_map(failure).take(20).collect();
    for (fault, &seed) in &failures {
        let is_same = |(rule, why): (_, String)| (rule, wording(&why)) == *fault;
        let breaks = |scenario: &Scenario| verdict(scenario).is_err_and(is_same);
        let scenario = shrink::shrink(generate::scenario(seed, kind), breaks);
        println!("seed {seed}, shrunk:");
        show(&scenario, &run::paused(&scenario));
    }
    assert!(failures.is_empty(), "{failures:?}");
}

/// A checker's message without its numbers, which change as a scenario shrinks.
fn wording(why: &str) -> String {
    why.replace(|it: char| it.is_ascii_digit(), "")
}

fn log_if_asked() {
    if std::env::var_os("SIM_LOGGED").is_some() {
        let subscriber = tracing_subscriber::fmt()
            .with_max_level(tracing::Level::DEBUG)
            .with_writer(std::io::sink);
        // It fails if another test has done the same.
        drop(subscriber.try_init());
    }
}

fn show(scenario: &Scenario, events: &[Event]) {
    println!("{scenario}");
    events.iter().for_each(|event| println!("{event:?}"));
    println!("{:?}", check::check(scenario, events));
}

#[test]
fn every_seed_keeps_the_guarantees() {
    judge(seeds("SIM_SEEDS", 2000), Kind::Plain);
}

#[test]
fn every_seed_keeps_them_through_changes() {
    judge(seeds("SIM_SEEDS", 2000), Kind::Changing);
}

#[test]
fn every_seed_harms_nothing_that_lasts() {
    judge(seeds("SIM_SEEDS", 2000), Kind::Lasting);
}

#[test]
fn real_threads_keep_them_too() {
    let runtime = tokio::runtime::Builder::new_multi_thread()
        .worker_threads(4)
        .enable_time()
        .build()
        .unwrap();
    log_if_asked();
    for seed in seeds("SIM_THREADED_SEEDS", 700) {
        for changes in [false, true] {
            let scenario = generate::scenario(seed, Kind::Timeless { changes });
            let events = run::threaded(&runtime, &scenario);
            // It may never happen again, so it is not shrunk. Threads that are stuck would spoil every later run.
            if check::check(&scenario, &events).is_err() {
                show(&scenario, &events);
                panic!("seed {seed} failed");
            }
        }
    }
}

#[test]
fn a_seed_always_gives_the_same_log() {
    for seed in 0..100 {
        let log = || run::paused(&generate::scenario(seed, Kind::Plain));
        assert_eq!(log(), log(), "seed {seed}");
    }
}
