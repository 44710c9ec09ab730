//! `when_available` and `fallback`.

use std::sync::Arc;

use super::Draft;
use crate::{ComponentId, Descriptor, EdgeKind, Selector, catalog::Factories};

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
    for id in catalog.filter(&|it| it.conditional) {
        for (wanted, factories) in required(draft, catalog.get(id)) {
            let ty = wanted.types().next();
            let providers = catalog.matching(ty, &wanted, factories);
            for provider in &providers {
                serves[provider.index()].push(requirements.len());
            }
            requirements.push(Requirement { of: id, wanted, left: providers.len() });
        }
    }
    let mut reasons = vec![None; catalog.all.len()];
    let mut unmet: Vec<_> =
        (0..requirements.len()).rev().filter(|at| requirements[*at].left == 0).map(|at| (at, None)).collect();
    while let Some((at, last_provider)) = unmet.pop() {
        let Requirement { of, wanted, .. } = &requirements[at];
        let of = *of;
        if reasons[of.index()].is_some() {
            continue;
        }
        reasons[of.index()] = Some(match last_provider {
            Some(id) => format!("it needs {wanted}, and `{}` was left out", catalog.get(id).name),
            None => format!("it needs {wanted}, which nothing provides"),
        });
        for &served in &serves[of.index()] {
            requirements[served].left -= 1;
            if requirements[served].left == 0 {
                unmet.push((served, Some(of)));
            }
        }
    }
    draft.omit(reasons);
}

fn required(draft: &Draft<'_>, descriptor: &Descriptor) -> Vec<(Selector, Factories)> {
    let mut all = Vec::new();
    for need in super::answers::outward_needs(descriptor).filter(|need| need.is_required()) {
        let factories = if need.edge == EdgeKind::After { Factories::AsDeclared } else { Factories::MayMatch };
        all.push((need.wanted(&draft.rules.bindings.redirect(need)), factories));
    }
    all.extend(super::decorators::target(descriptor).map(|target| (target, Factories::AsDeclared)));
    all
}

pub(super) fn drop_fallbacks(draft: &mut Draft<'_>) {
    if !draft.any(|it| it.fallback) {
        return;
    }
    let catalog = draft.catalog();
    let mut rivals = rustc_hash::FxHashMap::default();
    for it in catalog.all.iter().filter(|it| !it.fallback && it.rare().decorates.is_none()) {
        rivals.extend(it.types.iter().map(|ty| (*ty, &it.name)));
    }
    let reasons = draft.components.iter_mut().map(|it| {
        let (ty, rival) = it.types.iter().rev().filter(|_| it.fallback).find_map(|ty| Some((*ty, rivals.get(ty)?)))?;
        // With contracts, it is the contracts that a fallback stands in for.
        let contracts = if it.types.len() > 1 { &it.types[1..] } else { &it.types[..] };
        if contracts.iter().all(|ty| rivals.contains_key(ty)) {
            return Some(format!("it is a fallback, and `{rival}` provides `{ty}`"));
        }
        Arc::make_mut(it).types.retain(|ty| !rivals.contains_key(ty));
        None
    });
    let reasons = reasons.collect();
    draft.omit(reasons);
}
