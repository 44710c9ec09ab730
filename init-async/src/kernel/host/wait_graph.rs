//! Who waits for whom, right now. A loop here is a deadlock; anything else is contention.

use std::{
    collections::{BTreeMap, hash_map::Entry},
    sync::Arc,
};

use init_core::ComponentId;
use rustc_hash::FxHashMap;
use tokio::sync::oneshot;

use crate::{kernel::store::ActivationId, rt::Mutex};

/// What is waited for.
#[derive(Clone, Copy)]
pub(crate) struct Target {
    pub(crate) activation: ActivationId,
    pub(crate) component: ComponentId,
}

/// Starts with what was looked up, and ends with the component that asked.
pub(crate) type Loop = Vec<ComponentId>;

#[derive(Default)]
pub(crate) struct WaitGraph(Mutex<Graph>);

/// A wait, which shows in the graph until this is dropped.
pub(crate) struct Shown {
    graph: Arc<WaitGraph>,
    id: WaitId,
}

impl WaitGraph {
    /// Adds a wait, and breaks each loop that it closes.
    ///
    /// A lookup's wait comes with `fail`, by which it learns of its loop. The plan has no cycle of the other
    /// kind, so every loop has a lookup, and only there is a provider waiting that may be able to do without.
    pub(crate) fn show(
        self: &Arc<Self>,
        waiter: ActivationId,
        target: Target,
        fail: Option<oneshot::Sender<Loop>>,
    ) -> Shown {
        let mut graph = self.0.lock();
        let id = graph.add(Edge {
            waiter,
            target,
            fail,
        });
        let broken: Vec<_> = std::iter::from_fn(|| graph.break_loop_through(id)).collect();
        drop(graph);
        for (fail, found) in broken {
            drop(fail.send(found));
        }
        Shown {
            graph: self.clone(),
            id,
        }
    }

    /// One chain of what `waiter` waits for, down to something that is running.
    pub(crate) fn chain_from(&self, waiter: ActivationId) -> Vec<ComponentId> {
        let graph = self.0.lock();
        let first_target = |waiter| {
            from(&graph.down, waiter)
                .next()
                .map(|(id, _)| graph.waits[&id].target)
        };
        let chain = std::iter::successors(first_target(waiter), |target| {
            first_target(target.activation)
        });
        chain
            .take(graph.waits.len())
            .map(|target| target.component)
            .collect()
    }
}

impl Drop for Shown {
    fn drop(&mut self) {
        let _dropped_outside_the_lock = self.graph.0.lock().remove(self.id);
    }
}

type WaitId = u64;

/// The far end of each wait, by its near end.
type Edges = BTreeMap<(ActivationId, WaitId), ActivationId>;

#[derive(Default)]
struct Graph {
    waits: BTreeMap<WaitId, Edge>,
    /// From waiter to target, and back.
    down: Edges,
    up: Edges,
    last_id: WaitId,
    lookups: usize,
}

struct Edge {
    waiter: ActivationId,
    target: Target,
    fail: Option<oneshot::Sender<Loop>>,
}

fn from(edges: &Edges, near: ActivationId) -> impl Iterator<Item = (WaitId, ActivationId)> {
    edges
        .range((near, 0)..=(near, WaitId::MAX))
        .map(|(&(_, id), &far)| (id, far))
}

/// Follows the waits that lead on from `start`, one at a time, and notes by which each activation was reached.
fn search(
    edges: &Edges,
    start: ActivationId,
    reached_by: &mut FxHashMap<ActivationId, WaitId>,
) -> impl Iterator<Item = ActivationId> {
    let mut stack = vec![from(edges, start)];
    std::iter::from_fn(move || {
        loop {
            let Some((id, far)) = stack.last_mut()?.next() else {
                stack.pop();
                continue;
            };
            if let Entry::Vacant(unseen) = reached_by.entry(far) {
                unseen.insert(id);
                stack.push(from(edges, far));
            }
            return Some(far);
        }
    })
}

impl Graph {
    fn add(&mut self, wait: Edge) -> WaitId {
        self.last_id += 1;
        self.lookups += usize::from(wait.fail.is_some());
        self.down
            .insert((wait.waiter, self.last_id), wait.target.activation);
        self.up
            .insert((wait.target.activation, self.last_id), wait.waiter);
        self.waits.insert(self.last_id, wait);
        self.last_id
    }

    fn remove(&mut self, id: WaitId) -> Option<Edge> {
        let wait = self.waits.remove(&id)?;
        self.lookups -= usize::from(wait.fail.is_some());
        self.down.remove(&(wait.waiter, id));
        self.up.remove(&(wait.target.activation, id));
        Some(wait)
    }

    /// Takes out the first lookup of a loop that starts with this wait.
    fn break_loop_through(&mut self, id: WaitId) -> Option<(oneshot::Sender<Loop>, Loop)> {
        let mut waits = self.loop_through(id)?;
        let lookup = waits.iter().position(|id| self.waits[id].fail.is_some())?;
        waits.rotate_left(lookup);
        let components = waits
            .iter()
            .map(|id| self.waits[id].target.component)
            .collect();
        Some((self.remove(waits[0])?.fail?, components))
    }

    /// The waits of a loop that starts with this one.
    fn loop_through(&self, id: WaitId) -> Option<Vec<WaitId>> {
        let &Edge {
            waiter,
            target: Target {
                activation: target, ..
            },
            ..
        } = self.waits.get(&id).filter(|_| self.lookups > 0)?;
        let mut below = FxHashMap::default();
        let mut above = FxHashMap::default();
        // From both ends in step, so that adding to either end of a long chain is cheap.
        let in_step =
            search(&self.down, target, &mut below).zip(search(&self.up, waiter, &mut above));
        { in_step }.find(|&(down, up)| down == waiter || up == target)?;
        below.clear();
        search(&self.down, target, &mut below).find(|&reached| reached == waiter)?;
        let step_up = |at: ActivationId| (at != target).then(|| below[&at]);
        let mut waits: Vec<_> =
            std::iter::successors(step_up(waiter), |id| step_up(self.waits[id].waiter)).collect();
        waits.push(id);
        waits.reverse();
        Some(waits)
    }
}
