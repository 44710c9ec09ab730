//! Checks of the whole graph: cycles, and lifetimes.

use std::collections::VecDeque;

use crate::{
    ComponentId, Edge, EdgeKind, Graph, Problem, ProblemKind, Scope,
    catalog::Catalog,
    diagnose::DETAILED,
    graph::{follow, passing},
    problem::{Drawing, Row},
};

/// Names the need of one component that resolved to another.
pub(crate) type Place<'a> = &'a dyn Fn(ComponentId, ComponentId) -> String;

pub(crate) fn cycles(catalog: &Catalog, graph: &Graph, place: Place<'_>, problems: &mut Vec<Problem>) {
    for found in &Graph::new(graph.len(), passing(graph.edges(), |edge| edge.kind != EdgeKind::Lazy)).loops() {
        let (mut rows, mut injected) = (Vec::new(), None);
        for (&id, &next) in found.iter().zip(found.iter().cycle().skip(1)) {
            rows.push(Row::of(catalog.get(id), format!("needs `{}` for {}", catalog.get(next).name, place(id, next))));
            if graph.dependencies(id).contains(&Edge::new(id, next, EdgeKind::Direct)) {
                injected = Some((id, next));
            }
        }
        let title = match &found[..] {
            [only] => format!("`{}` needs itself", catalog.get(*only).name),
            _ => format!("{} components need each other in a cycle", found.len()),
        };
        let help = match injected {
            Some((id, next)) => format!(
                "take a `Supplier` for {} of `{}`, and call its `get()` after the provider has returned",
                place(id, next),
                catalog.get(id).name
            ),
            None => "remove one of the `.after(..)` calls".into(),
        };
        problems.push(Problem::new(ProblemKind::Cycle, title).with_rows("", Drawing::Loop, rows).with_help(help));
    }
}

pub(crate) fn captives(catalog: &Catalog, graph: &Graph, place: Place<'_>, problems: &mut Vec<Problem>) {
    let mut queue = VecDeque::from(catalog.filter(|it| it.scope == Scope::Request));
    if queue.is_empty() {
        return;
    }
    // For each `service` that holds a request-scoped component, the next step towards it.
    let mut toward = vec![None; graph.len()];
    while let Some(held) = queue.pop_front() {
        let mut last = None;
        for edge in graph.dependents(held).iter().filter(|edge| edge.kind != EdgeKind::Lazy) {
            let holder = catalog.get(edge.from);
            if holder.scope == Scope::Service && toward[edge.from.index()].is_none() {
                toward[edge.from.index()] = Some(held);
                queue.push_back(edge.from);
            } else if holder.scope.is_singleton() && last.replace(edge.from) != Some(edge.from) {
                let most = if problems.len() < DETAILED { usize::MAX } else { 8 };
                let mut rows = vec![Row::of(holder, format!("holds it for good, through {}", place(edge.from, held)))];
                for id in follow(held, &toward, most) {
                    let it = catalog.get(id);
                    rows.push(Row::of(
                        it,
                        if it.scope == Scope::Request { "is disposed with its request" } else { "" },
                    ));
                }
                let title = format!("`{}` would outlive a request-scoped component that it holds", holder.name);
                let help = format!(
                    "take a `Supplier` and call `get_in(&scope)` on it, or make `{}` request-scoped too",
                    holder.name
                );
                problems
                    .push(Problem::new(ProblemKind::Captive, title).with_rows("", Drawing::Path, rows).with_help(help));
            }
        }
    }
}
