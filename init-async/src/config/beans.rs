//! Types bound to a path of the configuration.

use std::{any::type_name, collections::HashMap, panic::Location};

use init_core::Descriptor;
use serde::de::DeserializeOwned;

use super::{
    loaded::{Config, Loaded},
    path::{Path, Step},
    tree::{Node, Value},
};
use crate::{
    Builder, Component, Instance, Instances, Problem, ProblemKind, Scope, text_file::digest,
};

#[derive(Clone, Copy, PartialEq)]
enum Count {
    One,
    Optional,
    Each,
}

/// Config beans (feature `config`). Each is an eager singleton, tagged with its path. One that is
/// [replaced](Self::replace), or that no [root](Self::root) needs, does not have to be valid.
impl Builder {
    /// Provides the `T` at `path`, which must be there. It goes by its `name` field, or by `@default`.
    #[track_caller]
    pub fn config_bean<T: DeserializeOwned + Send + Sync + 'static>(
        self,
        path: impl Into<String>,
    ) -> Self {
        bind::<T>(self, path.into(), Count::One)
    }

    /// Like [`config_bean`](Self::config_bean), but provides nothing if `path` is not set.
    #[track_caller]
    pub fn optional_config_bean<T: DeserializeOwned + Send + Sync + 'static>(
        self,
        path: impl Into<String>,
    ) -> Self {
        bind::<T>(self, path.into(), Count::Optional)
    }

    /// Provides a `T` for each entry of the table or list at `path`, and none if that is not set.
    ///
    /// A table's entries go by their keys, and are registered in the order of those. A list's go by
    /// their `name` fields, or by `@default`.
    #[track_caller]
    pub fn config_beans<T: DeserializeOwned + Send + Sync + 'static>(
        self,
        path: impl Into<String>,
    ) -> Self {
        bind::<T>(self, path.into(), Count::Each)
    }
}

struct Entry<'a> {
    key: String,
    path: Path,
    node: &'a Node,
}

/// One call of a method above.
struct Binding {
    path: String,
    count: Count,
    location: &'static Location<'static>,
}

#[track_caller]
fn bind<T: DeserializeOwned + Send + Sync + 'static>(
    builder: Builder,
    path: String,
    count: Count,
) -> Builder {
    let binding = Binding {
        path,
        count,
        location: Location::caller(),
    };
    builder.defer(|builder| builder.reloadable(move |builder| binding.register::<T>(builder)))
}

