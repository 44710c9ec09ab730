use std::sync::Arc;

use crate::{
    Configuration, Descriptor, Problem, ProblemKind, Selector,
    catalog::{Catalog, Factories},
    descriptor::Naming,
    diagnose::Diagnoser,
};

/// Applies the replacements to the configuration itself, in order.
pub(super) fn apply(configuration: &mut Configuration, problems: &mut Vec<Problem>) {
    for (selector, stub) in std::mem::take(&mut configuration.rules.replacements) {
        if configuration.rules.edited.names.contains(&stub.name)
            && configuration.get(stub.name.as_str()).is_none()
        {
            continue;
        }
        match find(configuration, &selector, &stub) {
            Ok(index) => {
                let place = &mut configuration.components[index];
                *place = Arc::new(take_over(stub, place));
            }
            Err(problem) => problems.push(problem),
        }
    }
}

fn find(
    configuration: &Configuration,
    selector: &Selector,
    stub: &Descriptor,
) -> Result<usize, Problem> {
    let catalog = Catalog::new(configuration.components.clone(), &configuration.rules.tags);
    let diagnoser = Diagnoser {
        catalog: &catalog,
        omitted: &[],
        detailed: true,
    };
    let mut matches = catalog.matching(None, selector, Factories::AsDeclared);
    if matches.is_empty() {
        let problem = Problem::new(
            ProblemKind::Unmatched,
            format!("there is nothing to replace for {selector}"),
        );
        return Err(diagnoser
            .with_near_misses(problem.with_component(stub), selector)
            .with_help("use `.register(..)` to add a component"));
    }
    let chosen = |it: &Descriptor| {
        selector
            .types()
            .any(|ty| configuration.rules.primaries.get(&ty) == Some(&it.name))
    };
    let preferences: [&dyn Fn(&Descriptor) -> bool; 4] = [
        &|it| selector.has_tag(&it.name),
        &|it| !it.fallback,
        &chosen,
        &|it| it.primary,
    ];
    for prefer in &preferences {
        let preferred = catalog.among(&matches, prefer);
        if !preferred.is_empty() {
            matches = preferred;
        }
    }
    let [only] = matches[..] else {
        let title = format!(
            "{} components match {selector}, and a replacement takes the place of one",
            matches.len()
        );
        let problem = Problem::new(ProblemKind::Ambiguous, title).with_component(stub);
        return Err(diagnoser
            .with_candidates(problem, "candidates:", &matches)
            .with_help("replace one of them by its name"));
    };
    if let Some(ty) = selector.types().find(|ty| !stub.provides(*ty)) {
        let problem = Problem::new(
            ProblemKind::Invalid,
            format!("the replacement for `{ty}` does not provide it"),
        );
        let short = ty.short_name();
        let help = match stub.types().first() {
            Some(own) if own.short_name() == format!("Arc<{short}>") => {
                "it provides an `Arc` of that: use `Component::from_arc` or `Instance::from_arc`"
                    .into()
            }
            _ => format!("add `.provides::<{short}>(|it| it)` to it"),
        };
        return Err(problem.with_component(stub).with_help(help));
    }
    Ok(only.index())
}

fn take_over(mut stub: Descriptor, old: &Descriptor) -> Descriptor {
    let own_name = std::mem::replace(&mut stub.name, old.name.clone());
    if stub.naming == Naming::Given && own_name != old.name {
        stub.add_tag(own_name);
    }
    for tag in &old.tags {
        stub.add_tag(tag.clone());
    }
    if let Some(key) = &old.rare().key {
        stub.rare_mut().key = Some(key.clone());
    }
    if let Some(first) = &old.rare().duplicate_of {
        stub.rare_mut().duplicate_of = Some(first.clone());
    }
    stub.primary |= old.primary;
    (stub.naming, stub.discovered) = (old.naming, old.discovered);
    stub
}
