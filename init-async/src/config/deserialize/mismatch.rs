//! Values that do not fit their types. A message says where and what was expected, and never what is there.

use std::fmt;

use init_core::nearest;
use rustc_hash::FxHashSet;
use serde::de::{self, Expected, Unexpected};

use super::Notation;
use crate::{
    Problem, Tag,
    config::{
        file_content::UNREADABLE,
        path::{Path, Step, folded},
        tree::{Node, Origin, Value},
    },
    text_file::digest,
};

pub(super) const WRITE_A_LIST: &str =
    "write a list: `[\"a\", \"b\"]`; variables can also be numbered: `__0`, `__1`";

#[derive(thiserror::Error)]
#[error("{}", .0.what)]
pub(in crate::config) struct Mismatch(Box<Details>);

struct Details {
    what: String,
    /// `None` if `what` has it.
    fix: Option<String>,
    /// A type wrote the message itself, so it may quote the value.
    is_custom: bool,
    missing_field: Option<&'static str>,
    /// Set by the innermost node that it comes from.
    place: Option<(Path, Origin)>,
    /// What to excuse before trying again, if that may help.
    excuse: Option<Excuse>,
}

/// Leave to read nodes in a looser way.
#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub(super) enum Excuse {
    /// As absent, where it is `null` or an empty variable. It names all nodes of one place in the type.
    Absent(u64),
    /// For the node at this address: with no `null` under it, since serde reads it whole before it knows its type.
    Sparse(usize),
    /// The same, with variables taken for the numbers and booleans that they spell.
    Typed(usize),
    /// As the text that was written, where it is a number or a boolean. It names all nodes of one place in the type.
    Written(u64),
    /// As the struct that it stands for, where it is the text with this digest and serde does not say its type.
    Notation(Notation, u64),
}

impl Mismatch {
    pub(super) fn new(what: impl Into<String>, fix: impl Into<String>) -> Self {
        let what = what.into();
        let fix = Some(fix.into());
        Self(Box::new(Details {
            what,
            fix,
            is_custom: false,
            missing_field: None,
            place: None,
            excuse: None,
        }))
    }

    /// Says where it is, unless a node further down has.
    pub(super) fn at(mut self, node: &Node, path: impl FnOnce() -> Path) -> Self {
        let details = &mut *self.0;
        if details.place.is_none() {
            if details.is_custom {
                details.what = redact(&details.what, node);
            }
            let path = details
                .missing_field
                .into_iter()
                .fold(path(), |path, field| path.with(Step::Key(field.into())));
            let near = details
                .missing_field
                .zip(node.table())
                .and_then(|(field, table)| {
                    near(
                        field,
                        &table
                            .iter()
                            .filter(|(_, it)| !it.is_unset())
                            .map(|(key, _)| &**key)
                            .collect::<Vec<_>>(),
                    )
                });
            near.into_iter().for_each(|near| {
                details.fix = Some(format!(
                    "set it; there is {near:?}, which may be meant for it"
                ))
            });
            details.place = Some((path, node.origin.clone()));
        }
        self
    }

    pub(super) fn is_placed(&self) -> bool {
        self.0.place.is_some()
    }

    pub(super) fn or_excuse(mut self, excuse: Option<Excuse>) -> Self {
        self.0.excuse = self.0.excuse.or(excuse);
        self
    }

    pub(super) fn excuse(&self) -> Option<Excuse> {
        self.0.excuse
    }

    pub(in crate::config) fn into_problem(self) -> Problem {
        let is_unset = self.0.missing_field.is_some() || self.0.what.contains(UNREADABLE);
        let Details {
            what, fix, place, ..
        } = *self.0;
        let (path, origin) =
            place.unwrap_or_else(|| (Path::default(), Origin::of("the configuration")));
        let mut problem = origin.plain_problem(&path, Tag::from(what));
        if is_unset {
            problem = problem.of_unset_value();
        }
        fix.into_iter().fold(problem, Problem::with_help)
    }
}

impl fmt::Debug for Mismatch {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        fmt::Display::fmt(self, f)
    }
}

/// Takes the values under `node` out of a message, whole or word by word, in any case.
fn redact(message: &str, node: &Node) -> String {
    let mut secrets = Vec::new();
    let mut stack = vec![node];
    while let Some(node) = stack.pop() {
        match &node.value {
            Value::Table(table) => stack.extend(table.values()),
            Value::List(list) => stack.extend(list.iter()),
            value => secrets.extend(
                value
                    .spelled()
                    .into_iter()
                    .chain(node.written().map(String::from))
                    .flat_map(|it| [it.escape_debug().to_string(), it]),
            ),
        }
    }
    secrets.sort_by_key(|secret| std::cmp::Reverse(secret.len()));
    // A very short value is taken out only as a word, or little of the message would be left.
    let whole = secrets
        .iter()
        .filter(|secret| secret.len() >= 4 || secret.contains(|c: char| !c.is_alphanumeric()));
    let message = whole
        .filter(|it| !it.trim().is_empty())
        .fold(message.to_owned(), |message, it| message.replace(it, "…"));
    let is_gap = |c: char| !c.is_alphanumeric();
    let words: FxHashSet<_> = secrets
        .iter()
        .flat_map(|secret| secret.split(is_gap))
        .map(str::to_lowercase)
        .collect();
    let hide = |part: &str| match part.trim_end_matches(is_gap) {
        word if !word.is_empty() && words.contains(&word.to_lowercase()) => {
            format!("…{}", &part[word.len()..])
        }
        _ => part.into(),
    };
    message.split_inclusive(is_gap).map(hide).collect()
}

