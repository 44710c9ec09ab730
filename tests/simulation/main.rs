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
mod order;
mod run;
mod scenario;
mod shrink;
mod world;

use std::ops::Range;

use event::Event;
use generate::Kind;
use scenario::Scenario;

const PLAIN: Kind = Kind {
    timeless: false,
    changes: false,
};
const CHANGING: Kind = Kind {
    changes: true,
    ..PLAIN
};

fn seeds(count: &str, default: u64) -> Range<u64> {
    let setting = |name, default| {
        std::env::var(name).map_or(default, |value| value.parse().expect("a number"))
    };
    let first = setting("SIM_FIRST", 0);
    first..first + setting(count, default)
}

/// Lists the seeds that fail, and prints the one with the shortest log, shrunk.
fn judge(seeds: Range<u64>, kind: Kind, run: impl Fn(&Scenario) -> Vec<Event>) {
    if std::env::var_os("SIM_LOGGED").is_some() {
        // It fails if another test has done the same.
        drop(
            tracing_subscriber::fmt()
                .with_max_level(tracing::Level::DEBUG)
                .with_writer(std::io::sink)
                .try_init(),
        );
    }
    let failure = |seed| {
        let scenario = generate::scenario(seed, kind);
        let events = run(&scenario);
        let (rule, why) = check::check(&scenario, &events).err()?;
        println!("seed {seed} breaks {rule:?}: {why}");
        // What happened on real threads may never happen again.
        if kind.timeless {
            show(&scenario, &events);
        }
        Some((events.len(), seed, rule))
    };
    // Threads that are stuck would spoil every later run on their runtime.
    let most = if kind.timeless { 1 } else { 20 };
    let Some((_, seed, rule)) = seeds.filter_map(failure).take(most).min_by_key(|it| it.0) else {
        return;
    };
    let breaks = |scenario: &Scenario| {
        check::check(scenario, &run::paused(scenario)).is_err_and(|(it, _)| it == rule)
    };
    let scenario = generate::scenario(seed, kind);
    if breaks(&scenario) {
        let scenario = shrink::shrink(scenario, breaks);
        show(&scenario, &run::paused(&scenario));
    }
    panic!("seed {seed} failed");
}

fn show(scenario: &Scenario, events: &[Event]) {
    println!("{scenario}");
    events.iter().for_each(|event| println!("{event:?}"));
    println!("{:?}", check::check(scenario, events));
}

#[test]
fn every_seed_keeps_the_guarantees() {
    judge(seeds("SIM_SEEDS", 3000), PLAIN, run::paused);
}

#[test]
fn every_seed_keeps_them_through_changes() {
    judge(seeds("SIM_SEEDS", 3000), CHANGING, run::paused);
}

#[test]
fn real_threads_keep_them_too() {
    let runtime = tokio::runtime::Builder::new_multi_thread()
        .worker_threads(4)
        .enable_time()
        .build()
        .unwrap();
    for kind in [PLAIN, CHANGING] {
        let kind = Kind {
            timeless: true,
            ..kind
        };
        judge(seeds("SIM_THREADED_SEEDS", 1000), kind, |scenario| {
            run::threaded(&runtime, scenario)
        });
    }
}

#[test]
fn a_seed_always_gives_the_same_log() {
    for seed in 0..100 {
        let log = || run::paused(&generate::scenario(seed, PLAIN));
        assert_eq!(log(), log(), "seed {seed}");
    }
}
