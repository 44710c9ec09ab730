use std::{collections::VecDeque, sync::OnceLock};

/// A component's place in a [`Plan`](crate::Plan). Run-time changes keep it.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct ComponentId(u32);

impl ComponentId {
    pub(crate) fn at(index: usize) -> Self {
        Self(u32::try_from(index).expect("memory runs out long before component ids do"))
    }

    /// The id as an index, for tables kept beside the plan.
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
    pub(crate) const COUNT: usize = Self::After as usize + 1;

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
    fn new(len: usize, mut edges: Vec<Edge>, end: fn(&Edge) -> ComponentId) -> Self {
        edges.sort_by_key(end);
        let mut counts = vec![0; len];
        edges.iter().for_each(|edge| counts[end(edge).index()] += 1);
        let ends = counts.into_iter().scan(0, |total, count| {
            *total += count;
            Some(*total)
        });
        Self {
            edges,
            starts: std::iter::once(0).chain(ends).collect(),
        }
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
        Self {
            forward: Adjacency::new(len, edges, |edge| edge.from),
            backward: OnceLock::new(),
        }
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
        self.backward
            .get_or_init(|| Adjacency::new(self.len(), self.edges().to_vec(), |edge| edge.to))
            .of(id)
    }

    /// `id`, then one chain of the components marked in `among` that must wait for it, as far as it goes.
    #[doc(hidden)]
    pub fn path_up(&self, mut id: ComponentId, mut among: Vec<bool>) -> Vec<ComponentId> {
        let mut path = Vec::new();
        loop {
            path.push(id);
            among[id.index()] = false;
            match self
                .dependents(id)
                .iter()
                .find(|edge| edge.kind != EdgeKind::Lazy && among[edge.from.index()])
            {
                Some(edge) => id = edge.from,
                None => return path,
            }
        }
    }

    pub(crate) fn push_dependents(&self, id: ComponentId, to: &mut Vec<ComponentId>) {
        to.extend(self.dependents(id).iter().map(|edge| edge.from));
    }

    /// Marks those on `stack`, and all that `next` pushes for one that is marked.
    pub(crate) fn reach(
        &self,
        mut stack: Vec<ComponentId>,
        next: impl Fn(ComponentId, &mut Vec<ComponentId>),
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
        while let Some(root) = finished.pop() {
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
            let mut queue = VecDeque::from([first]);
            'search: while let Some(id) = queue.pop_front() {
                for edge in self.dependencies(id) {
                    if edge.to == first {
                        let mut found = follow(id, &came_from, usize::MAX);
                        found.reverse();
                        loops.push(found);
                        break 'search;
                    }
                    if groups[edge.to.index()] == group && came_from[edge.to.index()].is_none() {
                        came_from[edge.to.index()] = Some(id);
                        queue.push_back(edge.to);
                    }
                }
            }
        }
        loops
    }
}

/// The chain from `first` that `next` gives, up to a length of `most`.
pub(crate) fn follow(
    first: ComponentId,
    next: &[Option<ComponentId>],
    most: usize,
) -> Vec<ComponentId> {
    std::iter::successors(Some(first), |id| next[id.index()])
        .take(most)
        .collect()
}

/// The edges that pass `test`.
pub(crate) fn passing(edges: &[Edge], test: impl Fn(&Edge) -> bool) -> Vec<Edge> {
    edges.iter().copied().filter(test).collect()
}
