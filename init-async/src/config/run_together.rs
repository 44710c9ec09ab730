//! Variables that have one underscore where two were meant, as in `APP_DB_MAX_CONNECTIONS`.
//!
//! Such a variable sets the key `db_max_connections`, beside the table `db`. Nothing reads that key, so only whoever
//! reads `db` can tell that it was meant.

use std::collections::BTreeSet;

use super::{
    path::{Path, Step, folded},
    tree::{Node, Value},
};
use crate::Problem;

/// A variable that would set something at or under the path that is being read, if it had more underscores.
pub(super) struct Candidate<'a> {
    pub(super) node: &'a Node,
    /// What it does set.
    actual: Path,
    /// The keys from the path that is being read down to what it would set.
    pub(super) rest: Vec<String>,
}

/// The variables with a prefix that have added a key, in order, so that a reader visits only those that begin like its path.
pub(super) struct AddedKeys(BTreeSet<AddedKey>);

#[derive(Default, PartialEq, Eq, PartialOrd, Ord)]
struct AddedKey {
    /// Its whole path, [`folded`] into one word.
    word: String,
    /// How many steps lead to its table.
    depth: usize,
    key: String,
}

impl AddedKeys {
    pub(super) fn under(root: &Node) -> Self {
        let mut all = Self(BTreeSet::new());
        all.collect(root, "", 0);
        all
    }

    /// The path of `node` has `depth` steps, and folds into `word`.
    fn collect(&mut self, node: &Node, word: &str, depth: usize) {
        let has_children = |it: &Node| matches!(it.value, Value::List(_) | Value::Table(_));
        let word_of = |step| word.to_owned() + &folded(&spelled(&[step]));
        if let Value::List(list) = &node.value {
            for (at, child) in list.iter().enumerate().filter(|(_, it)| has_children(it)) {
                self.collect(child, &word_of(Step::Index(at)), depth + 1);
            }
        }
        for (key, child) in node.table().into_iter().flatten() {
            if is_added_by_a_variable(child) {
                self.0.insert(AddedKey {
                    word: word.to_owned() + &folded(key),
                    depth,
                    key: key.clone(),
                });
            } else if has_children(child) {
                self.collect(child, &word_of(Step::Key(key.clone())), depth + 1);
            }
        }
    }

    /// Those that are in a table on the way from `root` to `path`, and that were perhaps meant for `path`.
    pub(super) fn candidates<'a>(&self, root: &'a Node, path: &Path) -> Vec<Candidate<'a>> {
        let first = AddedKey {
            word: folded(&spelled(&path.0)),
            ..AddedKey::default()
        };
        self.0
            .range(&first..)
            .take_while(|it| it.word.starts_with(&first.word))
            .filter_map(|it| it.candidate(root, path))
            .collect()
    }
}

impl AddedKey {
    fn candidate<'a>(&self, root: &'a Node, path: &Path) -> Option<Candidate<'a>> {
        let (above, below) = path.0.split_at_checked(self.depth)?;
        if matches!(below.first()?, Step::Key(read) if folded(read) == folded(&self.key)) {
            return None;
        }
        let wanted = folded(&spelled(below));
        let (_, rest) = cuts(&self.key).find(|(head, _)| folded(head) == wanted)?;
        let table = above.iter().try_fold(root, Node::child)?.table()?;
        // An override may have set the key since.
        let node = table
            .get(&self.key)
            .filter(|it| is_added_by_a_variable(it))?;
        Some(Candidate {
            node,
            actual: Path(above.to_vec()).with(Step::Key(self.key.clone())),
            rest: keys_under(path.0.iter().try_fold(root, Node::child), rest),
        })
    }
}

/// The fix for the variable at `path`, which could not be read, if its key begins with the name of a table beside it.
///
/// Among beans, such a variable is taken for one more.
pub(super) fn fix_of_unreadable(root: &Node, path: &Path) -> Option<String> {
    let (step @ Step::Key(key), above) = path.0.split_last()? else {
        return None;
    };
    let table = above.iter().try_fold(root, Node::child)?;
    let candidate = Candidate {
        node: table.child(step).filter(|it| is_added_by_a_variable(it))?,
        actual: path.clone(),
        rest: keys_under(Some(table), key),
    };
    (candidate.rest.len() > 1).then(|| candidate.fix(&Path(above.to_vec())))
}

/// A variable with no prefix does not count, since it may well be meant for another program.
fn is_added_by_a_variable(node: &Node) -> bool {
    node.is_loose && matches!(&node.value, Value::Variable(it) if !it.is_plain)
}

/// Each way to cut `key` at an underscore, or at its end.
fn cuts(key: &str) -> impl Iterator<Item = (&str, &str)> {
    let inner = key
        .match_indices('_')
        .map(|(at, _)| (&key[..at], &key[at + 1..]));
    inner.chain([(key, "")])
}

/// Splits `words` at the names of the tables under `node`.
fn keys_under<'a>(mut node: Option<&'a Node>, mut words: &'a str) -> Vec<String> {
    let mut keys = Vec::new();
    while !words.is_empty() {
        let table_named = |(head, rest): (&str, &'a str)| {
            let is_named =
                |(key, it): &(&String, &Node)| it.table().is_some() && folded(key) == folded(head);
            Some((node?.table()?.iter().find(is_named)?, rest))
        };
        let Some(((key, table), rest)) = cuts(words).find_map(table_named) else {
            keys.push(words.to_owned());
            break;
        };
        keys.push(key.clone());
        node = Some(table);
        words = rest;
    }
    keys
}

/// The steps as a variable's name has them.
fn spelled(steps: &[Step]) -> String {
    let word = |step: &Step| match step {
        Step::Key(key) => key.to_uppercase().replace(['-', '.', ' '], "_"),
        Step::Index(at) => at.to_string(),
    };
    steps.iter().map(word).collect::<Vec<_>>().join("__")
}

impl Candidate<'_> {
    /// What it would set, for one that was found for `path`.
    pub(super) fn meant(&self, path: &Path) -> Path {
        let keys = self.rest.iter().cloned().map(Step::Key);
        Path(path.0.iter().cloned().chain(keys).collect())
    }

    /// A copy of `read`, the node at the path that is being read, with the variable's value where it was meant.
    pub(super) fn moved_into(&self, read: &Node) -> Node {
        let origin = &self.node.origin;
        let mut copy = read.clone();
        let place = self.rest.iter().fold(&mut copy, |node, key| {
            let blank = || Node::new(Value::Blank, origin.clone());
            node.make_table(origin)
                .entry(key.clone())
                .or_insert_with(blank)
        });
        *place = self.node.clone();
        copy
    }

    /// Names the variable that was meant.
    pub(super) fn fix(&self, path: &Path) -> String {
        let meant = self.meant(path);
        let actual = spelled(&self.actual.0);
        // The origin of a variable ends in its whole name, which for a `.env` file is in brackets.
        let source = self.node.origin.source.trim_end_matches(')');
        let name = source.rsplit([' ', '(']).next();
        let prefix = name
            .and_then(|name| name.strip_suffix(&actual))
            .unwrap_or("…");
        format!(
            "to set `{meant}`, write `{prefix}{}`, not `{prefix}{actual}`: two underscores separate the levels",
            spelled(&meant.0)
        )
    }

    pub(super) fn problem(&self, path: &Path) -> Problem {
        let what = format!("it does not set `{}`", self.meant(path));
        self.node.origin.problem(&self.actual, what, self.fix(path))
    }
}
