//! The nodes that one change ends, and what each of them holds until it is gone.

use std::{cmp::Reverse, sync::Arc, time::SystemTime};

use init_core::{ComponentId, Edge, EdgeKind, Scope};
use rustc_hash::FxHashSet;

use super::{Generation, Hold, Mark, Planned, Slots};
use crate::kernel::store::SlotId;

/// Some components of a generation, whose instances are to be disposed.
pub(crate) struct Leaving {
    pub(crate) generation: Arc<Generation>,
    pub(crate) ids: Vec<ComponentId>,
    /// When they began to leave.
    pub(crate) since: SystemTime,
    /// By component index.
    is_leaving: Vec<bool>,
    /// For each component by index, those that must outlast it.
    held: Vec<Vec<ComponentId>>,
}

impl Leaving {
    /// `spent` are the finished actions that stay, while the `service` instances that they own go.
    pub(crate) fn new(
        generation: Arc<Generation>,
        ids: Vec<ComponentId>,
        spent: &[ComponentId],
    ) -> Self {
        let mut is_leaving = vec![false; generation.plan.ids().len()];
        ids.iter().for_each(|id| is_leaving[id.index()] = true);
        let edges = generation.plan.firm_edges();
        // A request makes the request-scoped components that another comes after, so it uses them along with that.
        let is_held = |edge: &Edge| {
            edge.kind == EdgeKind::Direct
                || generation.descriptor(edge.to).scope() == Scope::Request
        };
        let mut held = vec![Vec::new(); is_leaving.len()];
        for &id in ids.iter().chain(spent) {
            let mut holders = vec![id];
            let mut actions = FxHashSet::default();
            while let Some(holder) = holders.pop() {
                for edge in edges.dependencies(holder) {
                    // An `after` edge orders only what leaves together, also across an action that stays.
                    if is_leaving[edge.to.index()] || (holder == id && is_held(edge)) {
                        held[id.index()].push(edge.to);
                    } else if generation.descriptor(edge.to).is_action() && actions.insert(edge.to)
                    {
                        holders.push(edge.to);
                    }
                }
            }
        }
        // What is outermost outlasts all else that leaves with it.
        let order = generation.plan.stop();
        let (outer, inner): (Vec<ComponentId>, Vec<ComponentId>) =
            ids.iter().partition(|&&id| order.is_outer(id));
        for id in inner {
            held[id.index()].extend_from_slice(&outer);
        }
        Self {
            generation,
            ids,
            since: SystemTime::now(),
            is_leaving,
            held,
        }
    }

    pub(crate) fn components(&self) -> impl Iterator<Item = &Planned> {
        self.ids.iter().map(|&id| self.generation.component(id))
    }

    pub(crate) fn has_component(&self, id: ComponentId) -> bool {
        self.is_leaving.get(id.index()) == Some(&true)
    }

    pub(crate) fn has(&self, slot: SlotId) -> bool {
        self.has_component(slot.component) && self.generation.has_slot(slot)
    }

    pub(crate) fn mark(&self, mark: Mark) {
        self.components().for_each(|it| it.node.mark(mark));
    }

    /// Takes the holds that the component `id` has until it is gone.
    pub(crate) fn holds_of(&self, id: ComponentId) -> Vec<Hold> {
        let held = self.held[id.index()].iter();
        held.map(|&id| self.generation.component(id).hold())
            .collect()
    }

    /// Adds to `urgent`, and hurries, each of these that holds one of `urgent`, directly or not.
    pub(crate) fn hurry_holders(&self, urgent: &mut Slots) {
        let generation = &self.generation;
        let mut dependencies_first: Vec<_> = self.components().collect();
        dependencies_first.sort_by_key(|it| Reverse(generation.layer(it.id)));
        for holder in dependencies_first {
            let mut held = self.held[holder.id.index()].iter();
            if held.any(|&id| urgent.contains(&generation.component(id).slot())) {
                urgent.insert(holder.slot());
                holder.node.mark(Mark::Hurried);
            }
        }
    }
}
