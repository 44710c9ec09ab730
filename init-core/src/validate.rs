//! Checks of the whole graph: cycles, keys, and lifetimes.

use std::collections::VecDeque;

use rustc_hash::FxHashSet;

use crate::{
    ComponentId, Descriptor, Edge, EdgeKind, Graph, Need, Problem, ProblemKind, Scope, TypeKey,
    Yields,
    catalog::Catalog,
    diagnose::{DETAILED, make_it_a_decorator},
    graph::{follow, passing},
    plan::Links,
    problem::{Drawing, Row},
};

/// Names the need of one component that resolved to another.
pub(crate) type Place<'a> = &'a dyn Fn(ComponentId, ComponentId) -> String;

pub(crate) fn cycles(
    catalog: &Catalog,
    graph: &Graph,
    place: Place<'_>,
    problems: &mut Vec<Problem>,
) {
    for found in &Graph::new(
        graph.len(),
        passing(graph.edges(), |edge| edge.kind != EdgeKind::Lazy),
    )
    .loops()
    {
        let mut rows = Vec::new();
        let mut injected = None;
        for (&id, &next) in found.iter().zip(found.iter().cycle().skip(1)) {
            rows.push(Row::of(
                catalog.get(id),
                format!("needs `{}` for {}", catalog.get(next).name, place(id, next)),
            ));
            if graph
                .dependencies(id)
                .contains(&Edge::new(id, next, EdgeKind::Direct))
            {
                injected = Some((id, next));
            }
        }
        let title = match &found[..] {
            [only] => format!("`{}` needs itself", catalog.get(*only).name),
            _ => format!("{} components need each other in a cycle", found.len()),
        };
        let is_before = |need: &Need| need.edge == EdgeKind::After && need.is_pinned();
        let has_before = |(&id, &next)| {
            let place = place(id, next);
            catalog
                .get(id)
                .needs
                .iter()
                .any(|need| is_before(need) && need.place() == place)
        };
        let help = match injected {
            Some(_)
                if found
                    .iter()
                    .zip(found.iter().cycle().skip(1))
                    .any(has_before) =>
            {
                "remove the `.before(..)`: nothing can come before what it needs".into()
            }
            Some((id, next)) => format!(
                "take a `Supplier` for {} of `{}`, and call its `get()` after the provider has returned",
                place(id, next),
                catalog.get(id).name
            ),
            None => "remove one of the `.after(..)` or `.before(..)` calls".into(),
        };
        let mut problem =
            Problem::new(ProblemKind::Cycle, title).with_rows("", Drawing::Loop, rows);
        if let (&[only], Some(_)) = (&found[..], injected) {
            problem = problem.with_help(make_it_a_decorator(catalog.get(only)));
        }
        problems.push(problem.with_help(help));
    }
}

pub(crate) fn keys(catalog: &Catalog, links: &Links, problems: &mut Vec<Problem>) {
    let mut blamed = FxHashSet::default();
    for id in
        catalog.filter(|it| !it.retired && (it.scope == Scope::Keyed || it.keyed_by().is_some()))
    {
        let it = catalog.get(id);
        let Some(key) = it.keyed_by().filter(|_| it.scope == Scope::Keyed) else {
            let title = format!(
                "`{}` is {}, so it cannot have one instance for each key",
                it.name, it.scope
            );
            let problem = Problem::new(ProblemKind::Invalid, title).with_component(it);
            problems.push(problem.with_help("make it a singleton, or remove `per`"));
            continue;
        };
        let givers = it
            .needs
            .iter()
            .zip(links.of(id))
            .filter(|(need, _)| need.is_key())
            .flat_map(|(_, link)| link.targets());
        let is_unfit = |it: &Descriptor| {
            !matches!(it.scope, Scope::Request | Scope::Keyed) || it.yields != Yields::One
        };
        for &giver in givers.filter(|&&giver| is_unfit(catalog.get(giver)) && blamed.insert(giver))
        {
            let title = format!(
                "the key `{key}` of `{}` does not come from the request",
                it.name
            );
            let rows = vec![
                Row::of(it, "has one instance for each key"),
                Row::of(catalog.get(giver), "provides the key"),
            ];
            let help = "give each request one key, with `Component::given` or `Component::request`";
            problems.push(
                Problem::new(ProblemKind::Invalid, title)
                    .with_rows("", Drawing::Path, rows)
                    .with_help(help),
            );
        }
    }
}

