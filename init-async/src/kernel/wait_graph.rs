//! Who waits for whom, right now. A loop here is a deadlock; anything else is contention.

use std::collections::hash_map::Entry;

use init_core::ComponentId;
use rustc_hash::FxHashMap;
use tokio::sync::oneshot;

use super::frame::ActivationId;

/// Starts with what was asked for lazily, and ends with the component that asked.
pub(super) type Loop = Vec<ComponentId>;

/// A wait's place in the graph, until it is removed.
pub(super) type WaitId = usize;

/// Which end of a wait: the index into its pairs.
const WAITER: usize = 0;
const TARGET: usize = 1;

#[derive(Default)]
pub(super) struct WaitGraph {
    waits: Vec<Wait>,
    free: Vec<WaitId>,
    /// For each activation, the waits that it is the waiter of, and those that it is the target of.
    lists: FxHashMap<ActivationId, [Vec<WaitId>; 2]>,
    /// How many waits can be failed.
    lazy: usize,
}

struct Wait {
    ends: [ActivationId; 2],
    /// Where it is in the list of each end. `None` once it has been failed or removed.
    places: Option<[usize; 2]>,
    /// That of the target.
    component: ComponentId,
    /// A wait made through a supplier or lookup has the means to fail it. The plan has no cycle of
    /// the other kind, so every loop has one of these.
    fail: Option<oneshot::Sender<Loop>>,
}

/// A depth-first search that advances one wait at a time.
struct Search<'a> {
    graph: &'a WaitGraph,
    /// The end by which it enters a wait.
    near: usize,
    goal: ActivationId,
    stack: Vec<&'a [WaitId]>,
    reached_by: FxHashMap<ActivationId, WaitId>,
}

impl<'a> Search<'a> {
    /// Looks for a way from the far end of `wait` round to its `near` end.
    fn new(graph: &'a WaitGraph, wait: &Wait, near: usize) -> Self {
        let stack = vec![graph.list(wait.ends[1 - near], near)];
        Self { graph, near, goal: wait.ends[near], stack, reached_by: FxHashMap::default() }
    }

    /// Whether the goal can be reached, once that is known.
    fn step(&mut self) -> Option<bool> {
        let Some(top) = self.stack.last_mut() else { return Some(false) };
        let Some(&id) = top.split_off_first() else {
            self.stack.pop();
            return None;
        };
        let next = self.graph.waits[id].ends[1 - self.near];
        if let Entry::Vacant(unseen) = self.reached_by.entry(next) {
            unseen.insert(id);
            self.stack.push(self.graph.list(next, self.near));
        }
        (next == self.goal).then_some(true)
    }
}

impl WaitGraph {
    fn list(&self, activation: ActivationId, end: usize) -> &[WaitId] {
        self.lists.get(&activation).map_or(&[], |lists| &lists[end])
    }

    /// Adds the wait of `ends[0]` for `ends[1]`, and takes out a lazy wait of each loop that it closes,
    /// for the caller to fail. Only there is a provider's own code waiting, which may be able to do without.
    pub(super) fn add(
        &mut self,
        ends: [ActivationId; 2],
        component: ComponentId,
        fail: Option<oneshot::Sender<Loop>>,
    ) -> (WaitId, Vec<(oneshot::Sender<Loop>, Loop)>) {
        let (id, mut places) = (self.free.pop().unwrap_or(self.waits.len()), [0; 2]);
        for end in [WAITER, TARGET] {
            let list = &mut self.lists.entry(ends[end]).or_default()[end];
            places[end] = list.len();
            list.push(id);
        }
        self.lazy += usize::from(fail.is_some());
        let wait = Wait { ends, places: Some(places), component, fail };
        match self.waits.get_mut(id) {
            Some(free) => *free = wait,
            None => self.waits.push(wait),
        }
        let mut broken = Vec::new();
        while self.lazy > 0
            && let Some(found) = self.loop_through(id)
            && let Some(first) = found.iter().position(|id| self.waits[*id].fail.is_some())
            && let Some(fail) = self.unlink(found[first])
        {
            let mut components = Vec::new();
            for step in 0..found.len() {
                components.push(self.waits[found[(first + step) % found.len()]].component);
            }
            broken.push((fail, components));
        }
        (id, broken)
    }

    /// Ends a wait, failed or not. What it returns is to be dropped outside the lock.
    pub(super) fn remove(&mut self, id: WaitId) -> Option<oneshot::Sender<Loop>> {
        let fail = self.unlink(id);
        self.free.push(id);
        // The room that a wide start needed is not kept for good.
        if self.free.len() == self.waits.len() {
            *self = Self::default();
        }
        fail
    }

    fn unlink(&mut self, id: WaitId) -> Option<oneshot::Sender<Loop>> {
        let (ends, places) = (self.waits[id].ends, self.waits[id].places.take()?);
        for end in [WAITER, TARGET] {
            let Some(lists) = self.lists.get_mut(&ends[end]) else { continue };
            lists[end].swap_remove(places[end]);
            if let Some(&moved) = lists[end].get(places[end])
                && let Some(moved_places) = &mut self.waits[moved].places
            {
                moved_places[end] = places[end];
            }
            if lists[WAITER].is_empty() && lists[TARGET].is_empty() {
                self.lists.remove(&ends[end]);
            }
        }
        let fail = self.waits[id].fail.take();
        self.lazy -= usize::from(fail.is_some());
        fail
    }

    /// The waits of a loop that starts with `id`.
    fn loop_through(&self, id: WaitId) -> Option<Vec<WaitId>> {
        let wait = &self.waits[id];
        wait.places?;
        let [mut at, target] = wait.ends;
        let mut found = Vec::new();
        if at != target {
            // From both ends in step, so that adding to either end of a long chain is cheap.
            let (mut down, mut up) = (Search::new(self, wait, WAITER), Search::new(self, wait, TARGET));
            let mut known = None;
            loop {
                known = known.or_else(|| up.step());
                match (down.step(), known) {
                    (Some(true), _) => break,
                    (Some(false), _) | (_, Some(false)) => return None,
                    _ => {}
                }
            }
            while at != target {
                let by = *down.reached_by.get(&at)?;
                found.push(by);
                at = self.waits[by].ends[WAITER];
            }
        }
        found.push(id);
        found.reverse();
        Some(found)
    }

    /// One chain of what `waiter` waits for, down to something that is running.
    pub(super) fn chain_from(&self, mut waiter: ActivationId) -> Vec<ComponentId> {
        let mut chain = Vec::new();
        while let Some(&id) = self.list(waiter, WAITER).first()
            && chain.len() < self.waits.len()
        {
            chain.push(self.waits[id].component);
            waiter = self.waits[id].ends[TARGET];
        }
        chain
    }
}
