//! Who waits for whom, right now. A loop here is a deadlock; anything else is contention.

use std::{
    collections::{BTreeMap, btree_map},
    pin::Pin,
    task::Poll,
};

use init_core::{ComponentId, Tag};
use rustc_hash::FxHashMap;
use tokio::sync::oneshot;

use super::{
    Core, Wiring,
    frame::{self, ActivationId},
};
use crate::error::{Error, ErrorKind};

/// One end, the other end, and a serial number, since one provider may await one thing twice.
type Key = (ActivationId, ActivationId, u64);
type Loop = Vec<ComponentId>;

#[derive(Default)]
pub(super) struct WaitGraph {
    forward: BTreeMap<Key, ComponentId>,
    backward: BTreeMap<Key, ComponentId>,
    /// The waits made through a supplier or lookup, each with the means to fail it. The plan has
    /// no cycle of the other kind, so every loop has one of these.
    lazy: FxHashMap<Key, oneshot::Sender<Loop>>,
    serial: u64,
}

/// What is waited for.
#[derive(Clone, Copy)]
pub(super) struct Target {
    pub(super) activation: ActivationId,
    pub(super) component: ComponentId,
    pub(super) lazy: bool,
}

/// A depth-first search that advances one edge at a time.
struct Search<'a> {
    edges: &'a BTreeMap<Key, ComponentId>,
    goal: ActivationId,
    stack: Vec<btree_map::Range<'a, Key, ComponentId>>,
    reached_by: FxHashMap<ActivationId, Key>,
}

fn leaving(edges: &BTreeMap<Key, ComponentId>, from: ActivationId) -> btree_map::Range<'_, Key, ComponentId> {
    edges.range((from, ActivationId::MIN, 0)..=(from, ActivationId::MAX, u64::MAX))
}

impl<'a> Search<'a> {
    fn new(edges: &'a BTreeMap<Key, ComponentId>, from: ActivationId, goal: ActivationId) -> Self {
        Self { edges, goal, stack: vec![leaving(edges, from)], reached_by: FxHashMap::default() }
    }

    /// Whether the goal can be reached, once that is known.
    fn step(&mut self) -> Option<bool> {
        let Some(top) = self.stack.last_mut() else { return Some(false) };
        match top.next() {
            Some((key, _)) if self.reached_by.contains_key(&key.1) => {}
            Some((key, _)) => {
                self.reached_by.insert(key.1, *key);
                self.stack.push(leaving(self.edges, key.1));
            }
            None => drop(self.stack.pop()),
        }
        self.reached_by.contains_key(&self.goal).then_some(true)
    }
}

impl WaitGraph {
    /// Adds a wait, and fails a lazy wait of each loop that it closes. Only a lazy wait is failed
    /// because only there is a provider's own code waiting, which may be able to do without.
    fn add(
        &mut self,
        waiter: ActivationId,
        target: Target,
        fail: Option<oneshot::Sender<Loop>>,
    ) -> (Key, Vec<(oneshot::Sender<Loop>, Loop)>) {
        self.serial += 1;
        let key = (waiter, target.activation, self.serial);
        self.forward.insert(key, target.component);
        self.backward.insert((key.1, key.0, key.2), target.component);
        self.lazy.extend(fail.map(|fail| (key, fail)));
        let mut broken = Vec::new();
        while !self.lazy.is_empty()
            && let Some(mut edges) = self.loop_through(key)
            && let Some(at) = edges.iter().position(|edge| self.lazy.contains_key(edge))
        {
            edges.rotate_left(at);
            let components = edges.iter().map(|edge| self.forward[edge]).collect();
            broken.extend(self.remove(edges[0]).map(|fail| (fail, components)));
        }
        (key, broken)
    }

    fn remove(&mut self, key: Key) -> Option<oneshot::Sender<Loop>> {
        self.forward.remove(&key);
        self.backward.remove(&(key.1, key.0, key.2));
        self.lazy.remove(&key)
    }

    /// The edges of a loop that starts with `key`.
    fn loop_through(&self, key: Key) -> Option<Vec<Key>> {
        let (waiter, target, _) = *self.forward.get_key_value(&key)?.0;
        if waiter == target {
            return Some(vec![key]);
        }
        // From both ends in step, so that adding to either end of a long chain is cheap.
        let mut down = Search::new(&self.forward, target, waiter);
        let mut up = Search::new(&self.backward, waiter, target);
        let mut known = false;
        while !down.step().map_or(Some(false), |found| found.then_some(true))? {
            known = known || up.step().map_or(Some(false), |found| found.then_some(true))?;
        }
        let back = std::iter::successors(down.reached_by.get(&waiter), |edge| {
            down.reached_by.get(&edge.0).filter(|_| edge.0 != target)
        });
        let mut edges: Vec<_> = back.copied().chain([key]).collect();
        edges.reverse();
        Some(edges)
    }

    /// One chain of what `waiter` waits for, down to something that is running.
    pub(super) fn chain_from(&self, waiter: ActivationId) -> Vec<ComponentId> {
        let next = |from| leaving(&self.forward, from).next();
        std::iter::successors(next(waiter), |(key, _)| next(key.1))
            .map(|(_, component)| *component)
            .take(self.forward.len())
            .collect()
    }
}

/// A wait, which shows in the graph until this is dropped.
pub(super) struct Registered<'a> {
    core: &'a Core,
    key: Key,
    failed: Option<oneshot::Receiver<Loop>>,
}

impl<'a> Registered<'a> {
    pub(super) fn new(core: &'a Core, waiter: ActivationId, target: Target) -> Self {
        let (fail, failed) = target.lazy.then(oneshot::channel).unzip();
        let (key, broken) = core.waits.lock().add(waiter, target, fail);
        broken.into_iter().for_each(|(fail, found)| drop(fail.send(found)));
        Self { core, key, failed }
    }
}

impl Drop for Registered<'_> {
    fn drop(&mut self) {
        let fail = self.core.waits.lock().remove(self.key);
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
        if registered.as_ref().map(|it| it.key.0) != waiter {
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
    let names: Vec<_> = found.iter().chain(found.first()).map(|id| format!("`{}`", wiring.name(*id))).collect();
    let message = format!(
        "components wait for each other in a cycle: {}; keep the supplier, and call `get()` after the provider has returned",
        names.join(" → ")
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
