use std::sync::OnceLock;

use crate::sort;

/// A component's place in a [`Plan`](crate::Plan). Run-time changes keep it.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct ComponentId(u32);

impl ComponentId {
    pub(crate) fn at(index: usize) -> Self {
        Self(u32::try_from(index).expect("memory runs out long before component ids do"))
    }

    /// The id as an index, for tables kept beside the plan.
    #[inline]
    pub fn index(self) -> usize {
        self.0 as usize
    }
}

/// Why one component depends on another.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
#[non_exhaustive]
pub enum EdgeKind {
    /// It is given an instance.
    Direct,
    /// It is given a supplier.
    Lazy,
    /// It is only ordered after the other.
    After,
}

impl EdgeKind {
    /// The kind's name in lower case.
    pub fn as_str(self) -> &'static str {
        match self {
            Self::Direct => "direct",
            Self::Lazy => "lazy",
            Self::After => "after",
        }
    }
}

/// A dependency of one component on another.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
#[non_exhaustive]
pub struct Edge {
    /// The dependent.
    pub from: ComponentId,
    /// The dependency.
    pub to: ComponentId,
    /// Why.
    pub kind: EdgeKind,
}

impl Edge {
    pub(crate) fn new(from: ComponentId, to: ComponentId, kind: EdgeKind) -> Self {
        Self { from, to, kind }
    }
}

/// Edges grouped by one of their ends.
#[derive(Debug)]
struct Adjacency {
    edges: Vec<Edge>,
    starts: Vec<u32>,
}

impl Adjacency {
    fn new(len: usize, edges: Vec<Edge>, end: impl Fn(&Edge) -> ComponentId) -> Self {
        let starts = sort::starts(len, edges.iter().map(|edge| end(edge).index()));
        if edges.is_sorted_by_key(&end) {
            return Self { edges, starts };
        }
        let mut sorted = edges.clone();
        sort::place(starts.clone(), edges.into_iter().map(|edge| (end(&edge).index(), edge)), &mut sorted);
        Self { edges: sorted, starts }
    }

    fn of(&self, id: ComponentId) -> &[Edge] {
        &self.edges[self.starts[id.index()] as usize..self.starts[id.index() + 1] as usize]
    }
}

/// The dependency graph. No walk of it recurses.
///
/// Methods that take a [`ComponentId`] panic on one from an unrelated plan.
#[derive(Debug)]
pub struct Graph {
    forward: Adjacency,
    backward: OnceLock<Adjacency>,
}

impl Graph {
    pub(crate) fn new(len: usize, edges: Vec<Edge>) -> Self {
        Self { forward: Adjacency::new(len, edges, |edge| edge.from), backward: OnceLock::new() }
    }

    pub(crate) fn len(&self) -> usize {
        self.forward.starts.len() - 1
    }

    /// Every edge, grouped by dependent.
    pub fn edges(&self) -> &[Edge] {
        &self.forward.edges
    }

    /// The edges to what `id` needs.
    pub fn dependencies(&self, id: ComponentId) -> &[Edge] {
        self.forward.of(id)
    }

    /// The edges from those that need `id`.
    pub fn dependents(&self, id: ComponentId) -> &[Edge] {
        self.backward.get_or_init(|| Adjacency::new(self.len(), self.edges().to_vec(), |edge| edge.to)).of(id)
    }

    /// `id`, then one chain of components that must wait for it, up to one that nothing waits for.
    #[doc(hidden)]
    pub fn path_up(&self, id: ComponentId, accept: impl Fn(ComponentId) -> bool) -> Vec<ComponentId> {
        let mut seen = rustc_hash::FxHashSet::from_iter([id]);
        std::iter::successors(Some(id), |&id| {
            let waiting = self.dependents(id).iter().filter(|edge| edge.kind != EdgeKind::Lazy);
            waiting.map(|edge| edge.from).find(|&from| accept(from) && seen.insert(from))
        })
        .collect()
    }

    pub(crate) fn push_dependents(&self, id: ComponentId, to: &mut Vec<ComponentId>) {
        for edge in self.dependents(id) {
            to.push(edge.from);
        }
    }

    /// Marks those on `stack`, and all that `next` pushes for one that is marked.
    pub(crate) fn reach(
        &self,
        mut stack: Vec<ComponentId>,
        next: &dyn Fn(ComponentId, &mut Vec<ComponentId>),
    ) -> Vec<bool> {
        let mut reached = vec![false; self.len()];
        while let Some(id) = stack.pop() {
            if !std::mem::replace(&mut reached[id.index()], true) {
                next(id, &mut stack);
            }
        }
        reached
    }

    /// Labels each component with its strongly connected group, by Kosaraju's two passes.
    pub(crate) fn groups(&self) -> Vec<usize> {
        let mut finished = Vec::with_capacity(self.len());
        let mut seen = vec![false; self.len()];
        let mut stack = Vec::new();
        for root in (0..self.len()).map(ComponentId::at) {
            if !std::mem::replace(&mut seen[root.index()], true) {
                stack.push((root, self.dependencies(root).iter()));
            }
            while let Some((id, rest)) = stack.last_mut() {
                if let Some(edge) = rest.find(|edge| !seen[edge.to.index()]) {
                    seen[edge.to.index()] = true;
                    stack.push((edge.to, self.dependencies(edge.to).iter()));
                } else {
                    finished.push(*id);
                    stack.pop();
                }
            }
        }
        let mut groups = vec![usize::MAX; self.len()];
        let mut stack = Vec::new();
        for root in finished.into_iter().rev() {
            stack.push(root);
            while let Some(id) = stack.pop() {
                if groups[id.index()] == usize::MAX {
                    groups[id.index()] = root.index();
                    self.push_dependents(id, &mut stack);
                }
            }
        }
        groups
    }

    /// For each group that has loops, the shortest one through its first member.
    pub(crate) fn loops(&self) -> Vec<Vec<ComponentId>> {
        let groups = self.groups();
        let mut done = vec![false; self.len()];
        let mut came_from = vec![None; self.len()];
        let mut loops = Vec::new();
        for first in (0..self.len()).map(ComponentId::at) {
            let group = groups[first.index()];
            if std::mem::replace(&mut done[group], true) {
                continue;
            }
            let mut queue = std::collections::VecDeque::from([first]);
            'search: while let Some(id) = queue.pop_front() {
                for edge in self.dependencies(id).iter().filter(|edge| groups[edge.to.index()] == group) {
                    if edge.to == first {
                        let mut found: Vec<_> = std::iter::successors(Some(id), |id| came_from[id.index()]).collect();
                        found.reverse();
                        loops.push(found);
                        break 'search;
                    }
                    if came_from[edge.to.index()].is_none() {
                        came_from[edge.to.index()] = Some(id);
                        queue.push_back(edge.to);
                    }
                }
            }
        }
        loops
    }
}
