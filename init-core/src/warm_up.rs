//! Having the start make the singletons that the first request or job would otherwise have to make.

use std::sync::Arc;

use crate::{ComponentId, EdgeKind, Graph, Scope, catalog::Catalog, plan::Links};

/// With `warms_all`, every request-scoped component, keyed component and job counts as marked `warm_up`.
pub(crate) fn apply(catalog: &mut Catalog, links: &Links, graph: &Graph, warms_all: bool) {
    let mut first = Vec::new();
    for id in catalog.filter(|it| !it.retired && (warms_all || it.rare().warms_up)) {
        let it = catalog.get(id);
        if it.rare().warms_up || matches!(it.scope, Scope::Request | Scope::Keyed) {
            first.push(id);
        }
        let linked = it.needs.iter().zip(links.of(id));
        let of_jobs = linked.filter(|(need, _)| need.for_each_job);
        first.extend(of_jobs.flat_map(|(_, link)| link.targets()));
    }
    if first.is_empty() {
        return;
    }
    // A singleton makes what it needs itself, so the search ends there.
    let is_needed = graph.reach(first, |id, next| {
        if !catalog.get(id).scope.is_singleton() {
            next.extend(made_with(catalog, graph, id));
        }
    });
    for (it, is_needed) in catalog.all.iter_mut().zip(is_needed) {
        if is_needed && it.scope == Scope::Singleton {
            Arc::make_mut(it).rare_mut().is_warmed = true;
        }
    }
}

/// What is activated before the provider of `id` runs.
fn made_with(
    catalog: &Catalog,
    graph: &Graph,
    id: ComponentId,
) -> impl Iterator<Item = ComponentId> {
    let made = graph
        .dependencies(id)
        .iter()
        .filter(|edge| match edge.kind {
            EdgeKind::Direct => true,
            EdgeKind::Lazy => false,
            EdgeKind::After => catalog.get(edge.to).scope != Scope::Service,
        });
    made.map(|edge| edge.to)
}
