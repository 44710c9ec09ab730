//! Paths into the tree, and the loose matching of names that cannot be spelled exactly.

use std::{borrow::Cow, fmt};

#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum Step {
    Key(String),
    Index(usize),
}

#[derive(Clone, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub(super) struct Path(pub(super) Vec<Step>);

impl Path {
    /// Any text is a path, if perhaps of nothing that is set.
    pub(super) fn parse(text: &str) -> Self {
        let mut steps = Vec::new();
        let mut rest = text;
        loop {
            rest = rest.trim_start_matches(['.', '[']);
            if rest.is_empty() {
                return Self(steps);
            }
            let (step, after) = quoted(rest).unwrap_or_else(|| {
                let (word, after) = rest.split_at(rest.find(['.', '[']).unwrap_or(rest.len()));
                let index = word
                    .strip_suffix(']')
                    .and_then(|digits| digits.parse().ok());
                (
                    index.map_or_else(|| Step::Key(word.into()), Step::Index),
                    after,
                )
            });
            steps.push(step);
            rest = after;
        }
    }

    pub(super) fn with(&self, step: Step) -> Self {
        Self(self.0.iter().cloned().chain([step]).collect())
    }
}

/// The key in quotes that `text` begins with, and what follows it.
fn quoted(text: &str) -> Option<(Step, &str)> {
    let mut chars = text.chars();
    let quote = chars.next().filter(|first| matches!(first, '"' | '\''))?;
    let mut key = String::new();
    loop {
        match chars.next()? {
            '\\' => key.push(chars.next()?),
            c if c == quote => {
                return Some((Step::Key(key), chars.as_str().trim_start_matches(']')));
            }
            c => key.push(c),
        }
    }
}

/// Control characters are escaped, so that a key stays on its line.
impl fmt::Display for Path {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0
            .iter()
            .enumerate()
            .try_for_each(|(at, step)| match step {
                Step::Index(index) => write!(f, "[{index}]"),
                Step::Key(key) => {
                    let is_bare = !key.is_empty() && !key.contains(['.', '[', ']', '"', '\'']);
                    let quoted =
                        || format!("\"{}\"", key.replace('\\', "\\\\").replace('"', "\\\""));
                    let key = if is_bare {
                        Cow::Borrowed(key)
                    } else {
                        Cow::Owned(quoted())
                    };
                    write!(
                        f,
                        "{}{}",
                        if at > 0 { "." } else { "" },
                        crate::Tag::from(key.into_owned())
                    )
                }
            })
    }
}

/// What `READ_REPLICA`, `read-replica` and `readReplica` have in common.
pub(super) fn folded(name: &str) -> String {
    name.chars()
        .filter(|c| !matches!(c, '_' | '-' | '.' | ' '))
        .flat_map(char::to_lowercase)
        .collect()
}

/// Which of the keys that fold like `name` it means. Two that fit equally well are the error.
pub(super) fn best_match<'k>(
    name: &str,
    alike: &[&'k str],
) -> Result<Option<&'k str>, [&'k str; 2]> {
    let lower = name.to_lowercase();
    let distance = |key: &str| (key != name, key != lower, key.to_lowercase() != lower);
    let least = alike.iter().map(|key| distance(key)).min();
    let mut best = alike
        .iter()
        .copied()
        .filter(|key| Some(distance(key)) == least);
    match (best.next(), best.next()) {
        (Some(first), Some(second)) => Err([first, second]),
        (only, _) => Ok(only),
    }
}
