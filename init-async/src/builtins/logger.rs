use std::fmt::{self, Write};

/// How serious a [`LogEntry`] is. The more serious sorts first.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
#[non_exhaustive]
pub enum Level {
    /// Something failed.
    Error,
    /// Something may need attention.
    Warning,
    /// Something happened.
    Info,
}

/// Something to log. It displays as one line, with control characters escaped.
///
/// ```
/// # use init_async::builtins::LogEntry;
/// let entry = LogEntry::new("billing", "charged").field("cents", 250);
/// assert_eq!(entry.to_string(), r#"charged cents="250""#);
/// assert_eq!(entry.format("[{source}] {message} {cents}¢").to_string(), "[billing] charged 250¢");
/// ```
#[derive(Clone, Debug, PartialEq, Eq)]
#[must_use]
#[non_exhaustive]
pub struct LogEntry {
    /// Who logs it.
    pub source: String,
    /// What happened.
    pub message: String,
    /// Named details.
    pub fields: Vec<(String, String)>,
    /// How to lay it out.
    pub format: Option<String>,
}

impl LogEntry {
    /// An entry with no fields.
    pub fn new(source: impl Into<String>, message: impl Into<String>) -> Self {
        Self {
            source: source.into(),
            message: message.into(),
            fields: Vec::new(),
            format: None,
        }
    }

    /// Adds a field.
    pub fn field(mut self, name: impl Into<String>, value: impl fmt::Display) -> Self {
        self.fields.push((name.into(), value.to_string()));
        self
    }

    /// Sets a layout, in which `{source}`, `{message}` and each `{field}` are filled in. Other braces
    /// stay, and fields that it does not name follow it.
    pub fn format(self, format: impl Into<String>) -> Self {
        Self {
            format: Some(format.into()),
            ..self
        }
    }

    fn value(&self, name: &str) -> Option<&str> {
        let field = self
            .fields
            .iter()
            .find(|(field, _)| field == name)
            .map(|(_, value)| value.as_str());
        field
            .or((name == "source").then_some(&self.source))
            .or((name == "message").then_some(&self.message))
    }
}

fn escaped(f: &mut fmt::Formatter<'_>, text: &str) -> fmt::Result {
    text.chars().try_for_each(|c| {
        if c.is_control() {
            write!(f, "{}", c.escape_default())
        } else {
            f.write_char(c)
        }
    })
}

impl fmt::Display for LogEntry {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let mut named = Vec::new();
        let mut pieces = self.format.as_deref().unwrap_or("").split('{');
        escaped(
            f,
            pieces
                .next()
                .filter(|_| self.format.is_some())
                .unwrap_or(&self.message),
        )?;
        // One pass over the layout, so braces in a value are never read as a name.
        for piece in pieces {
            match piece
                .split_once('}')
                .and_then(|(name, rest)| Some((name, self.value(name)?, rest)))
            {
                Some((name, value, rest)) => {
                    named.push(name);
                    escaped(f, &format!("{value}{rest}"))?;
                }
                None => escaped(f, &format!("{{{piece}"))?,
            }
        }
        let mut rest = self
            .fields
            .iter()
            .filter(|(name, _)| !named.contains(&name.as_str()));
        rest.try_for_each(|(name, value)| escaped(f, &format!(" {name}={value:?}")))
    }
}

/// A log that a test can replace. The built-in one emits `tracing` events.
pub trait Logger: Send + Sync {
    /// Logs an entry.
    fn log(&self, level: Level, entry: LogEntry);

    /// Logs at [`Level::Error`].
    fn error(&self, entry: LogEntry) {
        self.log(Level::Error, entry);
    }

    /// Logs at [`Level::Warning`].
    fn warning(&self, entry: LogEntry) {
        self.log(Level::Warning, entry);
    }

    /// Logs at [`Level::Info`].
    fn info(&self, entry: LogEntry) {
        self.log(Level::Info, entry);
    }
}

pub(super) struct Tracing;

impl Logger for Tracing {
    fn log(&self, level: Level, entry: LogEntry) {
        let source = entry.source.as_str();
        match level {
            Level::Error => tracing::error!(source, "{entry}"),
            Level::Warning => tracing::warn!(source, "{entry}"),
            Level::Info => tracing::info!(source, "{entry}"),
        }
    }
}
