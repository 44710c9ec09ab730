//! `enabled_by`.

use std::sync::Arc;

use super::{Draft, answers::outward_needs, decorators};
use crate::{
    Descriptor, EdgeKind, Need, Omitted, Problem, ProblemKind, Selector, Tag,
    catalog::{Catalog, Factories},
    configuration::Rules,
};

/// Leaves out what a switch turns off, and what is there only for that.
pub(super) fn drop_disabled(draft: &mut Draft<'_>) {
    if !draft.any(|it| !it.switches().is_empty()) {
        return;
    }
    for mut descriptor in std::mem::take(&mut draft.components) {
        match first_off(draft.rules, &descriptor) {
            Ok(Some(switch)) => {
                let reason = format!("it is disabled, since `{switch}` is false");
                disable(draft, descriptor, reason, switch);
            }
            Ok(None) => draft.components.push(descriptor),
            // The problem is reported only if a root keeps the component.
            Err(problem) => {
                let problem = problem.with_component(&descriptor);
                Arc::make_mut(&mut descriptor)
                    .rare_mut()
                    .problems
                    .push(problem);
                draft.components.push(descriptor);
            }
        }
    }
    while draft.omitted.iter().any(Omitted::is_disabled) && drop_followers(draft) {}
}

fn disable(draft: &mut Draft<'_>, descriptor: Arc<Descriptor>, reason: String, switch: Tag) {
    draft.omitted.push(Omitted {
        descriptor,
        reason,
        switch: Some(switch),
    });
}

/// The first of the component's switches that is off. All of them must be set.
fn first_off(rules: &Rules, descriptor: &Descriptor) -> Result<Option<Tag>, Problem> {
    let mut off = None;
    for path in descriptor.switches() {
        let Some(switches) = &rules.switches else {
            let title = format!("there is no configuration to read the switch `{path}` from");
            let problem = Problem::new(ProblemKind::Missing, title);
            return Err(problem.with_help("add `.config(Sources::new().file(..))`"));
        };
        if !switches.0(path.as_str())? {
            off.get_or_insert_with(|| path.clone());
        }
    }
    Ok(off)
}

/// The switch because of which `wanted` picks nothing, if there is one.
pub(super) fn cause(
    draft: &Draft<'_>,
    catalog: &Catalog,
    wanted: &Selector,
    factories: Factories,
) -> Option<Tag> {
    let disabled = draft.omitted.iter().find(|it| {
        it.is_disabled()
            && !it.descriptor.is_decorator()
            && catalog.would_pick(wanted, &it.descriptor)
    })?;
    let left = catalog.matching(wanted.types().next(), wanted, factories);
    disabled.switch.clone().filter(|_| left.is_empty())
}

fn wanted_by(draft: &Draft<'_>, need: &Need) -> Selector {
    need.wanted(&draft.rules.bindings.redirect(need))
}

/// Drops the orderings after what is disabled. Disables what wraps it, is driven by it, or needs it and is
/// `when_available`, and says whether there was any such component.
fn drop_followers(draft: &mut Draft<'_>) -> bool {
    let catalog = draft.catalog();
    let count = draft.components.len();
    for mut it in std::mem::take(&mut draft.components) {
        let required = outward_needs(&it)
            .into_iter()
            .filter(|need| it.conditional && need.is_required() && need.edge != EdgeKind::After);
        let lacking = required
            .map(|need| wanted_by(draft, need))
            .chain(decorators::target(&it))
            .chain(it.rare().driven_by.map(Selector::from))
            .find_map(|wanted| {
                Some((
                    cause(draft, &catalog, &wanted, Factories::MayMatch)?,
                    wanted,
                ))
            });
        if let Some((switch, wanted)) = lacking {
            let reason = format!(
                "it is disabled with the {wanted} that it needs, since `{switch}` is false"
            );
            disable(draft, it, reason, switch);
            continue;
        }
        let is_void = |need: &Need| {
            need.edge == EdgeKind::After
                && cause(
                    draft,
                    &catalog,
                    &wanted_by(draft, need),
                    Factories::AsDeclared,
                )
                .is_some()
        };
        if it.needs.iter().any(is_void) {
            Arc::make_mut(&mut it).needs.retain(|need| !is_void(need));
        }
        draft.components.push(it);
    }
    draft.components.len() < count
}
