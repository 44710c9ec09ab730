use super::Draft;
use crate::{
    ComponentId, Descriptor, EdgeKind, Problem, ProblemKind, Scope, Selector,
    catalog::{Catalog, Factories},
    resolve::{Miss, resolve},
};

/// Leaves out the discovered components that are not needed by a root, a registered component or an outermost one.
pub(super) fn drop_unneeded(draft: &mut Draft<'_>) {
    if draft.rules.roots.is_empty() {
        return;
    }
    let catalog = draft.catalog();
    // What is outermost is meant to surround whatever runs.
    let mut stack = catalog.filter(|it| !it.discovered && it.is_outermost());
    for (selector, at) in &draft.rules.roots {
        let found = catalog.matching(None, selector, Factories::AsDeclared);
        let switch = super::switches::cause(draft, &catalog, selector, Factories::AsDeclared);
        if found.is_empty() && switch.is_none() {
            let title = format!(
                "the root at {}:{} is {selector}, but there is none",
                at.file(),
                at.line()
            );
            let problem = draft
                .diagnoser(&catalog)
                .with_near_misses(Problem::new(ProblemKind::Unmatched, title), selector);
            draft.problems.push(problem);
        }
        stack.extend_from_slice(&found);
    }
    // What is kept along with each component: its decorators, and what comes `before` it.
    let mut companions = vec![Vec::new(); catalog.all.len()];
    for id in catalog.ids() {
        for selector in &catalog.get(id).rare().before {
            for later in super::before::picked(&catalog, catalog.get(id), selector) {
                companions[later.index()].push(id);
            }
        }
        let Some(target) = super::decorators::target(catalog.get(id)) else {
            continue;
        };
        for wrapped in &catalog.matching(target.types().next(), &target, Factories::MayMatch) {
            companions[wrapped.index()].push(id);
        }
    }
    let outermost = catalog.filter(|it| it.discovered && it.is_outermost());
    let is_wanted = |&id: &ComponentId| !brings_a_lookup(draft, &catalog, &companions, id);
    stack.extend(outermost.into_iter().filter(is_wanted));

    let mut reasons = vec![Some(String::from("no root needs it")); catalog.all.len()];
    keep(draft, &catalog, &companions, stack, &mut reasons);

    let by_hand = catalog.filter(|it| !it.discovered);
    for &id in by_hand.iter().filter(|id| reasons[id.index()].is_some()) {
        let it = catalog.get(id);
        if it.scope == Scope::Eager && !it.is_decorator() {
            draft.doubts.push(started_unneeded(it));
        }
    }
    keep(draft, &catalog, &companions, by_hand, &mut reasons);
    draft.omit(reasons);
}

/// Whether keeping `id` would keep a component that can look anything up.
///
/// Such a component serves the whole registry, as an admin page does, so a command that runs one part has no use for it.
fn brings_a_lookup(
    draft: &Draft<'_>,
    catalog: &Catalog,
    companions: &[Vec<ComponentId>],
    id: ComponentId,
) -> bool {
    let mut reasons = vec![Some(String::new()); catalog.all.len()];
    keep(draft, catalog, companions, vec![id], &mut reasons);
    let mut kept = catalog.ids().filter(|id| reasons[id.index()].is_none());
    kept.any(|id| catalog.get(id).dynamic)
}

fn started_unneeded(descriptor: &Descriptor) -> Problem {
    let name = &descriptor.name;
    let title = format!(
        "`{name}` will be started though no root needs it, since it was registered by hand"
    );
    Problem::new(ProblemKind::Invalid, title)
        .with_component(descriptor)
        .with_help(
            "to have it left out, give it `#[component]`, and discover it or list it in `checked!`",
        )
        .with_help(format!("if it is meant to run, add `.root({name:?})`"))
}

/// Takes away the reason to leave out each component on `stack`, and all that those need.
fn keep(
    draft: &Draft<'_>,
    catalog: &Catalog,
    companions: &[Vec<ComponentId>],
    mut stack: Vec<ComponentId>,
    reasons: &mut [Option<String>],
) {
    while let Some(id) = stack.pop() {
        if reasons[id.index()].take().is_none() {
            continue;
        }
        let it = catalog.get(id);
        stack.extend_from_slice(&companions[id.index()]);
        stack.extend_from_slice(catalog.drivers(it));
        // A decorator takes whatever it wraps, which is no reason to keep any of that.
        let inner = super::decorators::inner_need(it).map(|at| &it.needs[at]);
        for need in super::answers::outward_needs(it) {
            if inner.is_some_and(|inner| std::ptr::eq(inner, need)) {
                continue;
            }
            match resolve(catalog, draft.rules, Some(it), need) {
                Ok(link) => stack.extend_from_slice(&link.targets),
                Err(Miss::Several(_, candidates)) => stack.extend_from_slice(&candidates),
                Err(Miss::Uncountable(_)) if need.edge == EdgeKind::Lazy => {
                    stack.extend_from_slice(&catalog.matching(
                        need.ty,
                        &Selector::default(),
                        Factories::MayMatch,
                    ));
                }
                Err(_) => {}
            }
        }
    }
}
