use std::fmt;

use crate::{Descriptor, Selector, Tag};

/// The most rows printed of one path or list. [`Problem::components`] still has them all.
const MOST_ROWS: usize = 200;

/// What sort of mistake a [`Problem`] is.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum ProblemKind {
    /// Nothing provides something that is required.
    Missing,
    /// Several components match where one is wanted.
    Ambiguous,
    /// Two components have the same name.
    Duplicate,
    /// Components, tags or bindings form a loop.
    Cycle,
    /// A longer-lived component would hold a request-scoped one.
    Captive,
    /// A replacement, `arg`, binding, decorator or root applies to nothing.
    Unmatched,
    /// A setting or declaration is malformed or contradicts another.
    Invalid,
}

/// One mistake in a configuration: what is wrong, where, and a likely fix.
#[derive(Clone, PartialEq, Eq)]
pub struct Problem(Box<Parts>);

#[derive(Clone, PartialEq, Eq)]
struct Parts {
    kind: ProblemKind,
    title: String,
    components: Vec<Tag>,
    missing: Option<Selector>,
    is_unset: bool,
    lines: Vec<String>,
    help: Vec<String>,
}

/// A line of a drawing: a component, its scope, where it was declared, and a remark.
pub(crate) struct Row {
    name: Tag,
    cells: [String; 4],
}

impl Row {
    pub(crate) fn of(descriptor: &Descriptor, remark: impl Into<String>) -> Self {
        let name = &descriptor.name;
        let at = descriptor.location;
        let place = format!("{}:{}", at.file(), at.line());
        Self {
            name: name.clone(),
            cells: [
                name.to_string(),
                descriptor.scope.to_string(),
                place,
                remark.into(),
            ],
        }
    }
}

/// How rows are joined.
#[derive(Clone, Copy)]
pub(crate) enum Drawing {
    List,
    Path,
    Loop,
}

impl Problem {
    /// Makes a problem from a one-line statement of what is wrong.
    pub fn new(kind: ProblemKind, title: impl Into<String>) -> Self {
        Self(Box::new(Parts {
            kind,
            title: title.into(),
            components: Vec::new(),
            missing: None,
            is_unset: false,
            lines: Vec::new(),
            help: Vec::new(),
        }))
    }

    /// Adds a component that is involved, with its place of declaration.
    #[must_use]
    pub fn with_component(self, descriptor: &Descriptor) -> Self {
        self.with_rows("", Drawing::List, vec![Row::of(descriptor, "")])
    }

    /// Adds a likely fix.
    #[must_use]
    pub fn with_help(mut self, help: impl Into<String>) -> Self {
        self.0.help.push(help.into());
        self
    }

    /// Adds one that is likelier than the others.
    #[doc(hidden)]
    #[must_use]
    pub fn with_first_help(mut self, help: impl Into<String>) -> Self {
        self.0.help.insert(0, help.into());
        self
    }

    /// Makes the problem that nothing matches `wanted`.
    #[doc(hidden)]
    pub fn lacking(wanted: &Selector, title: String) -> Self {
        let mut problem = Self::new(ProblemKind::Missing, title);
        problem.0.missing = Some(wanted.clone());
        problem
    }

    /// The type and tags that were asked for, if the problem is that nothing provides them.
    pub fn missing(&self) -> Option<&Selector> {
        self.0.missing.as_ref()
    }

    /// Notes that a value of the configuration is absent, as opposed to wrong.
    #[doc(hidden)]
    #[must_use]
    pub fn of_unset_value(mut self) -> Self {
        self.0.is_unset = true;
        self
    }

    /// Whether a value of the configuration is absent, as a secret is in CI.
    #[doc(hidden)]
    pub fn is_of_unset_value(&self) -> bool {
        self.0.is_unset
    }

    /// What sort of mistake it is.
    pub fn kind(&self) -> ProblemKind {
        self.0.kind
    }

    /// The names of the components involved, in the order drawn.
    pub fn components(&self) -> &[Tag] {
        &self.0.components
    }

    pub(crate) fn with_rows(mut self, heading: &str, drawing: Drawing, rows: Vec<Row>) -> Self {
        if rows.is_empty() {
            return self;
        }
        self.0
            .components
            .extend(rows.iter().map(|row| row.name.clone()));
        let cut = MOST_ROWS / 2..rows.len().saturating_sub(MOST_ROWS / 2);
        let more = [
            format!("… {} more", cut.len()),
            String::new(),
            String::new(),
            String::new(),
        ];
        let shown = rows
            .iter()
            .enumerate()
            .filter_map(|(at, row)| match cut.contains(&at) {
                false => Some(&row.cells),
                true => (at == cut.start).then_some(&more),
            });
        let [a, b, c] = [0, 1, 2].map(|column| {
            shown
                .clone()
                .map(|cells| cells[column].chars().count())
                .max()
                .unwrap_or(0)
        });
        let lines = &mut self.0.lines;
        lines.push(String::new());
        if !heading.is_empty() {
            lines.push(format!("  {heading}"));
        }
        for (index, [name, scope, place, remark]) in shown.enumerate() {
            let joint = match (drawing, index) {
                (Drawing::List, _) | (Drawing::Path, 0) => "   ",
                (Drawing::Path, _) => " → ",
                (Drawing::Loop, 0) => "┌▶ ",
                (Drawing::Loop, _) => "│  ",
            };
            lines.push(
                format!("  {joint}{name:a$}  {scope:b$}  {place:c$}  {remark}")
                    .trim_ascii_end()
                    .to_owned(),
            );
        }
        if let Drawing::Loop = drawing {
            lines.push("  └──┘".into());
        }
        self
    }
}

impl fmt::Display for Problem {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Parts {
            title, lines, help, ..
        } = &*self.0;
        f.write_str(title)?;
        for line in lines {
            write!(f, "\n{line}")?;
        }
        if !help.is_empty() {
            f.write_str("\n")?;
        }
        for help in help {
            write!(f, "\n  help: {help}")?;
        }
        Ok(())
    }
}

impl fmt::Debug for Problem {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        fmt::Display::fmt(self, f)
    }
}

impl std::error::Error for Problem {}
