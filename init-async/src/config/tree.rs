//! What every source is read into, and how one is laid over another.
//!
//! Nothing here has `Debug`, since it may hold secrets.

use std::{
    collections::BTreeMap,
    fmt,
    hash::{Hash, Hasher},
    sync::Arc,
};

use rustc_hash::FxHashMap;

use super::path::{Path, Step, folded};
use crate::{Problem, ProblemKind};

/// No source may nest deeper, so code that walks a tree can recurse.
pub(super) const MOST_LEVELS: usize = 128;

pub(super) type Table = BTreeMap<String, Node>;

/// Clones share what is under them, which keeps YAML's aliases cheap.
#[derive(Clone)]
pub(super) struct Node {
    pub(super) value: Value,
    pub(super) origin: Origin,
    /// Whether its key comes from a variable's name, and so stands for any that [folds](folded) alike.
    pub(super) is_loose: bool,
    /// How a file spelled it, if it is a number or a boolean. See [`Node::written`].
    pub(super) literal: Option<Arc<str>>,
}

#[derive(Clone)]
pub(super) enum Value {
    /// A YAML key with nothing after it.
    Blank,
    Null,
    Bool(bool),
    Integer(i128),
    /// An integer too large for the other.
    Huge(u128),
    Float(f64),
    Text(Arc<str>),
    Variable(Arc<Variable>),
    /// A folder's file that is no text.
    Bytes(Arc<[u8]>),
    List(Arc<Vec<Node>>),
    Table(Arc<Table>),
    /// What a variable or a folder's file could not set. It is an error only if it is read.
    Flawed(Arc<Flawed>),
}

/// Covers what a node holds, and not where that was set.
impl Hash for Node {
    fn hash<H: Hasher>(&self, hasher: &mut H) {
        std::mem::discriminant(&self.value).hash(hasher);
        match &self.value {
            Value::Blank | Value::Null => {}
            Value::Flawed(flawed) => flawed.what.hash(hasher),
            Value::Bool(_)
            | Value::Integer(_)
            | Value::Huge(_)
            | Value::Float(_)
            | Value::Text(_) => self.written().hash(hasher),
            Value::Variable(variable) => (&variable.text, &variable.file).hash(hasher),
            Value::Bytes(bytes) => bytes.hash(hasher),
            Value::List(list) => list.hash(hasher),
            Value::Table(table) => table.hash(hasher),
        }
    }
}

impl Value {
    /// Whether it is a number or a boolean.
    pub(super) fn is_typed(&self) -> bool {
        matches!(
            self,
            Self::Bool(_) | Self::Integer(_) | Self::Huge(_) | Self::Float(_)
        )
    }

    /// A text or a number, written out.
    pub(super) fn spelled(&self) -> Option<String> {
        match self {
            Self::Integer(number) => Some(number.to_string()),
            Self::Huge(number) => Some(number.to_string()),
            Self::Float(number) => Some(number.to_string()),
            Self::Text(text) => Some(text.to_string()),
            Self::Variable(variable) => Some(variable.text.clone()),
            _ => None,
        }
    }
}

/// The text of a variable, whose type is up to whoever reads it.
pub(super) struct Variable {
    pub(super) text: String,
    /// The exact bytes, if it comes from a folder's file.
    pub(super) file: Option<Arc<[u8]>>,
    /// What it overrode was a number or a boolean.
    pub(super) was_typed: bool,
    /// It has no prefix, so it may well be meant for another program.
    pub(super) is_plain: bool,
    /// The entries, if the text is a JSON list.
    pub(super) list: Option<Arc<Vec<Node>>>,
}

/// Why a key has no value.
pub(super) struct Flawed {
    pub(super) what: String,
    pub(super) fix: String,
    /// It comes from a variable with no prefix, which may well be meant for another program.
    pub(super) is_plain: bool,
}

/// Where something was set.
#[derive(Clone)]
pub(super) struct Origin {
    pub(super) source: Arc<str>,
    pub(super) line: Option<usize>,
    /// The place of the source among all of them. A later one has a higher rank.
    pub(super) rank: usize,
}

impl Origin {
    pub(super) fn of(source: impl Into<Arc<str>>) -> Self {
        Self {
            source: source.into(),
            line: None,
            rank: 0,
        }
    }

    pub(super) fn ranked(self, rank: usize) -> Self {
        Self { rank, ..self }
    }

    pub(super) fn at(&self, line: usize) -> Self {
        Self {
            line: Some(line),
            ..self.clone()
        }
    }

    /// What is wrong with the key at `path`, which was set here, and what to do about it.
    pub(super) fn problem(
        &self,
        path: &Path,
        what: impl fmt::Display,
        fix: impl Into<String>,
    ) -> Problem {
        self.plain_problem(path, what).with_help(fix)
    }

    /// For a `what` that has its fix in it.
    pub(super) fn plain_problem(&self, path: &Path, what: impl fmt::Display) -> Problem {
        let key = if path.0.is_empty() {
            String::new()
        } else {
            format!(" at `{path}`")
        };
        Problem::new(
            ProblemKind::Invalid,
            format!("bad configuration{key} in {self}: {what}"),
        )
    }

    pub(super) fn too_deep(&self) -> Problem {
        self.problem(
            &Path::default(),
            format_args!("it nests deeper than the limit of {MOST_LEVELS} levels"),
            "flatten it",
        )
    }
}

impl fmt::Display for Origin {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.source)?;
        self.line.map_or(Ok(()), |line| write!(f, ":{line}"))
    }
}

