//! Where a lookup, or a dependent, waits for an activation.

use std::future::pending;

use init_core::{ComponentId, Names};
use tokio::sync::oneshot;

use super::{Asker, Begun, delivery::Delivery};
use crate::{
    error::{Error, ErrorKind},
    instance::Value,
    kernel::{
        generation::{Generation, Node},
        host::{Host, Target},
        scope_manager::{Job, Place},
        store::{ActivationId, Signal},
    },
    rt,
};

/// The wait for one instance.
pub(crate) struct Wait {
    target: Target,
    source: Source,
}

enum Source {
    /// The activation's job, which the waiter runs.
    Job(Job<Result<Delivery, Error>>),
    /// A `service` that is made on a task of its own.
    Task(oneshot::Receiver<Result<Delivery, Error>>),
    /// A shared instance, which is to be asked for again once its slot is settled.
    Slot(Signal),
    /// It is there, but other tasks are to have a turn first.
    Turn(Value),
}

impl Wait {
    pub(super) fn for_job(target: Target, job: Job<Result<Delivery, Error>>) -> Self {
        Self { target, source: Source::Job(job) }
    }

    pub(super) fn for_task(target: Target, receiver: oneshot::Receiver<Result<Delivery, Error>>) -> Self {
        Self { target, source: Source::Task(receiver) }
    }

    pub(super) fn for_slot(target: Target, signal: Signal) -> Self {
        Self { target, source: Source::Slot(signal) }
    }

    pub(super) fn for_a_turn(target: Target, value: Value) -> Self {
        Self { target, source: Source::Turn(value) }
    }

    pub(super) fn is_job(&self) -> bool {
        matches!(self.source, Source::Job(_))
    }

    /// Waits for the instance, and lets go of it.
    pub(crate) async fn end(self, asker: Asker<'_>) -> Result<(), Error> {
        self.receive(asker, true).await.map(drop)
    }

    /// Waits for the instance. A lookup fails instead if its wait would never end.
    pub(super) async fn receive(mut self, asker: Asker<'_>, is_lookup: bool) -> Result<Delivery, Error> {
        loop {
            let Self { target, source } = self;
            let deadlock = deadlock(asker.place.host(), target, is_lookup);
            if let Some(delivery) = rt::unless(source.receive(asker, target.component), deadlock).await?? {
                return Ok(delivery);
            }
            match asker.look_up(target.component)? {
                Begun::Ready(value) => return Ok(Delivery::of(value)),
                Begun::Waiting(next) => self = next,
            }
        }
    }
}

impl Source {
    /// `None` says to ask again.
    async fn receive(self, asker: Asker<'_>, id: ComponentId) -> Result<Option<Delivery>, Error> {
        match self {
            Self::Job(job) => job.await.map(Some),
            Self::Task(receiver) => {
                receiver.await.unwrap_or_else(|_| Err(Error::runtime_gone(asker.generation.name(id)))).map(Some)
            }
            Self::Slot(signal) => match signal.await {
                // A start that gave up says nothing to others who want the instance.
                Ok(Err(error)) if asker.for_start || !error.is_abandoned() => Err(error),
                _ => Ok(None),
            },
            Self::Turn(value) => {
                rt::yield_now().await;
                Ok(Some(Delivery::of(value)))
            }
        }
    }
}

/// Shows a wait in the graph of waits for as long as a provider or hook is polling it, and completes if
/// that closes a loop.
async fn deadlock(host: &Host, target: Target, is_lookup: bool) -> Error {
    if !is_lookup {
        // There is no loop without a lookup, and that raises an alert.
        host.noticed(None).await;
    }
    let mut last_waiter = None;
    loop {
        // The future may change hands between two polls.
        let next_waiter = std::future::poll_fn(|_| match host.waiter() {
            waiter if waiter == last_waiter => std::task::Poll::Pending,
            waiter => std::task::Poll::Ready(waiter),
        });
        let found = match last_waiter {
            Some(waiter) => rt::unless(next_waiter, Box::pin(show(host, waiter, target, is_lookup))).await,
            None => Ok(next_waiter.await),
        };
        match found {
            Ok(waiter) => last_waiter = waiter,
            Err(cycle) => return cycle,
        }
    }
}

async fn show(host: &Host, waiter: ActivationId, target: Target, is_lookup: bool) -> Error {
    let (fail, failed) = oneshot::channel();
    let _shown = host.waits.show(waiter, target, is_lookup.then_some(fail));
    let _alert = is_lookup.then(|| host.watch.alert());
    match failed.await {
        Ok(found) => cycle(&host.generation(), &found),
        Err(_) => pending().await,
    }
}

/// `found` starts with what was looked up, and ends with the component that asked.
pub(super) fn cycle(generation: &Generation, found: &[ComponentId]) -> Error {
    let names = Names::of(found.iter().chain(found.first()).map(|&id| generation.name(id)), " → ");
    let message = format!(
        "components wait for each other in a cycle: {names}; keep the supplier, and call `get()` after the provider has returned"
    );
    match found.last() {
        Some(&asker) => Error::about(ErrorKind::Cycle, generation.name(asker), message),
        None => Error::new(ErrorKind::Cycle, message),
    }
}

/// Completes when `test` holds of the node, or the place gives up on its activations.
pub(super) async fn interruption(place: &Place<'_>, node: &Node, test: fn(&Node) -> bool) {
    match place.own_store() {
        Some(store) => rt::unless(node.until(test), store.aborted()).await.unwrap_or_default(),
        None => node.until(test).await,
    }
}
