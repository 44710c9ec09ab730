//! Lists of names, for messages.

use std::fmt::{self, Display};

/// Names in backticks, with a separator between them.
#[derive(Debug)]
pub struct Names {
    text: String,
}

impl Names {
    /// Lists `names`.
    pub fn of(names: impl IntoIterator<Item: Display>, separator: &str) -> Self {
        Self {
            text: names
                .into_iter()
                .map(|name| format!("`{name}`"))
                .collect::<Vec<_>>()
                .join(separator),
        }
    }

    /// Whether there is no name.
    pub fn is_empty(&self) -> bool {
        self.text.is_empty()
    }

    /// The list, or `none` if it is empty.
    pub fn or<'a>(&'a self, none: &'a str) -> &'a str {
        if self.is_empty() { none } else { &self.text }
    }
}

impl Display for Names {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.text)
    }
}
