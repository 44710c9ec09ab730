use std::fmt;

use config::{Value, ValueKind};
use init_core::nearest;
use serde::de::{self, Expected, Unexpected};

/// A value that does not fit its type. It says where and what was expected, and never what is there.
#[derive(Debug)]
pub(super) struct Mismatch {
    /// The path from the value that was being read.
    pub(super) key: String,
    pub(super) origin: Option<String>,
    pub(super) message: String,
}

impl Mismatch {
    pub(super) fn new(message: String) -> Self {
        Self { key: String::new(), origin: None, message }
    }

    /// Takes the values under `value` out of a message that a type wrote itself, and notes the source.
    pub(super) fn at(mut self, value: &Value) -> Self {
        if let Some(custom) = self.message.strip_prefix(CUSTOM) {
            self.message = redact(custom.to_owned(), value);
        }
        // A table may be merged from several sources, so only other values know theirs.
        if self.key.is_empty() && !matches!(value.kind, ValueKind::Table(_)) {
            self.origin = value.origin().map(String::from);
        }
        self
    }

    pub(super) fn under(mut self, step: &str) -> Self {
        self.key = join(step, &self.key);
        self
    }
}

pub(super) fn join(path: &str, key: &str) -> String {
    let dot = if path.is_empty() || key.is_empty() || key.starts_with('[') { "" } else { "." };
    format!("{path}{dot}{key}")
}

/// Marks a message that has yet to be redacted.
const CUSTOM: char = '\0';

fn redact(mut message: String, value: &Value) -> String {
    let (mut secrets, mut stack) = (Vec::new(), vec![value]);
    while let Some(value) = stack.pop() {
        match &value.kind {
            ValueKind::Table(table) => stack.extend(table.values()),
            ValueKind::Array(list) => stack.extend(list),
            ValueKind::Nil | ValueKind::Boolean(_) => {}
            plain => secrets.extend([plain.to_string(), plain.to_string().escape_debug().to_string()]),
        }
    }
    secrets.sort_by_key(|secret| std::cmp::Reverse(secret.len()));
    for secret in secrets.iter().filter(|secret| !secret.is_empty()) {
        // A very short value is taken out only as a word, or little of the message would be left.
        let is_inside_word = |c: Option<char>| secret.len() < 4 && c.is_some_and(char::is_alphanumeric);
        for (at, _) in message.clone().rmatch_indices(secret.as_str()) {
            let end = at + secret.len();
            if !is_inside_word(message[..at].chars().next_back()) && !is_inside_word(message[end..].chars().next()) {
                message.replace_range(at..end, "…");
            }
        }
    }
    message
}

fn one_of(names: &[&str]) -> String {
    format!("`{}`", names.join("`, `"))
}

impl de::Error for Mismatch {
    fn custom<T: fmt::Display>(message: T) -> Self {
        Self::new(format!("{CUSTOM}{message}"))
    }

    fn invalid_type(found: Unexpected<'_>, expected: &dyn Expected) -> Self {
        let found = match found {
            Unexpected::Bool(_) => "a boolean",
            Unexpected::Signed(_) | Unexpected::Unsigned(_) => "an integer",
            Unexpected::Float(_) => "a decimal number",
            Unexpected::Str(_) | Unexpected::Char(_) => "text that does not spell one",
            Unexpected::Seq => "a list",
            Unexpected::Map => "a table",
            Unexpected::Unit => "nothing",
            _ => "something else",
        };
        Self::new(format!("expected {expected}, found {found}"))
    }

    fn invalid_value(_: Unexpected<'_>, expected: &dyn Expected) -> Self {
        Self::new(format!("expected {expected}, found a value that does not fit"))
    }

    fn invalid_length(length: usize, expected: &dyn Expected) -> Self {
        Self::new(format!("expected {expected}, found {length} entries"))
    }

    fn unknown_variant(_: &str, expected: &'static [&'static str]) -> Self {
        Self::new(format!("expected one of {}", one_of(expected)))
    }

    fn unknown_field(field: &str, expected: &'static [&'static str]) -> Self {
        let near = nearest(field, expected.iter().copied());
        Self::new(near.map_or_else(
            || format!("unknown key; expected one of {}", one_of(expected)),
            |near| format!("unknown key; did you mean `{near}`?"),
        ))
    }

    fn missing_field(field: &'static str) -> Self {
        Self::new("expected a value, but it is not set".into()).under(field)
    }
}

impl fmt::Display for Mismatch {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(self.message.trim_start_matches(CUSTOM))
    }
}

impl std::error::Error for Mismatch {}
