//! Finding attributed components.

use std::collections::HashSet;

use init_core::{Descriptor, nearest};

use super::support::{COMPONENTS, Entry};
use crate::{Builder, Problem, ProblemKind};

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
    pub fn discover(mut self, path: &str) -> Self {
        let is_below = |entry: &&Entry| {
            entry.module.strip_prefix(path).is_some_and(|rest| rest.is_empty() || rest.starts_with("::"))
        };
        let mut found: Vec<_> =
            COMPONENTS.iter().filter(is_below).map(|entry| (entry.module, (entry.make)())).collect();
        if found.is_empty() {
            return self.report(nothing_found(path));
        }
        // The linker's order is arbitrary.
        found.sort_by_cached_key(|(module, it)| (*module, it.descriptor().location(), it.descriptor().name().clone()));
        let identity = |it: &Descriptor| (it.location(), it.name().as_str().split('#').next().map(String::from));
        let known: HashSet<_> = self.configuration_mut().iter().map(identity).collect();
        let new = found.into_iter().map(|(_, it)| it).filter(|it| !known.contains(&identity(it.descriptor())));
        new.fold(self, |builder, it| builder.register(it.map_descriptor(Descriptor::discovered)))
    }
}

fn nothing_found(path: &str) -> Problem {
    let mut problem = Problem::new(ProblemKind::Unmatched, format!("no `#[component]` was found in or below {path:?}"));
    let ancestors = |module: &'static str| module.match_indices("::").map(move |(at, _)| &module[..at]).chain([module]);
    let mut modules: Vec<_> = COMPONENTS.iter().flat_map(|entry| ancestors(entry.module)).collect();
    modules.sort_unstable();
    modules.dedup();
    if let Some(near) = nearest(path, modules) {
        problem = problem.with_help(format!("did you mean {near:?}?"));
    }
    let name = path.split("::").next().unwrap_or(path).replace('-', "_");
    problem = problem.with_help("a path begins with the crate's name, spelled with `_`, as `module_path!()` gives it");
    if matches!(&*name, "" | "crate" | "self" | "super") {
        return problem;
    }
    problem
        .with_help(format!("a crate that no code mentions is not linked, even as a dependency: add `use {name} as _;`"))
}
