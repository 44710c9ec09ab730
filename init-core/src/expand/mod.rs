//! Rewrites the registered components into plain ones, so that linking knows none of these rules.

mod answers;
mod availability;
mod before;
mod decorators;
mod driven;
mod replacements;
mod roots;
mod switches;

use std::sync::Arc;

use crate::{
    Cardinality, Configuration, Descriptor, Need, Omitted, Problem, ProblemKind, Scope, Selector,
    Yields,
    catalog::Catalog,
    configuration::Rules,
    descriptor::Naming,
    diagnose::{DETAILED, Diagnoser},
    problem::{Drawing, Row},
};

/// The components as they stand between two rewrites.
struct Draft<'a> {
    components: Vec<Arc<Descriptor>>,
    omitted: Vec<Omitted>,
    /// What is valid, and probably not meant.
    doubts: Vec<Problem>,
    rules: &'a Rules,
    problems: &'a mut Vec<Problem>,
}

/// The components after all rewrites.
pub(crate) struct Expanded {
    pub(crate) components: Vec<Arc<Descriptor>>,
    pub(crate) omitted: Vec<Omitted>,
    pub(crate) doubts: Vec<Problem>,
}

pub(crate) fn all(configuration: &mut Configuration, problems: &mut Vec<Problem>) -> Expanded {
    replacements::apply(configuration, problems);
    let components = configuration.components.clone();
    let rules = &configuration.rules;
    let mut draft = Draft {
        components,
        omitted: rules.omitted.clone(),
        doubts: Vec::new(),
        rules,
        problems,
    };
    switches::drop_disabled(&mut draft);
    // Twice: leaving one out can bring a fallback in, and dropping a fallback can leave one out.
    availability::drop_unavailable(&mut draft);
    availability::drop_fallbacks(&mut draft);
    availability::drop_unavailable(&mut draft);
    roots::drop_unneeded(&mut draft);
    draft.check_declarations();
    // Each of them runs, in this order.
    if driven::copy(&mut draft) | decorators::wrap(&mut draft) | answers::attach(&mut draft) {
        draft.check_generated_names();
    }
    before::order(&mut draft);
    Expanded {
        components: draft.components,
        omitted: draft.omitted,
        doubts: draft.doubts,
    }
}

impl Draft<'_> {
    fn any(&self, test: fn(&Descriptor) -> bool) -> bool {
        self.components.iter().any(|it| test(it))
    }

    fn catalog(&self) -> Catalog {
        Catalog::new(self.components.clone(), &self.rules.tags)
    }

    fn diagnoser<'a>(&'a self, catalog: &'a Catalog) -> Diagnoser<'a> {
        Diagnoser {
            catalog,
            omitted: &self.omitted,
            detailed: self.problems.len() < DETAILED,
        }
    }

    /// Whether `selector` would pick a component that has been left out.
    fn has_left_out(&self, catalog: &Catalog, selector: &Selector) -> bool {
        self.omitted
            .iter()
            .any(|it| catalog.would_pick(selector, &it.descriptor))
    }

    /// Leaves out each component that has a reason at its position.
    fn omit(&mut self, reasons: Vec<Option<String>>) {
        for (descriptor, reason) in std::mem::take(&mut self.components)
            .into_iter()
            .zip(reasons)
        {
            match reason {
                Some(reason) => self.omitted.push(Omitted::new(descriptor, reason)),
                None => self.components.push(descriptor),
            }
        }
    }

    fn check_declarations(&mut self) {
        let kept = Vec::with_capacity(self.components.len());
        for it in std::mem::replace(&mut self.components, kept) {
            self.problems.extend_from_slice(&it.rare().problems);
            for problem in &it.rare().own_problems {
                self.problems.push(problem.clone().with_component(&it));
            }
            for &position in &it.rare().stray_args {
                self.problems.push(stray_arg(&it, position));
            }
            if let Some(first) = &it.rare().duplicate_of
                && self
                    .omitted
                    .iter()
                    .all(|left| left.descriptor.name != first.name)
            {
                self.problems.push(duplicate(first, &it));
                // A function's twin would only add follow-on ambiguities.
                if it.naming != Naming::Given {
                    continue;
                }
            }
            self.components.push(it);
        }
    }

    fn check_generated_names(&mut self) {
        let mut seen = rustc_hash::FxHashMap::default();
        for (at, it) in self.components.iter().enumerate() {
            if let Some(first) = seen.insert(it.name.clone(), at) {
                self.problems.push(duplicate(&self.components[first], it));
            }
        }
    }
}

fn duplicate(first: &Descriptor, second: &Descriptor) -> Problem {
    let name = &first.name;
    let (title, help) = match second.naming {
        Naming::Function if second.rare().driver.is_none() => (
            format!("`{name}` is registered twice"),
            "remove one, or tell them apart with `.name(..)`, `.tag(..)` or `.arg(..)`",
        ),
        _ if second.rare().driver.is_some() => (
            format!("two components are named `{name}`"),
            "give each of their drivers its own name",
        ),
        _ => (
            format!("two components are named `{name}`"),
            "rename one, or use `.replace(..)` if one should take the other's place",
        ),
    };
    let rows = vec![
        Row::of(first, "first"),
        Row::of(&second.clone().with_name(name), "again"),
    ];
    Problem::new(ProblemKind::Duplicate, title)
        .with_rows("", Drawing::List, rows)
        .with_help(help)
}

fn stray_arg(descriptor: &Descriptor, position: usize) -> Problem {
    let help = match descriptor.parameters as usize {
        0 => "it has no parameters".into(),
        count if position >= count => {
            format!("parameters count from 0, and its last is {}", count - 1)
        }
        _ => "that parameter asks for no component, so there is nothing to narrow".into(),
    };
    let title = format!(
        "`.arg({position}, ..)` on `{}` applies to nothing",
        descriptor.name
    );
    Problem::new(ProblemKind::Unmatched, title)
        .with_component(descriptor)
        .with_help(help)
}

/// Splits `body` into a relay, which takes its place, and the hidden component that it runs for
/// each instance that `source` finds.
fn relay(mut body: Descriptor, source: Need, yields: Yields) -> Vec<Arc<Descriptor>> {
    let mut relay = body.clone();
    body.name = format!("{}[..]", body.name.as_str()).into();
    (body.scope, body.hidden, body.yields) = (Scope::Service, true, Yields::One);
    // The relay has the place of the component in the start and the shutdown.
    body.rare_mut().is_outermost = false;
    let mut run = Need::new(None, Cardinality::One);
    run.pin_to(&body.name);
    (relay.relay, relay.yields, relay.needs, relay.dynamic) =
        (true, yields, vec![source, run], false);
    relay.rare_mut().answers.clear();
    relay.set_key_type(body.keyed_by());
    body.set_key_type(None);
    vec![Arc::new(relay), Arc::new(body)]
}