impl Node {
    pub(super) fn new(value: Value, origin: Origin) -> Self {
        Self {
            value,
            origin,
            is_loose: false,
            literal: None,
        }
    }

    /// Notes how a file spelled it.
    pub(super) fn written_as(self, text: &str) -> Self {
        let literal = self.value.is_typed().then(|| text.into());
        Self { literal, ..self }
    }

    /// A text, or a number or a boolean as it was written: `1.10`, and not `1.1`.
    pub(super) fn written(&self) -> Option<&str> {
        match &self.value {
            Value::Text(text) => Some(text),
            Value::Variable(variable) => Some(&variable.text),
            value => self.literal.as_deref().filter(|_| value.is_typed()),
        }
    }

    pub(super) fn is_unset(&self) -> bool {
        matches!(self.value, Value::Blank | Value::Null)
    }

    /// Whether it has a flaw that only a whole new value mends. Setting a part would hide that the rest is lost.
    pub(super) fn stays_flawed(&self) -> bool {
        matches!(&self.value, Value::Flawed(flawed) if !flawed.is_plain)
    }

    /// The exact bytes of the folder's file that it comes from.
    pub(super) fn file(&self) -> Option<&[u8]> {
        match &self.value {
            Value::Bytes(bytes) => Some(bytes),
            Value::Variable(variable) => variable.file.as_deref(),
            _ => None,
        }
    }

    /// Whether it holds nothing but files that are no text.
    pub(super) fn is_binary(&self) -> bool {
        match &self.value {
            Value::Table(table) => !table.is_empty() && table.values().all(Self::is_binary),
            value => matches!(value, Value::Bytes(_)),
        }
    }

    pub(super) fn table(&self) -> Option<&Table> {
        if let Value::Table(table) = &self.value {
            Some(table)
        } else {
            None
        }
    }

    /// Makes it an empty table from `origin`, unless it is a table.
    pub(super) fn make_table(&mut self, origin: &Origin) -> &mut Table {
        if self.table().is_none() {
            (self.value, self.origin) = (Value::Table(Arc::default()), origin.clone());
        }
        let Value::Table(table) = &mut self.value else {
            unreachable!("it was just made one")
        };
        Arc::make_mut(table)
    }

    /// Makes it a list of its [items](Self::items), if any.
    pub(super) fn make_list(&mut self, origin: &Origin) -> &mut Vec<Node> {
        if !matches!(self.value, Value::List(_)) {
            let items = self.items().into_iter().flatten().cloned().collect();
            (self.value, self.origin) = (Value::List(Arc::new(items)), origin.clone());
        }
        let Value::List(list) = &mut self.value else {
            unreachable!("it was just made one")
        };
        Arc::make_mut(list)
    }

    /// The entries of a list, of a variable that spells one, or of variables that are numbered from 0.
    pub(super) fn items(&self) -> Option<Vec<&Node>> {
        match &self.value {
            Value::List(list) => Some(list.iter().collect()),
            Value::Variable(variable) => variable.list.as_ref().map(|list| list.iter().collect()),
            Value::Table(table) if !table.is_empty() => (0..table.len())
                .map(|at| table.get(&at.to_string()).filter(|it| it.is_loose))
                .collect(),
            _ => None,
        }
    }

    pub(super) fn child(&self, step: &Step) -> Option<&Node> {
        match (step, &self.value) {
            (Step::Key(key), Value::Table(table)) => table.get(spelling(table, key)?),
            (_, Value::Flawed(_)) => Some(self),
            (Step::Key(_), _) => None,
            (Step::Index(at), Value::List(list)) => list.get(*at),
            (Step::Index(at), _) => self.items()?.get(*at).copied(),
        }
    }

    /// Lays `later` over it. Tables merge key by key, an empty section changes nothing, and all else is replaced.
    pub(super) fn merge(&mut self, later: Node) {
        if self.stays_flawed() && later.table().is_some() {
            return;
        }
        match (&mut self.value, later.value) {
            (Value::Table(table), Value::Table(later)) => {
                merge_tables(Arc::make_mut(table), Arc::unwrap_or_clone(later))
            }
            (Value::Table(_) | Value::List(_), Value::Blank) => {}
            (_, value) => *self = Self { value, ..later },
        }
    }
}

/// `key` as `table` has it.
pub(super) fn spelling<'a>(table: &'a Table, key: &str) -> Option<&'a String> {
    let loosely = || {
        let key = folded(key);
        table
            .iter()
            .find(|(name, node)| node.is_loose && folded(name) == key)
    };
    table
        .get_key_value(key)
        .or_else(loosely)
        .map(|(name, _)| name)
}

fn merge_tables(table: &mut Table, later: Table) {
    let loose = table.iter().filter(|(_, node)| node.is_loose);
    let mut loose: FxHashMap<_, _> = loose.map(|(key, _)| (folded(key), key.clone())).collect();
    for (key, node) in later {
        // A key that a variable added gets its true spelling from the first file that has it.
        let earlier = table.remove(&key).or_else(|| {
            let key = loose
                .remove(&folded(&key))
                .filter(|key| table.get(key).is_some_and(|it| it.is_loose))?;
            table.remove(&key)
        });
        let merged = match earlier {
            Some(mut earlier) => {
                earlier.merge(node);
                Node {
                    is_loose: false,
                    ..earlier
                }
            }
            None => node,
        };
        table.insert(key, merged);
    }
}
