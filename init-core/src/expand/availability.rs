//! `when_available` and `fallback`.

use std::sync::Arc;

use smallvec::SmallVec;

use super::{Draft, answers::outward_needs, decorators};
use crate::{
    ComponentId, Descriptor, EdgeKind, Problem, Scope, Selector,
    catalog::{Catalog, Factories},
    diagnose::DETAILED,
};

/// Something a conditional component cannot do without, and how many could still provide it.
struct Requirement {
    of: ComponentId,
    wanted: Selector,
    left: usize,
}

pub(super) fn drop_unavailable(draft: &mut Draft<'_>) {
    if !draft.any(|it| it.conditional) {
        return;
    }
    let catalog = draft.catalog();
    let mut requirements = Vec::new();
    let mut serves = vec![Vec::new(); catalog.all.len()];
    for id in catalog.filter(|it| it.conditional) {
        let mut require = |wanted: Selector, factories| {
            let ty = wanted.types().next();
            let providers = catalog.matching(ty, &wanted, factories);
            for provider in &providers {
                serves[provider.index()].push(requirements.len());
            }
            requirements.push(Requirement {
                of: id,
                wanted,
                left: providers.len(),
            });
        };
        for need in outward_needs(catalog.get(id)) {
            if need.is_required() {
                let factories = if need.edge == EdgeKind::After {
                    Factories::AsDeclared
                } else {
                    Factories::MayMatch
                };
                require(need.wanted(&draft.rules.bindings.redirect(need)), factories);
            }
        }
        if let Some(target) = decorators::target(catalog.get(id)) {
            require(target, Factories::AsDeclared);
        }
    }
    let mut reasons = vec![None; catalog.all.len()];
    // For each component that is left out, the first requirement of the chain that led to that.
    let mut origins = vec![0; catalog.all.len()];
    let unmet = requirements
        .iter()
        .enumerate()
        .rev()
        .filter(|(_, it)| it.left == 0);
    let mut unmet: Vec<_> = unmet.map(|(at, _)| (at, None)).collect();
    while let Some((at, last_provider)) = unmet.pop() {
        let Requirement { of, wanted, .. } = &requirements[at];
        let of = *of;
        if reasons[of.index()].is_some() {
            continue;
        }
        reasons[of.index()] = Some(match last_provider {
            Some(id) => format!(
                "it needs {wanted}, and `{}` was left out",
                catalog.get(id).name
            ),
            None => format!("it needs {wanted}, which nothing provides"),
        });
        origins[of.index()] = last_provider.map_or(at, |id: ComponentId| origins[id.index()]);
        warn_if_forgotten(
            draft,
            &catalog,
            of,
            &requirements[origins[of.index()]].wanted,
        );
        for &served in &serves[of.index()] {
            requirements[served].left -= 1;
            if requirements[served].left == 0 {
                unmet.push((served, Some(of)));
            }
        }
    }
    draft.omit(reasons);
}

/// An eager component is left out on purpose if what it lacks was left out too, as an optional config bean is.
fn warn_if_forgotten(
    draft: &mut Draft<'_>,
    catalog: &Catalog,
    id: ComponentId,
    lacking: &Selector,
) {
    let it = catalog.get(id);
    let may_be_unneeded = it.discovered && !draft.rules.roots.is_empty();
    if it.scope != Scope::Eager || may_be_unneeded || draft.doubts.len() >= DETAILED {
        return;
    }
    let mut left_out = draft.omitted.iter().map(|it| &it.descriptor);
    let is_of_type = |it: &Descriptor| it.is_open() && lacking.types().any(|ty| it.provides(ty));
    if left_out.any(|it| is_of_type(it) || catalog.would_pick(lacking, it)) {
        return;
    }
    let title = format!(
        "`{}` is `when_available`, and will not run, since nothing provides {lacking}",
        it.name
    );
    let problem = Problem::lacking(lacking, title).with_component(it);
    let problem = draft.diagnoser(catalog).with_near_misses(problem, lacking);
    let help = "register a component that provides it; to go without on purpose, use `enabled_by` or an optional config bean";
    draft.doubts.push(problem.with_help(help));
}

pub(super) fn drop_fallbacks(draft: &mut Draft<'_>) {
    if !draft.any(|it| it.fallback) {
        return;
    }
    let catalog = draft.catalog();
    let mut rivals = rustc_hash::FxHashMap::default();
    let mut reasons = vec![None; catalog.all.len()];
    for id in catalog.filter(|it| !it.fallback && it.rare().decorates.is_none()) {
        for &ty in catalog.get(id).types() {
            rivals.insert(ty, catalog.get(id).name.clone());
        }
    }
    for id in catalog.filter(|it| it.fallback) {
        let types = catalog.get(id).types();
        let mut kept = SmallVec::new();
        let mut lost = None;
        for ty in types {
            match rivals.get(ty) {
                Some(rival) => lost = Some((ty, rival)),
                None => kept.push(*ty),
            }
        }
        let Some((ty, rival)) = lost else { continue };
        // With contracts, it is the contracts that a fallback stands in for.
        if kept.is_empty() || kept[..] == types[..1] {
            reasons[id.index()] = Some(format!("it is a fallback, and `{rival}` provides `{ty}`"));
        } else {
            Arc::make_mut(&mut draft.components[id.index()]).types = kept;
        }
    }
    draft.omit(reasons);
}
