//! init against hand wiring and four peers, in one binary and one run. It prints Markdown tables.
//!
//! An argument runs only the groups whose names contain it.

#![recursion_limit = "512"]

mod activation;
mod config;
#[path = "../configs.rs"]
mod configs;
#[path = "../graphs.rs"]
mod graphs;
mod harness;
mod http;
mod jobs;
mod keyed;
mod lifecycle;
mod lookups;
#[path = "../median.rs"]
mod median;
mod tree;
mod waiting;

use tracing_subscriber::{filter::Targets, prelude::*};

fn main() {
    // As in a service that is being debugged: a subscriber, with another crate's `DEBUG` logging on.
    let levels = "warn,another_crate=debug".parse::<Targets>().unwrap();
    tracing_subscriber::registry()
        .with(tracing_subscriber::fmt::layer().with_writer(std::io::sink))
        .with(levels)
        .init();
    let filter = std::env::args()
        .skip(1)
        .find(|argument| !argument.starts_with('-'))
        .unwrap_or_default();
    let runtime = tokio::runtime::Builder::new_multi_thread()
        .enable_all()
        .build()
        .unwrap();
    let _context = runtime.enter();
    let groups: [(&str, fn()); 11] = [
        ("waiting", waiting::run),
        ("lookups", lookups::run),
        ("chain", activation::chain),
        ("request", activation::request),
        ("keyed", keyed::run),
        ("jobs", jobs::run),
        ("tree", tree::run),
        ("start", lifecycle::start_and_stop),
        ("scale", lifecycle::scale),
        ("config", config::run),
        ("http", http::run),
    ];
    println!("| Workload | Baseline | init | Target | Others |\n|---|---|---|---|---|");
    groups
        .into_iter()
        .filter(|(name, _)| name.contains(&filter))
        .for_each(|(_, run)| run());
}
