//! Waiting for an activation, in sight of the [graph of waits](super::wait_graph).

use std::{pin::Pin, task::Poll};

use init_core::{ComponentId, Names, Tag};
use tokio::sync::oneshot;

use super::{
    Core, Wiring,
    frame::{self, ActivationId},
    wait_graph::{Loop, WaitId},
};
use crate::error::{Error, ErrorKind};

/// What is waited for.
#[derive(Clone, Copy)]
pub(super) struct Target {
    pub(super) activation: ActivationId,
    pub(super) component: ComponentId,
    pub(super) lazy: bool,
}

/// A wait, which shows in the graph until this is dropped.
pub(super) struct Registered<'a> {
    core: &'a Core,
    id: WaitId,
    waiter: ActivationId,
    failed: Option<oneshot::Receiver<Loop>>,
}

impl<'a> Registered<'a> {
    pub(super) fn new(core: &'a Core, waiter: ActivationId, target: Target) -> Self {
        let (fail, failed) = target.lazy.then(oneshot::channel).unzip();
        let (id, broken) = core.waits.lock().add([waiter, target.activation], target.component, fail);
        for (fail, found) in broken {
            drop(fail.send(found));
        }
        Self { core, id, waiter, failed }
    }
}

impl Drop for Registered<'_> {
    fn drop(&mut self) {
        let fail = self.core.waits.lock().remove(self.id);
        drop(fail);
    }
}

/// Awaits `receiver`, and shows in the graph for as long as a provider or hook is doing so.
pub(super) async fn wait<T>(
    core: &Core,
    target: Target,
    mut receiver: oneshot::Receiver<Result<T, Error>>,
) -> Result<T, Error> {
    let mut registered: Option<Registered<'_>> = None;
    std::future::poll_fn(|cx| {
        if let Poll::Ready(received) = Pin::new(&mut receiver).poll(cx) {
            return Poll::Ready(received.unwrap_or_else(|_| Err(runtime_gone(core.wiring().name(target.component)))));
        }
        // The future may have changed hands since it was last polled.
        let waiter = frame::waiter(core);
        if registered.as_ref().map(|it| it.waiter) != waiter {
            registered = None;
            registered = waiter.map(|waiter| Registered::new(core, waiter, target));
        }
        match registered.as_mut().and_then(|it| it.failed.as_mut()).map(|failed| Pin::new(failed).poll(cx)) {
            Some(Poll::Ready(found)) => Poll::Ready(Err(cycle(&core.wiring(), &found.unwrap_or_default()))),
            _ => Poll::Pending,
        }
    })
    .await
}

/// `found` starts with what was asked for lazily, and ends with the component that asked.
pub(super) fn cycle(wiring: &Wiring, found: &[ComponentId]) -> Error {
    let mut names = Names::joined_by(" → ");
    for part in [found, &found[..found.len().min(1)]] {
        for &id in part {
            names.push(wiring.name(id));
        }
    }
    let message = format!(
        "components wait for each other in a cycle: {names}; keep the supplier, and call `get()` after the provider has returned"
    );
    match found.last() {
        Some(asker) => Error::about(ErrorKind::Cycle, wiring.name(*asker), message, None),
        None => Error::new(ErrorKind::Cycle, message),
    }
}

pub(super) fn runtime_gone(name: &Tag) -> Error {
    let message = format!("work on `{name}` could not go on: it needs a running Tokio runtime with timers enabled");
    Error::about(ErrorKind::Runtime, name, message, None)
}