fn near<'a>(name: &str, names: &[&'a str]) -> Option<&'a str> {
    let alike = names
        .iter()
        .copied()
        .find(|other| *other != name && folded(other) == folded(name));
    alike.or_else(|| nearest(name, names.iter().copied()))
}

fn one_of(names: &[&str]) -> String {
    format!("`{}`", names.join("`, `"))
}

/// What to say of a key that is none of these fields.
pub(super) fn unknown_key(key: &str, fields: &[&str]) -> String {
    match near(key, fields) {
        Some(near) => format!("unknown key; did you mean `{near}`?"),
        None => format!("unknown key; expected one of {}", one_of(fields)),
    }
}

impl de::Error for Mismatch {
    fn custom<T: fmt::Display>(message: T) -> Self {
        let message = message.to_string();
        if message.starts_with(UNREADABLE) {
            return Self::new(
                message,
                "check the path, the working directory and the permissions",
            );
        }
        let mut mismatch = Self::new(message, "mend the value");
        mismatch.0.is_custom = true;
        mismatch
    }

    fn invalid_type(found: Unexpected<'_>, expected: &dyn Expected) -> Self {
        let expected = expected.to_string();
        if let Some(notation) = Notation::of_expected(&expected) {
            let excuse = match found {
                Unexpected::Str(text) => Some(Excuse::Notation(notation, digest(text))),
                _ => None,
            };
            return notation.mismatch().or_excuse(excuse);
        }
        let is_number = expected
            .strip_prefix(['u', 'i', 'f'])
            .is_some_and(|bits| bits == "size" || bits.parse::<u8>().is_ok());
        let fix = match found {
            Unexpected::Bytes(_) => "save it as UTF-8, or read it as a `Vec<u8>`",
            _ if expected == "a boolean" => "write `true` or `false`",
            _ if is_number && expected.starts_with('f') => "write a number, with no unit",
            _ if is_number => "write a whole number, with no unit",
            _ if expected == "a sequence" => WRITE_A_LIST,
            Unexpected::Unit => "set it",
            Unexpected::Seq | Unexpected::Map if expected.contains("string") => {
                "put text that begins with a bracket in quotes"
            }
            Unexpected::Str(_) | Unexpected::Seq | Unexpected::Map => {
                "give it the form that is expected"
            }
            _ if expected.starts_with("struct") || expected == "a map" => "give it a table of keys",
            _ => "if this is text, put it in quotes",
        };
        let found = match found {
            Unexpected::Bool(_) => "a boolean",
            Unexpected::Signed(_) | Unexpected::Unsigned(_) => "an integer",
            Unexpected::Float(_) => "a decimal number",
            Unexpected::Str(_) | Unexpected::Char(_) => "text that does not spell one",
            Unexpected::Bytes(_) => "a file that is not text",
            Unexpected::Seq => "a list",
            Unexpected::Map => "a table",
            Unexpected::Unit => "nothing",
            _ => "something else",
        };
        Self::new(format!("expected {expected}, found {found}"), fix)
    }

    fn invalid_value(_: Unexpected<'_>, expected: &dyn Expected) -> Self {
        Self::new(
            format!("expected {expected}, found a value that does not fit"),
            "use one that this type can hold",
        )
    }

    fn invalid_length(length: usize, expected: &dyn Expected) -> Self {
        Self::new(
            format!("expected {expected}, found {length} entries"),
            "add or remove entries",
        )
    }

    fn unknown_variant(_: &str, expected: &'static [&'static str]) -> Self {
        Self::new(
            format!("expected one of {}", one_of(expected)),
            "write one of those, in the same case",
        )
    }

    fn unknown_field(field: &str, expected: &'static [&'static str]) -> Self {
        let mut mismatch = Self::new(unknown_key(field, expected), "");
        mismatch.0.fix = None;
        mismatch
    }

    fn missing_field(field: &'static str) -> Self {
        let mut mismatch = Self::new(
            "expected a value, but it is not set",
            "set it there, or in a later source",
        );
        mismatch.0.missing_field = Some(field);
        mismatch
    }

    fn duplicate_field(field: &'static str) -> Self {
        Self::new(
            format!("`{field}` is set under two spellings"),
            "keep one of the two",
        )
    }
}
