use std::sync::Arc;

use init_async::{Component, Jobs, Registry, Schedule, checked, component};

struct Db;

async fn no_stream() -> Vec<u8> { Vec::new() }

#[component(consumer = no_stream)]
async fn without_jobs(_: Arc<u8>) {}

#[component(consumer = (no_stream, Jobs::at_most(1)))]
async fn without_a_job() {}

#[component(scheduled = Schedule::every(std::time::Duration::MAX), dispose = drop)]
async fn with_a_disposer() {}

#[component(eager, scheduled = Schedule::every(std::time::Duration::MAX))]
async fn of_two_kinds() {}

#[component(scheduled = Schedule::every(std::time::Duration::MAX))]
struct NoFunction;

#[component(scheduled = Schedule::every(std::time::Duration::MAX))]
async fn sweep(_: Arc<Db>) {}

#[component(scheduled = Schedule::every(std::time::Duration::MAX), on_one_replica)]
async fn report() {}

fn main() {
    let _ = Component::consumer(no_stream, Jobs::<u8>::at_most(1), async || ());
    let _ = Registry::builder().module(checked![sweep, report]);
}
