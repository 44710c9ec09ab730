use std::sync::Arc;

use super::{Draft, relay};
use crate::{
    Cardinality, Descriptor, EdgeKind, Need, Omitted, Problem, ProblemKind, Selector, TypeKey,
    Yields, catalog::Factories,
};

/// What a decorator wraps. `None` for other components.
pub(super) fn target(descriptor: &Descriptor) -> Option<Selector> {
    let narrowing = descriptor.rare().decorates.clone()?;
    Some(Selector::from(*descriptor.types.first()?).and(narrowing))
}

/// Which of a decorator's needs takes the wrapped instance.
pub(super) fn inner_need(descriptor: &Descriptor) -> Option<usize> {
    descriptor.rare().decorates.as_ref()?;
    let ty = descriptor.types.first().copied();
    descriptor.needs.iter().position(|need| {
        need.ty == ty && need.cardinality == Cardinality::One && need.edge == EdgeKind::Direct
    })
}

/// Puts a copy of each decorator in front of each component that it wraps.
pub(super) fn wrap(draft: &mut Draft<'_>) -> bool {
    if !draft.any(|it| it.rare().decorates.is_some()) {
        return false;
    }
    let catalog = draft.catalog();
    // Each component, then its wrappers from the inside out.
    let mut stacks = vec![Vec::new(); catalog.all.len()];
    for id in catalog.filter(|it| it.rare().decorates.is_none()) {
        stacks[id.index()].push(catalog.get(id).clone());
    }
    for id in catalog.filter(|it| it.rare().decorates.is_some()) {
        let decorator = catalog.get(id);
        let (Some(target), Some(inner), Yields::One) =
            (target(decorator), inner_need(decorator), decorator.yields)
        else {
            let title = format!(
                "the decorator `{}` does not take and return one instance of the same type",
                decorator.name
            );
            let problem = Problem::new(ProblemKind::Invalid, title).with_component(decorator);
            draft.problems.push(
                problem.with_help(
                    "take an `Arc<dyn Contract>` and return an `Instance<dyn Contract>`",
                ),
            );
            continue;
        };
        let ty = decorator.types[0];
        let wrapped = catalog.matching(Some(ty), &target, Factories::AsDeclared);
        if wrapped.is_empty() && decorator.discovered {
            draft.omitted.push(Omitted::new(
                decorator.clone(),
                format!("it has no {target} to wrap"),
            ));
        } else if wrapped.is_empty() {
            let title = format!("the decorator `{}` has no {target} to wrap", decorator.name);
            let problem = Problem::new(ProblemKind::Unmatched, title).with_component(decorator);
            let problem = draft.diagnoser(&catalog).with_near_misses(problem, &target);
            draft
                .problems
                .push(problem.with_help("mark it `.when_available()` if there may be none"));
        }
        for id in &wrapped {
            let stack = &mut stacks[id.index()];
            let Some(outermost) = stack.iter_mut().rfind(|it| !it.hidden && it.provides(ty)) else {
                continue;
            };
            let mut wrappers = wrapper(decorator, inner, ty, Arc::make_mut(outermost));
            stack.append(&mut wrappers);
        }
    }
    draft.components = stacks.into_iter().flatten().collect();
    true
}

fn wrapper(
    decorator: &Descriptor,
    inner: usize,
    ty: TypeKey,
    wrapped: &mut Descriptor,
) -> Vec<Arc<Descriptor>> {
    let mut copy = decorator.clone();
    copy.name = format!("{}({})", decorator.name.as_str(), wrapped.name.as_str()).into();
    (copy.scope, copy.primary, copy.tags) = (wrapped.scope, wrapped.primary, wrapped.tags.clone());
    copy.types.truncate(1);
    copy.set_key_type(wrapped.keyed_by());
    copy.needs[inner].pin_to(&wrapped.name);
    let rare = copy.rare_mut();
    (rare.decorates, rare.key, rare.wraps) = (
        None,
        wrapped.rare().key.clone(),
        Some(wrapped.innermost().clone()),
    );
    rare.is_outermost |= wrapped.rare().is_outermost;
    rare.warms_up |= wrapped.rare().warms_up;
    rare.first_driver = wrapped.rare().first_driver.clone();
    wrapped.types.retain(|provided| *provided != ty);
    wrapped.wrapped = true;
    if wrapped.yields == Yields::One {
        return vec![Arc::new(copy)];
    }
    let mut source = Need::new(Some(ty), Cardinality::One);
    source.pin_to(&wrapped.name);
    relay(copy, source, wrapped.yields)
}
