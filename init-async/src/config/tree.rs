use config::{Value, ValueKind};
use init_core::nearest;
use serde::de::DeserializeOwned;

use super::{
    deserialize::Reader,
    environment,
    mismatch::{Mismatch, join},
};
use crate::{Problem, ProblemKind, Tag};

/// The merged configuration. It has no `Debug`, since it may hold secrets.
pub(super) struct Config {
    /// `None` if a source failed to load. That has been reported, and follow-on errors would mislead.
    pub(super) root: Option<Value>,
    pub(super) sources: Vec<String>,
}

fn child<'a>(value: &'a Value, step: &str) -> Option<&'a Value> {
    match &value.kind {
        ValueKind::Table(table) => {
            table.get(step).or_else(|| table.get(&step.to_lowercase()).filter(|it| environment::is_origin_of(it)))
        }
        ValueKind::Array(list) => list.get(step.strip_suffix(']')?.parse::<usize>().ok()?),
        _ => None,
    }
}

fn steps(path: &str) -> impl Iterator<Item = &str> {
    path.split(['.', '[']).filter(|step| !step.is_empty())
}

impl Config {
    pub(super) fn find(&self, path: &str) -> Option<&Value> {
        steps(path).try_fold(self.root.as_ref()?, child).filter(|value| !matches!(value.kind, ValueKind::Nil))
    }

    /// Reads what is at `path`. Where nothing is, only a type such as `Option` can be read.
    pub(super) fn get<T: DeserializeOwned>(&self, path: &str) -> Result<T, Problem> {
        match self.find(path) {
            Some(value) => self.read(path, value),
            None => Reader::read(&Value::default()).map_err(|_| self.absent::<T>(path)),
        }
    }

    pub(super) fn read<T: DeserializeOwned>(&self, path: &str, value: &Value) -> Result<T, Problem> {
        Reader::read(value)
            .map_err(|Mismatch { key, origin, message }| self.bad(&join(path, &key), origin.as_deref(), &message))
    }

    pub(super) fn bad(&self, path: &str, origin: Option<&str>, message: &str) -> Problem {
        let origin = origin.map_or_else(|| self.all_sources(), String::from);
        let title = Tag::from(format!("`{path}` in {origin}: {message}"));
        Problem::new(ProblemKind::Invalid, format!("bad configuration at {title}"))
    }

    pub(super) fn absent<T>(&self, path: &str) -> Problem {
        let title =
            format!("`{path}` is not set in {}; expected a `{}`", self.all_sources(), std::any::type_name::<T>());
        self.near_miss(path).into_iter().fold(Problem::new(ProblemKind::Invalid, title), Problem::with_help)
    }

    /// For a path that is not set, the key that is most like the step where it ends.
    pub(super) fn near_miss(&self, path: &str) -> Option<String> {
        let mut here = self.root.as_ref()?;
        for step in steps(path) {
            match (&here.kind, child(here, step)) {
                (ValueKind::Table(table), None) => {
                    let near = nearest(step, table.keys().map(String::as_str))?;
                    return Some(format!("there is {near:?}, but no {step:?}"));
                }
                (_, next) => here = next?,
            }
        }
        None
    }

    fn all_sources(&self) -> String {
        if self.sources.is_empty() {
            "the configuration, which has no source".into()
        } else {
            self.sources.join(" or ")
        }
    }
}
