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
}

/// Each with the path of its module.
fn all() -> Vec<(&'static str, Component)> {
    #[cfg(feature = "macros")]
    return slice::INIT_ASYNC_0_1_COMPONENTS.iter().map(|entry| (entry.module, (entry.make)())).collect();
    #[cfg(not(feature = "macros"))]
    Vec::new()
}

/// Those with none of these names, in a stable order.
pub(crate) fn other_than<'a>(registered: impl Iterator<Item = &'a Tag>) -> Vec<(&'static str, Descriptor)> {
    let registered: HashSet<_> = registered.collect();
    let all = all().into_iter().map(|(module, it)| (module, it.descriptor().clone()));
    let mut others: Vec<_> = all.filter(|(_, it)| !registered.contains(it.name())).collect();
    others.sort_by_key(|(module, it)| (*module, it.location()));
    others
}

/// Names what is declared elsewhere, and would provide what `problem` misses.
pub(crate) fn with_undiscovered(problem: Problem, others: &[(&'static str, Descriptor)]) -> Problem {
    let Some(wanted) = problem.missing().cloned() else { return problem };
    let has_tag = |it: &Descriptor, tag| it.name() == tag || it.tags().contains(tag);
    let fits = others.iter().filter(|(_, it)| {
        !it.is_decorator() && wanted.types().all(|ty| it.provides(ty)) && wanted.tags().all(|tag| has_tag(it, tag))
    });
    fits.take(3).fold(problem, |problem, (module, it)| {
        let (name, at) = (it.name(), it.location());
        problem.with_first_help(format!(
            "`{name}`, at {}:{}, would match, but is not registered: add `.discover({module:?})`",
            at.file(),
            at.line()
        ))
    })
}
