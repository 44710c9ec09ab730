use std::{fmt, sync::Arc};

use super::{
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

    fn add(&mut self, node: &Node, path: &Path) {
        match &node.value {
            Value::Table(table) if !table.is_empty() || path.0.is_empty() => {
                table
                    .iter()
                    .for_each(|(key, node)| self.add(node, &path.with(Step::Key(key.clone()))));
            }
            Value::List(list) if !list.is_empty() => {
                list.iter()
                    .enumerate()
                    .for_each(|(at, node)| self.add(node, &path.with(Step::Index(at))));
            }
            // YAML takes `{secret}` for a table with this key.
            Value::Blank => {}
            Value::Null => self
                .0
                .push((path.to_string(), format!("{} (unset)", node.origin))),
            _ => self.0.push((path.to_string(), node.origin.to_string())),
        }
    }
}

impl Dependency for Keys {
    fn declare(needs: &mut Needs) {
        needs.add::<Arc<Config>>();
    }

    fn take(resolved: &mut Resolved<'_>) -> Result<Self, Error> {
        let (loaded, mut keys) = (Arc::<Config>::take(resolved)?.required()?, Self(Vec::new()));
        keys.add(loaded.merged.names(), &Path::default());
        Ok(keys)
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
