use std::sync::Arc;

use init_core::{ComponentId, Configuration, Descriptor, Plan, Problem, ProblemKind, Tag};

use super::{Definition, node::Node, recipe::Recipes};

/// A plan, joined to the code and the live state of its components. Immutable: a change makes a new
/// one that shares the nodes.
pub(crate) struct Wiring {
    pub(crate) plan: Plan,
    pub(super) recipes: Recipes,
    /// By descriptor token.
    pub(crate) definitions: Vec<Arc<Definition>>,
    /// By component id: those of the first wiring, then those that changes added.
    nodes: Arc<[Node]>,
    added: Vec<Arc<Node>>,
}

impl Wiring {
    /// Plans `configuration`, as the successor of `previous` if there is one.
    pub(crate) fn new(
        configuration: Configuration,
        definitions: Vec<Arc<Definition>>,
        previous: Option<&Wiring>,
    ) -> Result<Self, Vec<Problem>> {
        if let Some(stray) = configuration.iter().find(|it| it.token() >= definitions.len()) {
            let title = format!(
                "`{}` has no code: it was added to the configuration instead of being registered",
                stray.name()
            );
            return Err(vec![Problem::new(ProblemKind::Invalid, title).with_component(stray)]);
        }
        let keyed = definitions.iter().any(|definition| !definition.extras().checks.is_empty());
        // A wiring with other problems has no plan, and its keys should be reported along with them.
        let unplanned = keyed.then(|| configuration.clone());
        let planned = match previous {
            Some(previous) => previous.plan.revise(configuration),
            None => configuration.plan(),
        };
        let plan = planned.map_err(|mut problems| {
            problems.extend(unplanned.iter().flat_map(|it| check_keys(it.iter().collect(), &definitions)));
            problems
        })?;
        if keyed {
            let problems = check_keys(plan.components().map(|(_, it)| &**it).collect(), &definitions);
            if !problems.is_empty() {
                return Err(problems);
            }
        }
        let (nodes, mut added) = match previous {
            Some(previous) => (previous.nodes.clone(), previous.added.clone()),
            None => (plan.ids().map(|_| Node::default()).collect(), Vec::new()),
        };
        added.resize_with(plan.ids().len() - nodes.len(), Arc::default);
        Ok(Self { recipes: Recipes::new(&plan), plan, definitions, nodes, added })
    }

    /// Whether `id` is not from a later wiring.
    #[inline]
    pub(crate) fn knows(&self, id: ComponentId) -> bool {
        id.index() < self.nodes.len() + self.added.len()
    }

    #[inline]
    pub(crate) fn node(&self, id: ComponentId) -> &Node {
        self.nodes.get(id.index()).unwrap_or_else(|| &self.added[id.index() - self.nodes.len()])
    }

    #[inline]
    pub(crate) fn descriptor(&self, id: ComponentId) -> &Descriptor {
        self.plan.descriptor(id)
    }

    pub(crate) fn name(&self, id: ComponentId) -> &Tag {
        self.descriptor(id).name()
    }

    #[inline]
    pub(crate) fn layer(&self, id: ComponentId) -> usize {
        self.plan.stop().layer_of(id)
    }

    #[inline]
    pub(crate) fn definition(&self, id: ComponentId) -> &Arc<Definition> {
        &self.definitions[self.recipes.of(id).token()]
    }

    /// The definition that made a value of `id`. A singleton may have been replaced, and then
    /// activated, since this wiring was current.
    #[inline]
    pub(crate) fn maker(&self, id: ComponentId) -> &Arc<Definition> {
        let active = self.recipes.of(id).scope.is_singleton().then(|| self.node(id).maker()).flatten();
        active.unwrap_or_else(|| self.definition(id))
    }
}

fn check_keys(components: Vec<&Descriptor>, definitions: &[Arc<Definition>]) -> Vec<Problem> {
    let mut constants = rustc_hash::FxHashMap::default();
    for it in &components {
        constants.extend(it.types().first().copied().zip(definitions[it.token()].source.constant()));
    }
    let mut problems = Vec::new();
    // The copies of a driven component share their code, and so their mistakes.
    let mut seen = rustc_hash::FxHashSet::default();
    for it in components.iter().filter(|it| !it.is_relay() && seen.insert(it.token())) {
        for check in &definitions[it.token()].extras().checks {
            if let Some(need) = it.needs().get(check.need)
                && let Some(value) = need.type_key().and_then(|ty| constants.get(&ty)).filter(|_| !need.is_pinned())
                && let Err(problem) = (check.verify)(value.clone(), need.selector())
            {
                problems.push(problem.with_component(it));
            }
        }
    }
    problems
}
