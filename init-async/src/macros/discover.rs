//! Finding attributed components.

use std::collections::HashSet;

use init_core::{Descriptor, nearest};

use crate::{
    __linked::{INIT_ASYNC_0_1_COMPONENTS as COMPONENTS, in_modules},
    Builder, Component, Problem, ProblemKind,
};

impl Builder {
    /// Registers every [`#[component]`](macro@crate::component) in the module at `path` and below it,
    /// from any linked crate, ordered by module path and then as written.
    ///
    /// Those that are registered already are skipped, so paths may overlap. With a
    /// [`root`](Self::root), only what is needed is kept. A path that finds nothing fails `build()`.
    ///
    /// ```
    /// # use init_async::Registry;
    /// mod infra {
    ///     #[init_async::component]
    ///     fn port() -> u16 { 8080 }
    ///
    ///     #[init_async::component(eager)]
    ///     fn server(tls: std::sync::Arc<Vec<u8>>) -> String { unimplemented!() }
    /// }
    ///
    /// # #[tokio::main] async fn main() -> Result<(), init_async::Error> {
    /// // Only the port is wanted, so the server's missing dependency does not matter.
    /// let registry = Registry::builder().discover(module_path!()).root(init_async::Selector::of::<u16>()).build()?;
    /// assert_eq!(*registry.get::<u16>().await?, 8080);
    /// # registry.shutdown().await }
    /// ```
    pub fn discover(self, path: &str) -> Self {
        let found = in_modules(|module| {
            module
                .strip_prefix(path)
                .is_some_and(|rest| rest.is_empty() || rest.starts_with("::"))
        });
        if found.is_empty() {
            return self.report(nothing_found(path));
        }
        register_new(self, found.into_iter().map(|(_, it)| it))
    }

    /// Like [`discover`](Self::discover) for every crate that is linked, so that a library can announce its own components.
    ///
    /// A crate that no code mentions is not linked: add `use that_crate as _;`.
    pub fn discover_all(self) -> Self {
        if COMPONENTS.is_empty() {
            let problem = Problem::new(ProblemKind::Unmatched, "no `#[component]` is linked");
            return self.report(problem.with_help(
                "a crate that no code mentions is not linked: add `use that_crate as _;`",
            ));
        }
        register_new(self, in_modules(|_| true).into_iter().map(|(_, it)| it))
    }
}

/// The module that `checked!` makes.
pub fn register_listed(builder: Builder, listed: &[fn() -> Component]) -> Builder {
    register_new(builder, listed.iter().map(|make| make()))
}

/// Registers those that are not registered yet, so that a root keeps only what it needs of them.
fn register_new(mut builder: Builder, components: impl Iterator<Item = Component>) -> Builder {
    let identity = |it: &Descriptor| {
        (
            it.location(),
            it.name().as_str().split('#').next().map(String::from),
        )
    };
    let known: HashSet<_> = builder.configuration_mut().iter().map(identity).collect();
    let new = components.filter(|it| !known.contains(&identity(it.descriptor())));
    new.map(|it| it.map_descriptor(Descriptor::discovered))
        .fold(builder, Builder::register)
}

fn nothing_found(path: &str) -> Problem {
    let mut problem = Problem::new(
        ProblemKind::Unmatched,
        format!("no `#[component]` was found in or below {path:?}"),
    );
    let ancestors = |module: &'static str| {
        module
            .match_indices("::")
            .map(move |(at, _)| &module[..at])
            .chain([module])
    };
    let mut modules: Vec<_> = COMPONENTS
        .iter()
        .flat_map(|entry| ancestors(entry.module))
        .collect();
    modules.sort_unstable();
    modules.dedup();
    if let Some(near) = nearest(path, modules) {
        problem = problem.with_help(format!("did you mean {near:?}?"));
    }
    let name = path.split("::").next().unwrap_or(path).replace('-', "_");
    problem = problem.with_help(
        "a path begins with the crate's name, spelled with `_`, as `module_path!()` gives it",
    );
    if matches!(&*name, "" | "crate" | "self" | "super") {
        return problem;
    }
    problem.with_help(format!(
        "a crate that no code mentions is not linked, even as a dependency: add `use {name} as _;`"
    ))
}
