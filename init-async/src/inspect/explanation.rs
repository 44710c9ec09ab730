use std::fmt;

use init_core::{ComponentId, Edge, EdgeKind, Problem, ProblemKind, nearest};

use super::{ComponentInfo, table};
use crate::{error::Error, kernel::ScopeManager};

/// One component, with what it needs and who needs it. It prints as a short report.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Explanation {
    /// The component.
    pub component: ComponentInfo,
    /// The layer of the shutdown that it stops in, from 0. `None` if it was left out.
    pub layer: Option<usize>,
    /// What it needs.
    pub needs: Vec<Relation>,
    /// Who needs it.
    pub needed_by: Vec<Relation>,
}

/// The component at the other end of an edge.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Relation {
    /// The component.
    pub component: ComponentInfo,
    /// Whether it is injected, supplied lazily, or only ordered.
    pub kind: EdgeKind,
}

impl Explanation {
    pub(crate) fn of(manager: &ScopeManager, name: &str) -> Result<Self, Error> {
        let generation = manager.host.generation();
        let plan = &generation.plan;
        if let Some(id) = plan.find(name) {
            let relations = |edges: &[Edge], end: fn(&Edge) -> ComponentId| {
                edges
                    .iter()
                    .map(|edge| Relation {
                        component: ComponentInfo::of(manager, &generation, end(edge)),
                        kind: edge.kind,
                    })
                    .collect()
            };
            return Ok(Self {
                component: ComponentInfo::of(manager, &generation, id),
                layer: Some(generation.layer(id)),
                needs: relations(plan.graph().dependencies(id), |edge| edge.to),
                needed_by: relations(plan.graph().dependents(id), |edge| edge.from),
            });
        }
        if let Some(omitted) = plan
            .omitted()
            .iter()
            .find(|it| it.descriptor().name() == name)
        {
            return Ok(Self {
                component: ComponentInfo::left_out(omitted),
                layer: None,
                needs: Vec::new(),
                needed_by: Vec::new(),
            });
        }
        let problem = Problem::new(
            ProblemKind::Missing,
            format!("no component is named {name:?}"),
        );
        let near = nearest(name, plan.components().map(|(_, it)| it.name().as_str()));
        Err(near
            .into_iter()
            .fold(problem, |problem, near| {
                problem.with_help(format!("did you mean {near:?}?"))
            })
            .into())
    }
}

impl fmt::Display for Explanation {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let it = &self.component;
        writeln!(
            f,
            "{} ({}, {}) at {}",
            it.name,
            it.scope,
            it.state(),
            it.place()
        )?;
        it.provides
            .iter()
            .try_for_each(|ty| writeln!(f, "  provides {ty}"))?;
        it.tags
            .iter()
            .try_for_each(|tag| writeln!(f, "  tagged {tag}"))?;
        it.instances
            .iter()
            .try_for_each(|name| writeln!(f, "  yields {name}"))?;
        self.layer
            .iter()
            .try_for_each(|layer| writeln!(f, "  stops in layer {layer}"))?;
        for (heading, relations) in [("needs", &self.needs), ("needed by", &self.needed_by)] {
            writeln!(
                f,
                "  {heading}{}",
                if relations.is_empty() {
                    " nothing"
                } else {
                    ":"
                }
            )?;
            let row = |Relation {
                           component: it,
                           kind,
                       }: &Relation| {
                [
                    it.name.to_string(),
                    kind.as_str().into(),
                    it.scope.to_string(),
                    it.place(),
                ]
            };
            table(f, "    ", relations.iter().map(row))?;
        }
        Ok(())
    }
}
