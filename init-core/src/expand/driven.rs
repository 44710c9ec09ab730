use std::sync::Arc;

use super::{Draft, relay};
use crate::{
    Cardinality, Descriptor, Edge, EdgeKind, Graph, Need, Omitted, Problem, ProblemKind, Tag,
    TypeKey, Yields,
    descriptor::Naming,
    problem::{Drawing, Row},
};

/// The key of a driver that was given no name.
const UNNAMED: Tag = Tag::new("@default");

/// Puts, in the place of each driven component, one copy of it for each driver.
pub(super) fn copy(draft: &mut Draft<'_>) -> bool {
    if !draft.any(|it| it.rare().driven_by.is_some()) {
        return false;
    }
    let catalog = draft.catalog();
    let drivers = |id| {
        catalog
            .drivers(catalog.get(id))
            .iter()
            .map(move |&driver| Edge::new(id, driver, EdgeKind::Direct))
    };
    let graph = Graph::new(
        catalog.all.len(),
        catalog
            .ids()
            .flat_map(drivers)
            .filter(|edge| edge.from != edge.to)
            .collect(),
    );
    for found in &graph.loops() {
        let rows = found
            .iter()
            .map(|&id| Row::of(catalog.get(id), "is driven by the next"))
            .collect();
        let problem = Problem::new(ProblemKind::Cycle, "components are driven by each other")
            .with_rows("", Drawing::Loop, rows);
        draft
            .problems
            .push(problem.with_help("remove one of the `.driven_by()` calls"));
    }

    // Drivers first, so that a chain sees the copies of the link before it.
    let mut copies: Vec<Vec<Arc<Descriptor>>> = vec![Vec::new(); catalog.all.len()];
    let mut waiting: Vec<_> = catalog
        .ids()
        .map(|id| graph.dependencies(id).len())
        .collect();
    let mut ready: Vec<_> = catalog
        .ids()
        .filter(|id| waiting[id.index()] == 0)
        .collect();
    while let Some(id) = ready.pop() {
        let it = catalog.get(id);
        copies[id.index()] = match it.rare().driven_by {
            None if it.naming == Naming::Given
                || it.rare().key.is_some()
                || it.is_open()
                || graph.dependents(id).is_empty() =>
            {
                vec![it.clone()]
            }
            None => vec![Arc::new(Descriptor::clone(it).with_key(UNNAMED))],
            Some(_) if it.yields != Yields::One || it.rare().decorates.is_some() => {
                let title = format!(
                    "`{}` is a factory or a decorator, so it cannot be driven",
                    it.name
                );
                let problem = Problem::new(ProblemKind::Invalid, title).with_component(it);
                draft
                    .problems
                    .push(problem.with_help("take a `Vec` of the drivers instead"));
                Vec::new()
            }
            Some(ty) => {
                let drivers = graph
                    .dependencies(id)
                    .iter()
                    .flat_map(|edge| &copies[edge.to.index()]);
                let drivers =
                    drivers.filter(|driver| !driver.hidden && driver.yields != Yields::PerPoint);
                let made: Vec<_> = drivers
                    .flat_map(|driver| copy_for(it, ty, driver))
                    .collect();
                if made.is_empty() {
                    let cause = draft
                        .rules
                        .omitted
                        .iter()
                        .find(|left| left.descriptor.provides(ty));
                    let cause = cause
                        .map(|left| format!(", since {}", left.reason))
                        .unwrap_or_default();
                    let reason = format!("it is driven by `{ty}`, which nothing provides{cause}");
                    draft.omitted.push(Omitted::new(it.clone(), reason));
                }
                made
            }
        };
        for edge in graph.dependents(id) {
            waiting[edge.from.index()] -= 1;
            if waiting[edge.from.index()] == 0 {
                ready.push(edge.from);
            }
        }
    }
    draft.components = copies.into_iter().flatten().collect();
    true
}

fn copy_for(template: &Descriptor, ty: TypeKey, driver: &Descriptor) -> Vec<Arc<Descriptor>> {
    let mut copy = template.clone();
    copy.add_tag(template.name.clone());
    copy.rare_mut().driven_by = None;
    copy.rare_mut().driver = Some(driver.name.clone());
    copy.rare_mut().first_driver = Some(driver.family().clone());
    if driver.yields == Yields::Many {
        copy.name = format!("{}[{}]", template.name.as_str(), driver.name.as_str()).into();
        return relay(copy, Need::new(Some(ty), Cardinality::One), Yields::Many);
    }
    let key = driver.key();
    copy.name = format!("{}[{}]", template.name.as_str(), key.as_str()).into();
    vec![Arc::new(copy.with_key(key))]
}
