//! Types bound to a path of the configuration.

use std::{any::type_name, panic::Location};

use config::{Value, ValueKind};
use serde::de::DeserializeOwned;

use super::{mismatch::join, tree::Config};
use crate::{Builder, Component, Instances, Problem, ProblemKind, Scope};

#[derive(Clone, Copy, PartialEq)]
enum Count {
    One,
    Optional,
    Each,
}

/// Config beans (feature `config`). Each is an eager singleton, tagged with its path.
impl Builder {
    /// Provides the `T` at `path`, which must be there. It goes by its `name` field, or by `@default`.
    #[track_caller]
    pub fn config_bean<T: DeserializeOwned + Send + Sync + 'static>(self, path: impl Into<String>) -> Self {
        bind::<T>(self, path.into(), Count::One)
    }

    /// Like [`config_bean`](Self::config_bean), but provides nothing if `path` is not set.
    #[track_caller]
    pub fn optional_config_bean<T: DeserializeOwned + Send + Sync + 'static>(self, path: impl Into<String>) -> Self {
        bind::<T>(self, path.into(), Count::Optional)
    }

    /// Provides a `T` for each entry of the table or list at `path`, and none if that is not set.
    ///
    /// A table's entries go by their keys, and are registered in the order of those. A list's go by
    /// their `name` fields, or by `@default`.
    #[track_caller]
    pub fn config_beans<T: DeserializeOwned + Send + Sync + 'static>(self, path: impl Into<String>) -> Self {
        bind::<T>(self, path.into(), Count::Each)
    }
}

struct Entry<'a> {
    key: String,
    path: String,
    value: &'a Value,
}

#[track_caller]
fn bind<T: DeserializeOwned + Send + Sync + 'static>(builder: Builder, path: String, count: Count) -> Builder {
    let location = Location::caller();
    builder.defer(move |mut builder| {
        let Some(config) = builder.registered_value::<Config>() else {
            let problem =
                Problem::new(ProblemKind::Missing, format!("there is no configuration to read `{path}` from"));
            return stand_in::<T>(builder.report(problem.with_help("add `.config(Sources::new().file(..))`")));
        };
        let entries = match entries::<T>(&config, &path, count) {
            _ if config.root.is_none() => return stand_in::<T>(builder),
            Ok(entries) => entries,
            Err(problem) => return stand_in::<T>(builder.report(problem)),
        };
        let mut failed = false;
        for entry in entries {
            builder = match config.read::<T>(&entry.path, entry.value) {
                Ok(bean) => {
                    let place = if count == Count::Each { join(&path, &entry.key) } else { path.clone() };
                    let bean = Component::value(bean).name(format!("{}[{place}]", type_name::<T>())).tag(path.clone());
                    builder.register(
                        bean.map_descriptor(|it| {
                            it.with_key(entry.key).with_scope(Scope::Eager).with_location(location)
                        }),
                    )
                }
                Err(problem) => {
                    failed = true;
                    builder.report(problem)
                }
            };
        }
        if failed { stand_in::<T>(builder) } else { builder }
    })
}

/// `build()` is going to fail. A factory matches any tag, so this keeps it from also listing every
/// user of the bean as missing it.
fn stand_in<T: Send + Sync + 'static>(builder: Builder) -> Builder {
    builder.register(Component::singleton(|| async { Instances::<T>::new() }))
}

fn entries<'a, T>(config: &'a Config, path: &str, count: Count) -> Result<Vec<Entry<'a>>, Problem> {
    let named = |path: String, value: &'a Value| {
        let name = if let ValueKind::Table(table) = &value.kind { table.get("name") } else { None };
        let name = name.filter(|name| !matches!(name.kind, ValueKind::Table(_) | ValueKind::Array(_) | ValueKind::Nil));
        Entry { key: name.map_or("@default".into(), |name| name.kind.to_string()), path, value }
    };
    let Some(value) = config.find(path) else {
        if count == Count::One {
            return Err(config.absent::<T>(path));
        }
        // No error, since both keys may be meant.
        if let Some(near) = config.near_miss(path) {
            tracing::warn!("{path:?} is not set, so it gives no `{}`: {near}", type_name::<T>());
        }
        return Ok(Vec::new());
    };
    match &value.kind {
        _ if count != Count::Each => Ok(vec![named(path.into(), value)]),
        ValueKind::Table(table) => {
            let mut entries: Vec<_> =
                table.iter().map(|(key, value)| Entry { key: key.clone(), path: join(path, key), value }).collect();
            entries.sort_by(|a, b| a.key.cmp(&b.key));
            Ok(entries)
        }
        ValueKind::Array(list) => {
            let entries: Vec<_> =
                list.iter().enumerate().map(|(at, value)| named(format!("{path}[{at}]"), value)).collect();
            let mut seen = std::collections::HashMap::new();
            match entries.iter().find_map(|entry| Some((seen.insert(&entry.key, &entry.path)?, entry))) {
                Some((first, again)) => Err(config.bad(
                    &again.path,
                    again.value.origin(),
                    &format!("expected a `name` that differs from that of `{first}`"),
                )),
                None => Ok(entries),
            }
        }
        _ => Err(config.bad(path, value.origin(), "expected a table or a list of entries")),
    }
}
