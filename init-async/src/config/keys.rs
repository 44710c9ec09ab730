use std::{fmt, sync::Arc};

use super::{
    Sources,
    loaded::Config,
    path::{Path, Step},
    tree::{Node, Value},
};
use crate::{Dependency, Error, Needs, Resolved};

/// Every key of the configuration, with the source that won. It holds no values, so it is safe to log.
///
/// Take it as a parameter, or construct it:
///
/// ```
/// # use init_async::{Registry, config::{Keys, Sources, Syntax}};
/// # #[tokio::main] async fn main() -> Result<(), init_async::Error> {
/// let sources = Sources::new().text("defaults", Syntax::Toml, "host = 'a'\nport = 1").text("site", Syntax::Yaml, "port: 2");
/// let keys = Registry::builder().config(sources).build()?.construct::<Keys>().await?;
/// assert_eq!(keys.to_string(), "host  defaults:1\nport  site:1\n");
/// # Ok(()) }
/// ```
#[derive(Clone, Debug)]
pub struct Keys(Vec<(String, String)>);

impl Keys {
    /// The path of each key, in order, and where it was last set: a file and line, or a variable.
    pub fn iter(&self) -> impl Iterator<Item = (&str, &str)> {
        self.0.iter().map(|(path, source)| (&**path, &**source))
    }
}

/// Calls `visit` for each value under `node`, with its path and its source.
fn each_key(node: &Node, path: &Path, visit: &mut impl FnMut(String, String, &Node)) {
    match &node.value {
        Value::Table(table) if !table.is_empty() || path.0.is_empty() => {
            for (key, node) in table.iter() {
                each_key(node, &path.with(Step::Key(key.clone())), visit);
            }
        }
        Value::List(list) if !list.is_empty() => {
            for (at, node) in list.iter().enumerate() {
                each_key(node, &path.with(Step::Index(at)), visit);
            }
        }
        // YAML takes `{secret}` for a table with this key.
        Value::Blank => {}
        Value::Null => visit(path.to_string(), format!("{} (unset)", node.origin), node),
        _ => visit(path.to_string(), node.origin.to_string(), node),
    }
}

impl Sources {
    /// Reads them, and calls `visit` with each key's path, its source and, if that is text, its value.
    #[doc(hidden)]
    pub fn reveal(&self, mut visit: impl FnMut(String, String, Option<&str>)) -> Result<(), Error> {
        let (merged, _) = self.read().map_err(Error::from_problems)?;
        each_key(
            merged.names(),
            &Path::default(),
            &mut |path, source, node| {
                visit(path, source, node.written());
            },
        );
        Ok(())
    }
}

impl Dependency for Keys {
    fn declare(needs: &mut Needs) {
        needs.add::<Arc<Config>>();
        needs.fix_if_missing("`Keys` needs sources: add `.config(Sources::new().file(..))`");
    }

    fn take(resolved: &mut Resolved<'_>) -> Result<Self, Error> {
        let loaded = Arc::<Config>::take(resolved)?.required()?;
        let mut keys = Vec::new();
        each_key(
            loaded.merged.names(),
            &Path::default(),
            &mut |path, source, _| {
                keys.push((path, source));
            },
        );
        Ok(Self(keys))
    }
}

impl fmt::Display for Keys {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let width = self
            .iter()
            .map(|(path, _)| path.chars().count())
            .max()
            .unwrap_or_default()
            .min(60);
        self.iter()
            .try_for_each(|(path, source)| writeln!(f, "{path:width$}  {source}"))
    }
}