/// Only a singleton lasts from the start to the shutdown.
pub(crate) fn outermost(catalog: &Catalog, problems: &mut Vec<Problem>) {
    for id in catalog.filter(|it| it.is_outermost() && !it.retired && !it.scope.is_singleton()) {
        let it = catalog.get(id);
        let title = format!(
            "`{}` cannot be outermost, since its scope is `{}`",
            it.name, it.scope
        );
        let problem = Problem::new(ProblemKind::Invalid, title).with_component(it);
        problems.push(problem.with_help("make it `eager`, or remove `outermost`"));
    }
}

/// Finds what holds something that may be disposed before it is.
pub(crate) fn captives(
    catalog: &Catalog,
    graph: &Graph,
    place: Place<'_>,
    problems: &mut Vec<Problem>,
) {
    let mut seen = FxHashSet::default();
    let keys = catalog
        .all
        .iter()
        .filter_map(|it| it.keyed_by())
        .filter(|key| seen.insert(*key));
    for key in std::iter::once(None).chain(keys.map(Some)) {
        captives_of(key, catalog, graph, place, problems);
    }
}

/// The holders are the components that are keyed by `key` or, with none, the singletons.
fn captives_of(
    key: Option<TypeKey>,
    catalog: &Catalog,
    graph: &Graph,
    place: Place<'_>,
    problems: &mut Vec<Problem>,
) {
    let is_holder = |it: &Descriptor| match key {
        Some(_) => it.scope == Scope::Keyed && it.keyed_by() == key,
        None => it.scope.is_singleton() && it.keyed_by().is_none(),
    };
    // A key's instances get a copy of it.
    let is_brief = |it: &Descriptor| {
        matches!(it.scope, Scope::Request | Scope::Keyed)
            && !is_holder(it)
            && key.is_none_or(|key| !it.provides(key))
    };
    let mut queue = VecDeque::from(catalog.filter(is_brief));
    if queue.is_empty() {
        return;
    }
    // For each `service` that holds such a component, the next step towards it.
    let mut toward = vec![None; graph.len()];
    while let Some(held) = queue.pop_front() {
        let mut last = None;
        for edge in graph
            .dependents(held)
            .iter()
            .filter(|edge| edge.kind != EdgeKind::Lazy)
        {
            let holder = catalog.get(edge.from);
            if holder.scope == Scope::Service && toward[edge.from.index()].is_none() {
                toward[edge.from.index()] = Some(held);
                queue.push_back(edge.from);
            } else if is_holder(holder) && last.replace(edge.from) != Some(edge.from) {
                let most = if problems.len() < DETAILED {
                    usize::MAX
                } else {
                    8
                };
                let path: Vec<_> = follow(held, &toward, most)
                    .into_iter()
                    .map(|id| &**catalog.get(id))
                    .collect();
                problems.push(captive(holder, &place(edge.from, held), &path));
            }
        }
    }
}

fn captive(holder: &Descriptor, place: &str, path: &[&Descriptor]) -> Problem {
    let fate = |it: &&Descriptor| match it.scope {
        Scope::Request => Row::of(it, "is disposed with its request"),
        Scope::Keyed => Row::of(it, "is disposed when its key is evicted"),
        _ => Row::of(it, ""),
    };
    let rows = std::iter::once(Row::of(
        holder,
        format!("holds it for good, through {place}"),
    ))
    .chain(path.iter().map(fate));
    let name = &holder.name;
    let key = path.last().and_then(|it| it.keyed_by());
    let (held, like) = match key {
        Some(key) => ("keyed", format!("request-scoped, or keyed by `{key}`")),
        None => ("request-scoped", "request-scoped too".into()),
    };
    let is_ordered = |need: &Need| need.edge == EdgeKind::After && need.place() == place;
    let help = if holder.needs.iter().any(is_ordered) {
        format!("remove the ordering, or make `{name}` {like}")
    } else if holder.runs_jobs() {
        "only a job has a request scope: take it in the handler, and not in the source".into()
    } else {
        format!("take a `Supplier` and call `get_in(&scope)` on it, or make `{name}` {like}")
    };
    Problem::new(
        ProblemKind::Captive,
        format!("`{name}` would outlive a {held} component that it holds"),
    )
    .with_rows("", Drawing::Path, rows.collect())
    .with_help(help)
}
