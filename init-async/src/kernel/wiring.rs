use std::sync::Arc;

use init_core::{ComponentId, Configuration, Descriptor, Plan, Problem, ProblemKind, Tag};

use super::{Definition, Definitions, keys, node::Node, recipe::Recipes, table::Table};
use crate::value::Contracts;

/// A plan, joined to the code and the live state of its components. Immutable: a change makes a new
/// one that shares the nodes.
pub(crate) struct Wiring {
    pub(crate) plan: Plan,
    pub(super) recipes: Recipes,
    pub(crate) definitions: Definitions,
    /// By component id.
    nodes: Table<Node>,
}

impl Wiring {
    /// Plans `configuration`, as the successor of `previous` if there is one.
    pub(crate) fn new(
        configuration: Configuration,
        definitions: Definitions,
        previous: Option<&Wiring>,
    ) -> Result<Self, Vec<Problem>> {
        if let Some(stray) = configuration.iter().find(|it| it.token() >= definitions.len()) {
            let title = format!(
                "`{}` has no code: it was added to the configuration instead of being registered",
                stray.name()
            );
            return Err(vec![Problem::new(ProblemKind::Invalid, title).with_component(stray)]);
        }
        let has_keys = definitions.iter().any(|definition| !definition.extras().checks.is_empty());
        // A wiring with other problems has no plan, and its keys should be reported along with them.
        let mut unplanned = Vec::new();
        if has_keys {
            for descriptor in configuration.iter() {
                unplanned.push(descriptor.clone());
            }
        }
        let planned = match previous {
            Some(previous) => previous.plan.revise(configuration),
            None => configuration.plan(),
        };
        let plan = planned.map_err(|mut problems| {
            problems.append(&mut keys::check(&mut unplanned.iter(), &definitions));
            problems
        })?;
        let problems =
            if has_keys { keys::check(&mut plan.components().map(|(_, it)| &**it), &definitions) } else { Vec::new() };
        if !problems.is_empty() {
            return Err(problems);
        }
        let nodes = match previous {
            Some(Wiring { nodes, .. }) => nodes.with((nodes.len()..plan.ids().len()).map(|_| Arc::default())),
            None => Table::new(plan.ids().map(|_| Node::default()).collect()),
        };
        Ok(Self { recipes: Recipes::new(&plan, previous.is_none()), plan, definitions, nodes })
    }

    /// Whether `id` is not from a later wiring.
    #[inline]
    pub(crate) fn knows(&self, id: ComponentId) -> bool {
        id.index() < self.nodes.len()
    }

    #[inline]
    pub(crate) fn node(&self, id: ComponentId) -> &Node {
        &self.nodes[id.index()]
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
    pub(crate) fn definition(&self, id: ComponentId) -> &Definition {
        &self.definitions[self.recipes.of(id).token as usize]
    }

    /// The contracts of the code that made a value of `id`. A singleton may have been replaced, and
    /// then activated, since this wiring was current.
    #[inline]
    pub(crate) fn contracts(&self, id: ComponentId) -> &Contracts {
        let active = if self.recipes.of(id).scope.is_singleton() { self.node(id).contracts() } else { None };
        active.unwrap_or_else(|| &self.definition(id).extras().contracts)
    }
}
