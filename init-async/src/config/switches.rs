//! Settings that turn components on and off.

use super::{loaded::Config, path::Path};
use crate::{Component, Problem, ProblemKind, Tag};

/// Switches (feature `config`).
impl<T: ?Sized> Component<T> {
    /// Uses it only while the boolean at `path` of the [configuration](crate::Builder::config) is true.
    ///
    /// The setting must be there, so that a misspelling cannot turn anything off. A reload starts or stops the component as
    /// the setting changes. With several switches, all must be on.
    ///
    /// A disabled component is logged, and [listed](crate::Registry::components) as left out. What only comes
    /// [`after`](Self::after) or [`before`](Self::before) it stays. What needs it fails `build()` or the reload, with the
    /// switch named, unless that is [`when_available`](Self::when_available).
    ///
    /// ```
    /// # use init_async::{Component, Instance, Registry, config::{Sources, Syntax}};
    /// # struct Worker;
    /// async fn worker() -> Instance<Worker> { Instance::new(Worker) }
    ///
    /// let registry = Registry::builder()
    ///     .config(Sources::new().text("defaults", Syntax::Toml, "worker.enabled = false"))
    ///     .register(Component::eager(worker).enabled_by("worker.enabled"))
    ///     .build()?;
    /// assert!(registry.components().to_string().contains("disabled"));
    /// # Ok::<_, init_async::Error>(())
    /// ```
    pub fn enabled_by(self, path: impl Into<Tag>) -> Self {
        self.map_descriptor(|it| it.with_switch(path))
    }
}

/// A configuration that failed to load has been reported, and turns nothing off.
pub(super) fn is_on(config: &Config, path: &str) -> Result<bool, Problem> {
    let Some(config) = config.loaded() else {
        return Ok(true);
    };
    let path = Path::parse(path);
    let Some(node) = config.merged.find(&path) else {
        let title = format!("the switch {}", config.not_set(&path));
        let mut problem = Problem::new(ProblemKind::Invalid, title);
        if let Some(near) = config.near_miss(&path) {
            problem = problem.with_help(near);
        }
        return Err(
            problem.with_help("set it to `true` or `false`; a default can go in `Sources::text`")
        );
    };
    if node.table().is_some() {
        let fix = format!("give `enabled_by` the path of a boolean, such as `{path}.enabled`");
        return Err(node
            .origin
            .problem(&path, "a switch cannot be a table", fix));
    }
    match config.get::<bool>(&path) {
        Ok(read) => Ok(read.warned()),
        Err(mut problems) => Err(problems.swap_remove(0)),
    }
}
