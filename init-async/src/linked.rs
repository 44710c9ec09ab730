//! The attributed components of the whole program, whether or not they are registered.

use std::collections::HashSet;

use init_core::{Descriptor, Problem, Tag};

use crate::component::Component;

#[cfg(feature = "macros")]
#[allow(missing_docs, missing_debug_implementations)]
pub mod slice {
    pub struct Entry {
        pub module: &'static str,
        pub make: fn() -> super::Component,
    }

    /// The linker knows it by its bare name, which no other crate's slice may have.
    #[linkme::distributed_slice]
    pub static INIT_ASYNC_0_1_COMPONENTS: [Entry];

    /// Those of the modules that `is_wanted` accepts, each with its module's path, ordered by that and then as written.
    pub fn in_modules(is_wanted: impl Fn(&str) -> bool) -> Vec<(&'static str, super::Component)> {
        let entries = INIT_ASYNC_0_1_COMPONENTS
            .iter()
            .filter(|entry| is_wanted(entry.module));
        let mut found: Vec<_> = entries
            .map(|entry| (entry.module, (entry.make)()))
            .collect();
        // The linker's order is arbitrary.
        found.sort_by_cached_key(|(module, it)| {
            (
                *module,
                it.descriptor().location(),
                it.descriptor().name().clone(),
            )
        });
        found
    }
}

fn all() -> Vec<(&'static str, Component)> {
    #[cfg(feature = "macros")]
    return slice::in_modules(|_| true);
    #[cfg(not(feature = "macros"))]
    Vec::new()
}

/// Those with none of these names, in the order of discovery.
pub(crate) fn other_than<'a>(
    registered: impl Iterator<Item = &'a Tag>,
) -> Vec<(&'static str, Descriptor)> {
    let registered: HashSet<_> = registered.collect();
    let others = all()
        .into_iter()
        .filter(|(_, it)| !registered.contains(it.descriptor().name()));
    others
        .map(|(module, it)| (module, it.descriptor().clone()))
        .collect()
}

/// Names what is declared elsewhere, and would provide what `problem` misses.
pub(crate) fn with_undiscovered(
    problem: Problem,
    others: &[(&'static str, Descriptor)],
) -> Problem {
    let Some(wanted) = problem.missing().cloned() else {
        return problem;
    };
    let has_tag = |it: &Descriptor, tag| it.name() == tag || it.tags().contains(tag);
    let fits = others.iter().filter(|(_, it)| {
        !it.is_decorator()
            && wanted.types().all(|ty| it.provides(ty))
            && wanted.tags().all(|tag| has_tag(it, tag))
    });
    fits.take(3).fold(problem, |problem, (module, it)| {
        let name = it.name();
        let at = it.location();
        problem.with_first_help(format!(
            "`{name}`, at {}:{}, would match, but is not registered: add `.discover({module:?})`",
            at.file(),
            at.line()
        ))
    })
}
