//! Lists of names, for messages.

use std::fmt::{self, Display};

/// Names in backticks, with a separator between them.
#[derive(Debug)]
pub struct Names {
    text: String,
    separator: &'static str,
}

impl Names {
    /// An empty list.
    pub fn joined_by(separator: &'static str) -> Self {
        Self { text: String::new(), separator }
    }

    /// Adds a name at the end.
    pub fn push(&mut self, name: &dyn Display) {
        let separator = if self.is_empty() { "" } else { self.separator };
        self.text.push_str(&format!("{separator}`{name}`"));
    }

    /// Whether no name has been added.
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
