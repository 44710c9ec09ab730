//! Variables that have one underscore where two were meant, as in `APP_DB_MAX_CONNECTIONS`.
//!
//! Such a variable sets the key `db_max_connections`, beside the table `db`. Nothing reads that key, so only whoever
//! reads `db` can tell that it was meant.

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

/// Looks in each table on the way from `root` to `path`.
pub(super) fn candidates<'a>(root: &'a Node, path: &Path) -> Vec<Candidate<'a>> {
    let mut found = Vec::new();
    let mut here = Some(root);
    for (depth, step) in path.0.iter().enumerate() {
        let Some(above) = here else { break };
        let wanted = folded(&spelled(&path.0[depth..]));
        for (key, node) in above.table().into_iter().flatten() {
            let has_prefix = matches!(&node.value, Value::Variable(it) if !it.is_plain);
            // These come first, since a table may have thousands of keys, and folding one allocates.
            if has_prefix
                && node.is_loose
                && !matches!(step, Step::Key(read) if folded(read) == folded(key))
                && let Some((_, rest)) = cuts(key).find(|(head, _)| folded(head) == wanted)
            {
                let actual = Path(path.0[..depth].to_vec()).with(Step::Key(key.clone()));
                let read = path.0.iter().try_fold(root, Node::child);
                found.push(Candidate {
                    node,
                    actual,
                    rest: keys_under(read, rest),
                });
            }
        }
        here = above.child(step);
    }
    found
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
