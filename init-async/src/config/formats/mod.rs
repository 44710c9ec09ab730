//! From text to a tree, for each notation.

mod json;
mod toml;
mod yaml;

use std::{fmt, path::Path as FilePath, sync::Arc};

use super::{
    path::{Path, Step},
    tree::{MOST_LEVELS, Node, Origin, Table, Value},
};
use crate::{Problem, ProblemKind, Tag, text_file::Position};

/// The notation of a configuration text.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum Syntax {
    /// TOML.
    Toml,
    /// JSON, with comments and trailing commas.
    Json,
    /// YAML 1.2, with merge keys.
    Yaml,
}

impl Syntax {
    pub(super) fn of(file: &FilePath) -> Option<Self> {
        match &*file.extension()?.to_str()?.to_lowercase() {
            "toml" => Some(Self::Toml),
            "json" => Some(Self::Json),
            "yaml" | "yml" => Some(Self::Yaml),
            _ => None,
        }
    }

    /// The keys at the top of `text`, whose lines end in `\n`.
    pub(super) fn parse(self, source: Origin, text: &str) -> Result<Table, Problem> {
        let mut cursor = Cursor::new(source, text, self);
        if let Some(at) = text.find('\0') {
            return Err(cursor.malformed_at(at, "it has a NUL character"));
        }
        let root = match self {
            Self::Toml => toml::parse(&mut cursor),
            Self::Json => json::parse(&mut cursor),
            Self::Yaml => yaml::parse(&mut cursor),
        }?;
        match root.value {
            Value::Table(table) => Ok(Arc::unwrap_or_clone(table)),
            Value::Blank | Value::Null if self == Self::Yaml => Ok(Table::new()),
            _ => Err(root.origin.problem(
                &cursor.path,
                "expected a table of keys at the top",
                "put this under a key",
            )),
        }
    }
}

/// The entries of a variable, if its text is a JSON list.
pub(super) fn list_in(text: &str, origin: &Origin) -> Option<Arc<Vec<Node>>> {
    let cursor = text
        .trim_start()
        .starts_with('[')
        .then(|| Cursor::new(origin.clone(), text, Syntax::Json));
    let parsed = json::parse(&mut Cursor {
        has_lines: false,
        ..cursor?
    });
    if let Value::List(list) = parsed.ok()?.value {
        Some(list)
    } else {
        None
    }
}

/// A text, and the key in it that is being read.
struct Cursor<'a> {
    source: Origin,
    text: &'a str,
    syntax: Syntax,
    line_ends: Vec<usize>,
    /// Whether its lines are those of the source. A variable's are not.
    has_lines: bool,
    path: Path,
}

impl<'a> Cursor<'a> {
    fn new(source: Origin, text: &'a str, syntax: Syntax) -> Self {
        let line_ends = text.match_indices('\n').map(|(at, _)| at).collect();
        Self {
            source,
            text,
            syntax,
            line_ends,
            has_lines: true,
            path: Path::default(),
        }
    }

    fn origin(&self, offset: usize) -> Origin {
        if self.has_lines {
            self.source
                .at(self.line_ends.partition_point(|&end| end < offset) + 1)
        } else {
            self.source.clone()
        }
    }

    /// The line of a text that has its own.
    fn line(&self, origin: &Origin) -> &'a str {
        let end_of = |line: usize| self.line_ends.get(line.checked_sub(1)?).copied();
        let line = origin.line.unwrap_or(1);
        &self.text
            [end_of(line.saturating_sub(1)).unwrap_or(0)..end_of(line).unwrap_or(self.text.len())]
    }

    /// Reads what is one step further down.
    fn under<T>(
        &mut self,
        step: Step,
        origin: &Origin,
        read: impl FnOnce(&mut Self) -> Result<T, Problem>,
    ) -> Result<T, Problem> {
        if self.path.0.len() >= MOST_LEVELS {
            return Err(origin.too_deep());
        }
        self.path.0.push(step);
        let read = read(self);
        self.path.0.pop();
        read
    }

    /// Adds an entry, as set where its key is.
    fn insert(&self, table: &mut Table, key: String, node: Node) -> Result<(), Problem> {
        let Some(first) = table.get(&key) else {
            table.insert(key, node);
            return Ok(());
        };
        let path = self.path.with(Step::Key(key));
        let what = format!("it is also set in {}", first.origin);
        Err(node
            .origin
            .problem(&path, what, "keep one of the two, or join them"))
    }

    fn out_of_range(&self, origin: &Origin) -> Problem {
        origin.problem(
            &self.path,
            "the number is too large",
            "if it is text, put it in quotes",
        )
    }

    fn malformed_at(&self, offset: usize, what: impl fmt::Display) -> Problem {
        self.malformed(
            &Position::after(&self.text[..self.text.floor_char_boundary(offset)]),
            what,
        )
    }

    /// `what` must not quote the text.
    fn malformed(&self, at: &Position, what: impl fmt::Display) -> Problem {
        let syntax = format!("{:?}", self.syntax).to_uppercase();
        let what = Tag::from(what.to_string());
        let key = if self.path.0.is_empty() {
            String::new()
        } else {
            format!(", in `{}`", self.path)
        };
        // The parser may notice such a space only on the next line.
        let has_no_break_space =
            |line: &usize| self.line(&self.source.at(*line)).contains('\u{a0}');
        let lines = [at.0, at.0.saturating_sub(1)];
        let fix = match lines.into_iter().filter(|line| (1..=self.line_ends.len() + 1).contains(line)).find(has_no_break_space) {
            Some(line) => format!("line {line} has a no-break space; outside quotes, put an ordinary one in its place"),
            None => "check the quotes, brackets and indentation up to there; text with special characters needs quotes".into(),
        };
        let title = format!(
            "{}:{at}: this is not valid {syntax}{key}: {what}",
            self.source
        );
        Problem::new(ProblemKind::Invalid, title).with_help(fix)
    }
}

fn integer(digits: &str, radix: u32) -> Option<Value> {
    let huge = || u128::from_str_radix(digits, radix).map(Value::Huge);
    i128::from_str_radix(digits, radix)
        .map(Value::Integer)
        .or_else(|_| huge())
        .ok()
}

/// `None` if it is too large.
fn finite(digits: &str) -> Option<Value> {
    digits
        .parse()
        .ok()
        .filter(|number: &f64| number.is_finite())
        .map(Value::Float)
}