impl Binding {
    fn register<T: DeserializeOwned + Send + Sync + 'static>(
        &self,
        mut builder: Builder,
    ) -> Builder {
        let path = Path::parse(&self.path);
        let Some(config) = builder.registered_value::<Config>() else {
            let problem = Problem::new(
                ProblemKind::Missing,
                format!("there is no configuration to read `{path}` from"),
            );
            return builder.register(self.stand_in::<T>(Some(
                problem.with_help("add `.config(Sources::new().file(..))`"),
            )));
        };
        let Some(config) = config.loaded() else {
            return builder.register(self.stand_in::<T>(None));
        };
        let entries = match self.entries::<T>(&config, &path) {
            Ok(entries) => entries,
            Err(problem) => return builder.register(self.stand_in::<T>(Some(problem))),
        };
        if entries.is_empty() {
            self.note_none::<T>(&config, &path, &mut builder);
        }
        let switches: Vec<_> = builder
            .configuration_mut()
            .iter()
            .flat_map(Descriptor::switches)
            .map(|it| Path::parse(it.as_str()))
            .collect();
        entries
            .into_iter()
            .fold(builder, |builder, Entry { key, path, node }| {
                let claimed = [&switches[..], &[path.with(Step::Key("name".into()))]].concat();
                let bean = match config.read::<T>(&path, node, &claimed) {
                    Ok(bean) => {
                        let digest = bean.digest;
                        Component::value(bean.warned()).digest(digest)
                    }
                    Err(problems) => Component::singleton(|| async { None::<Instance<T>> })
                        .map_descriptor(|it| {
                            problems.into_iter().fold(it, Descriptor::with_problem)
                        })
                        .digest(digest(node)),
                };
                let name = self.name::<T>((self.count == Count::Each).then_some(&key));
                builder.register(
                    bean.name(name)
                        .map_descriptor(|it| self.describe(it).with_key(key)),
                )
            })
    }

    fn name<T>(&self, key: Option<&String>) -> String {
        let key = key.map_or("", String::as_str);
        let path = &self.path;
        let dot = if path.is_empty() || key.is_empty() || key.starts_with('[') {
            ""
        } else {
            "."
        };
        format!("{}[{path}{dot}{key}]", type_name::<T>())
    }

    fn describe(&self, descriptor: Descriptor) -> Descriptor {
        descriptor
            .with_tag(self.path.clone())
            .with_scope(Scope::Eager)
            .with_location(self.location)
            .discovered()
    }

    /// Takes the place of beans that cannot even be named. A factory matches any tag, so their users are not
    /// also listed as missing them.
    fn stand_in<T: Send + Sync + 'static>(&self, problem: Option<Problem>) -> Component<T> {
        let describe = |it: Descriptor| {
            let it = self.describe(it).with_key("@default");
            problem.into_iter().fold(it, Descriptor::with_problem)
        };
        Component::singleton(|| async { Instances::<T>::new() })
            .name(self.name::<T>(None))
            .map_descriptor(describe)
    }

    /// No entries is no error, but whoever then lacks a `T` should hear why.
    fn note_none<T: 'static>(&self, config: &Loaded, path: &Path, builder: &mut Builder) {
        let mut reason = if config.merged.find(path).is_some() {
            format!("`{path}` has no entries")
        } else {
            config.not_set(path)
        };
        if let Some(near) = config.near_miss(path) {
            report!(
                warn,
                "{:?} is not set, so it gives no `{}`: {near}",
                self.path,
                type_name::<T>()
            );
            reason += &format!("; {near}");
        }
        let absent = Descriptor::new(self.name::<T>(None), Scope::Eager)
            .providing::<T>()
            .with_yields(init_core::Yields::Many);
        builder
            .configuration_mut()
            .omit(self.describe(absent), reason);
    }

    fn entries<'a, T>(&self, config: &'a Loaded, path: &Path) -> Result<Vec<Entry<'a>>, Problem> {
        let Some(node) = config.merged.find(path) else {
            return if self.count == Count::One {
                Err(config.absent::<T>(path))
            } else {
                Ok(Vec::new())
            };
        };
        if let Value::Flawed(flawed) = &node.value {
            return Err(node.origin.problem(path, &flawed.what, &flawed.fix));
        }
        if self.count != Count::Each {
            return Ok(vec![named(path.clone(), node)?]);
        }
        let has_name = |entry: &&Node| !matches!(name_of(path, entry), Ok(None));
        // Numbered variables are a table with those numbers for keys, unless their entries have names.
        let items = node
            .items()
            .filter(|items| node.table().is_none() || items.iter().all(has_name));
        let mut entries: Vec<_> = match (items, node.table()) {
            (Some(items), _) => items
                .into_iter()
                .enumerate()
                .map(|(at, it)| named(path.with(Step::Index(at)), it))
                .collect::<Result<_, _>>()?,
            (None, Some(table)) => table
                .iter()
                .map(|(key, node)| Entry {
                    key: key.clone(),
                    path: path.with(Step::Key(key.clone())),
                    node,
                })
                .collect(),
            (None, None) => {
                return Err(node.origin.problem(
                    path,
                    "expected a table or a list of entries",
                    "give each entry a key under it",
                ));
            }
        };
        entries.retain(|entry| !entry.node.is_unset());
        let mut seen = HashMap::new();
        if let Some((first, again)) = entries
            .iter()
            .find_map(|entry| Some((seen.insert(&entry.key, &entry.path)?, entry)))
        {
            let what = format!("expected a `name` that differs from that of `{first}`");
            return Err(again.node.origin.problem(
                &again.path,
                what,
                "give each entry a `name` of its own",
            ));
        }
        Ok(entries)
    }
}

fn named(path: Path, node: &Node) -> Result<Entry<'_>, Problem> {
    Ok(Entry {
        key: name_of(&path, node)?.unwrap_or_else(|| "@default".into()),
        path,
        node,
    })
}

fn name_of(path: &Path, entry: &Node) -> Result<Option<String>, Problem> {
    let Some(name) = entry.table().and_then(|table| table.get("name")) else {
        return Ok(None);
    };
    match &name.value {
        Value::Flawed(flawed) => {
            let path = path.with(Step::Key("name".into()));
            Err(name.origin.problem(&path, &flawed.what, &flawed.fix))
        }
        _ => Ok(name.written().map(String::from)),
    }
}
