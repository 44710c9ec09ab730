//! `when_available` and `fallback`.

use std::sync::Arc;

use smallvec::SmallVec;

use super::{Draft, answers::outward_needs, decorators};
use crate::{ComponentId, EdgeKind, Selector, catalog::Factories};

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
        for &served in &serves[of.index()] {
            requirements[served].left -= 1;
            if requirements[served].left == 0 {
                unmet.push((served, Some(of)));
            }
        }
    }
    draft.omit(reasons);
}

pub(super) fn drop_fallbacks(draft: &mut Draft<'_>) {
    if !draft.any(|it| it.fallback) {
        return;
    }
    let catalog = draft.catalog();
    let (mut rivals, mut reasons) = (
        rustc_hash::FxHashMap::default(),
        vec![None; catalog.all.len()],
    );
    for id in catalog.filter(|it| !it.fallback && it.rare().decorates.is_none()) {
        for &ty in catalog.get(id).types() {
            rivals.insert(ty, catalog.get(id).name.clone());
        }
    }
    for id in catalog.filter(|it| it.fallback) {
        let (types, mut kept, mut lost) = (catalog.get(id).types(), SmallVec::new(), None);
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
