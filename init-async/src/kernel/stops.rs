//! The work of one layer of a shutdown, with the time and outcome of each part for its report.

use std::time::Duration;

use init_core::ComponentId;

use super::{
    clock::{self, SLACK},
    dispose::Disposal,
    lifecycle::Stop,
    record::Record,
};
use crate::{
    error::{Error, ErrorKind},
    instance::Outcome,
    rt::{self, Instant},
    unwind::OneByOne,
};

pub(super) async fn timed<F: Future<Output = Vec<Error>>>(
    disposal: Disposal<'_>,
    id: ComponentId,
    work: impl FnOnce() -> F,
) -> Stop {
    struct Counted<'a>(&'a super::node::Node);

    impl Drop for Counted<'_> {
        fn drop(&mut self) {
            self.0.release_disposing();
        }
    }

    // Counted so that a second signal can say what is still stopping.
    let node = disposal.wiring.node(id);
    node.hold_disposing();
    let (_counted, began) = (Counted(node), Instant::now());
    let errors = work().await;
    stop_of(disposal, id, began.elapsed(), errors)
}

fn stop_of(disposal: Disposal<'_>, id: ComponentId, duration: Duration, errors: Vec<Error>) -> Stop {
    errors.iter().for_each(|error| disposal.core.lifecycle.note(error));
    Stop { id, duration, error: Error::gather(errors).err(), is_drain: false }
}

pub(super) async fn dispose(disposal: Disposal<'_>, mut records: OneByOne<Record>) -> Vec<Stop> {
    // All at once, so that no task sees a peer go before it has been told itself.
    for record in &records.0 {
        if let Some(tasks) = &record.tasks {
            tasks.tell();
        }
    }
    let (mut stops, mut waiting) = (Vec::new(), OneByOne(Vec::new()));
    for record in std::mem::take(&mut records.0) {
        let (id, mut errors) = (record.id, Vec::new());
        match disposal.begin(record, &mut errors) {
            Some(unfinished) => waiting.0.push((id, unfinished)),
            // With the last `Registry` gone, nobody can ask for a report.
            None if errors.is_empty() && disposal.outcome == Outcome::Dropped => {}
            None => stops.push(stop_of(disposal, id, Duration::ZERO, errors)),
        }
    }
    if !waiting.0.is_empty() {
        waiting.0.reverse();
        let mut resumed = rt::Concurrent::new();
        while let Some((id, unfinished)) = waiting.0.pop() {
            resumed.add(Box::pin(timed(disposal, id, move || disposal.resume(unfinished))));
            while let Some(stop) = resumed.catch_up().await {
                stops.push(stop);
            }
        }
        stops.append(&mut resumed.collect().await);
    }
    stops
}

/// Waits for the activations of a closed component, and for its instances that others are disposing.
pub(super) async fn await_node(disposal: Disposal<'_>, id: ComponentId) -> Stop {
    let (node, name, clock) = (disposal.wiring.node(id), disposal.wiring.name(id), &disposal.core.clock);
    let (began, mut errors) = (Instant::now(), Vec::new());
    let mut give_up = |what: &str| {
        let message = format!(
            "{what} `{name}` was still running {:?} into its shutdown, and was given up",
            clock::rounded(began.elapsed())
        );
        errors.push(disposal.attribute(id, Error::about(ErrorKind::Timeout, name, message, None)));
    };
    let activated = || node.until(|node| !node.is_activating());
    if !rt::within(clock.stop_limit(disposal.timeout(id), 2), activated()).await {
        give_up("the provider of");
        node.abort();
        rt::within(clock::after(Some(SLACK)), activated()).await;
    }
    // Each step of a disposal has its own limit.
    if !rt::within(clock.stop_limit(None, 1).map(|limit| limit + SLACK), node.until(|node| !node.is_disposing())).await
    {
        give_up("a disposal of");
    }
    Stop { is_drain: true, ..stop_of(disposal, id, began.elapsed(), errors) }
}
