//! What the guarantees require of a graph, worked out naively and with no help from the registry.

use crate::scenario::*;

/// A relation between nodes.
#[derive(Clone)]
pub struct Relation(Vec<Vec<bool>>);

impl Relation {
    fn new(count: usize, holds: impl Fn(NodeId, NodeId) -> bool) -> Self {
        Self(
            (0..count)
                .map(|from| (0..count).map(|to| holds(from, to)).collect())
                .collect(),
        )
    }

    pub fn has(&self, from: NodeId, to: NodeId) -> bool {
        self.0[from][to]
    }

    /// By one step or more.
    fn transitive(mut self) -> Self {
        let all = 0..self.0.len();
        for via in all.clone() {
            for (from, to) in all
                .clone()
                .flat_map(|from| all.clone().map(move |to| (from, to)))
            {
                self.0[from][to] |= self.has(from, via) && self.has(via, to);
            }
        }
        self
    }

    /// Whether `from`, or something that it leads to, passes `test`.
    pub fn finds(&self, from: NodeId, test: impl Fn(NodeId) -> bool) -> bool {
        (0..self.0.len()).any(|to| (to == from || self.has(from, to)) && test(to))
    }
}

/// By node. It errs on the side of too much.
pub struct Reach {
    pub renews: Vec<bool>,
    pub stops_first: Vec<bool>,
}

pub struct Order {
    /// The edges that shutdown must respect.
    pub binding: Relation,
    /// Chains of those.
    pub before: Relation,
    /// What a node is given, at any remove.
    pub holds: Relation,
    /// What must be made before a node is, at any remove.
    pub needs: Relation,
    /// Whether a change stops its tasks at the switch: it opens scopes, or belongs to something that does.
    pub stops_at_switch: Vec<bool>,
    /// Whether its tasks may be told to stop ahead of what request scopes need.
    pub opens_scopes: Vec<bool>,
    pub serves_requests: Vec<bool>,
    /// Whether asking for it can lead into a loop of waits.
    pub may_loop: Vec<bool>,
    /// Whether a change that stops components first may hold up the lookup of a component that it waits for.
    pub may_wait_for_own_change: bool,
}

fn asks(steps: &[Step], to: NodeId) -> bool {
    steps.iter().any(|step| match step {
        Step::Get(target, _) => *target == to,
        Step::Request(_, steps, Parting::KeepOpen(later)) => asks(steps, to) || asks(later, to),
        Step::Request(_, steps, _) => asks(steps, to),
        _ => false,
    })
}

/// Whether a change may renew the node `id`, or something that is made for a lookup of it.
fn may_renew(scenario: &Scenario, needs: &Relation, change: Change, id: NodeId) -> bool {
    needs.finds(id, |held| {
        let node = &scenario.nodes[held];
        match change {
            // A factory may match any name.
            Change::Restart(named) | Change::RestartWith(named) | Change::Stop(named) => {
                node.many || scenario.innermost(held) == scenario.innermost(named)
            }
            Change::Reload(_) => node.configured || node.needs_bean,
            Change::Evict(_) => node.life == Life::Keyed,
        }
    })
}

/// Whether a change may stop the node `id`, or something that it needs, before it makes the new ones.
fn may_stop_first(scenario: &Scenario, needs: &Relation, change: Change, id: NodeId) -> bool {
    let renews = |id| may_renew(scenario, needs, change, id);
    match change {
        Change::Evict(_) => false,
        Change::Stop(_) => renews(id),
        _ => needs.finds(id, |held| scenario.nodes[held].exclusive && renews(held)),
    }
}

/// Whether any component asks for something that a change renews while it stops components first.
fn may_wait_for_own_change(scenario: &Scenario, needs: &Relation) -> bool {
    let nodes = &scenario.nodes;
    let all = || 0..nodes.len();
    let is_asked_for = |id: NodeId| {
        let mut scripts = nodes
            .iter()
            .flat_map(|node| node.hooks().chain([&node.provider]));
        scripts.any(|script| asks(&script.steps, id))
    };
    let rebuilds = all()
        .filter(|id| nodes[*id].rebuilds() > 0)
        .map(Change::Restart);
    scenario.all_changes().chain(rebuilds).any(|change| {
        all().any(|id| may_stop_first(scenario, needs, change, id))
            && all().any(|id| may_renew(scenario, needs, change, id) && is_asked_for(id))
    })
}

impl Order {
    /// What a change may do to each node.
    pub fn reach(&self, scenario: &Scenario, change: Change) -> Reach {
        let all = || 0..scenario.nodes.len();
        Reach {
            renews: all()
                .map(|id| may_renew(scenario, &self.needs, change, id))
                .collect(),
            stops_first: all()
                .map(|id| may_stop_first(scenario, &self.needs, change, id))
                .collect(),
        }
    }

    pub fn of(scenario: &Scenario) -> Self {
        let nodes = &scenario.nodes;
        let (count, all) = (nodes.len(), || 0..nodes.len());
        let firm =
            |from: NodeId, to| nodes[from].direct.contains(&to) || nodes[from].after.contains(&to);
        let lazy = |from: NodeId, to| nodes[from].suppliers.contains(&to);
        let reaches =
            Relation::new(count, |from, to| firm(from, to) || lazy(from, to)).transitive();
        let binding = Relation::new(count, |from, to| {
            firm(from, to)
                || (lazy(from, to) && !reaches.has(to, from))
                || (nodes[from].lookup && !reaches.finds(to, |id| nodes[id].lookup))
        });
        let is_service = |id: NodeId| nodes[id].life == Life::Service;
        let owns = Relation::new(count, |from, to| {
            nodes[from].direct.contains(&to) && is_service(to)
        })
        .transitive();
        // A provider that fails waits for the hooks of the services that it was given, and a decorator
        // of a factory for those of the wrappers that it had already made.
        let is_owned = |id: NodeId| is_service(id) || (nodes[id].decorates && nodes[id].many);
        let awaits = Relation::new(count, |from, to| {
            nodes[from].direct.contains(&to)
                || (nodes[from].after.contains(&to) && !is_service(to))
                || asks(&nodes[from].provider.steps, to)
                || (is_owned(from) && nodes[from].hooks().any(|script| asks(&script.steps, to)))
        })
        .transitive();
        let requests = || all().filter(|id| matches!(nodes[*id].life, Life::Request | Life::Keyed));
        let opens_scopes: Vec<_> = all()
            .map(|id| owns.finds(id, |id| nodes[id].lookup))
            .collect();
        let needs = Relation::new(count, firm).transitive();
        Self {
            may_wait_for_own_change: may_wait_for_own_change(scenario, &needs),
            holds: Relation::new(count, |from, to| nodes[from].direct.contains(&to)).transitive(),
            needs,
            stops_at_switch: all()
                .map(|id| {
                    all().any(|owner| opens_scopes[owner] && (owner == id || owns.has(owner, id)))
                })
                .collect(),
            before: binding.clone().transitive(),
            binding,
            opens_scopes,
            serves_requests: all()
                .map(|id| requests().any(|from| reaches.finds(from, |to| to == id)))
                .collect(),
            may_loop: all()
                .map(|id| awaits.finds(id, |id| awaits.has(id, id)))
                .collect(),
        }
    }
}
