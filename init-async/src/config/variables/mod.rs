//! Sources that give a text for each name: the environment, `.env` files and folders.
//!
//! Such a name cannot spell every key, so it is matched loosely against those of earlier sources.
//!
//! These sources are shared with other programs. So what is wrong with one name is kept in the tree, at the key
//! which the name would have set, and fails only whoever reads that key.

pub(super) mod env_file;
pub(super) mod environment;
pub(super) mod folder;

use std::{collections::BTreeMap, sync::Arc};

use rustc_hash::FxHashMap;

use super::{
    formats,
    path::{Path, Step, best_match, folded},
    tree::{Flawed, MOST_LEVELS, Node, Origin, Value, Variable},
};
use crate::Problem;

/// One source's worth.
#[derive(Default)]
pub(super) struct Variables {
    all: Vec<Assignment>,
    /// They have no prefix, so most are meant for other programs, and must do no harm.
    are_plain: bool,
    /// Whether a new key is spelled as in the name, unless that is all capitals. If not, it is in lower case.
    keep_case: bool,
}

struct Assignment {
    steps: Vec<String>,
    content: Result<Content, Flaw>,
    origin: Origin,
}

#[derive(PartialEq)]
enum Content {
    Text(String),
    File {
        bytes: Arc<[u8]>,
        /// `None` if the bytes are no text.
        text: Option<String>,
    },
}

/// What is wrong, and the fix.
pub(super) type Flaw = (String, &'static str);

impl Variables {
    /// Says which place their source has among all of them.
    pub(super) fn ranked(mut self, rank: usize) -> Self {
        self.all.iter_mut().for_each(|it| it.origin.rank = rank);
        self
    }

    pub(super) fn lay_over(&self, root: &mut Node) -> Result<(), Problem> {
        if let Some(deep) = self.all.iter().find(|it| it.steps.len() > MOST_LEVELS) {
            return Err(deep.origin.too_deep());
        }
        self.lay(root, &self.all.iter().collect::<Vec<_>>(), &Path::default());
        Ok(())
    }

    /// Applies assignments whose steps so far all lead to `node`, at `path`.
    fn lay(&self, node: &mut Node, all: &[&Assignment], path: &Path) {
        let (whole, parts): (Vec<_>, Vec<_>) = all
            .iter()
            .copied()
            .partition(|it| it.steps.len() == path.0.len());
        // `MAIL` is the system's, and has nothing to do with a section `mail`.
        let is_foreign = self.are_plain && (node.table().is_some() || !parts.is_empty());
        let Some(&first) = whole.first().filter(|_| !is_foreign) else {
            return self.lay_parts(node, &parts, path);
        };
        let rival = whole.iter().find(|it| it.content != first.content);
        if let Some(other) = rival.or(parts.first()) {
            let what = format!(
                "it sets a key that another variable sets, or sets a part of: {}",
                other.origin
            );
            return self.mark(node, first, &(what, "rename or remove one of the two"));
        }
        let value = |text, file| variable(text, file, Some(node), &first.origin, self.are_plain);
        node.value = match &first.content {
            Ok(Content::Text(text)) => value(text, None),
            Ok(Content::File {
                bytes,
                text: Some(text),
            }) => value(text, Some(bytes.clone())),
            Ok(Content::File { bytes, text: None }) => Value::Bytes(bytes.clone()),
            Err(flaw) => return self.mark(node, first, flaw),
        };
        node.origin = first.origin.clone();
    }

    fn lay_parts(&self, node: &mut Node, parts: &[&Assignment], path: &Path) {
        if parts.is_empty() || node.stays_flawed() {
            return;
        }
        if node.table().is_none() && node.items().is_some() {
            return self.lay_items(node, parts, path);
        }
        let table = node.make_table(&parts[0].origin);
        let mut keys = FxHashMap::<String, Vec<&str>>::default();
        for key in table.keys() {
            keys.entry(folded(key)).or_default().push(key);
        }
        let mut groups = BTreeMap::<String, Vec<_>>::new();
        let mut unclear = Vec::new();
        for &part in parts {
            let step = &part.steps[path.0.len()];
            let alike = keys.get(&folded(step)).map_or(&[][..], Vec::as_slice);
            let is_spelled = self.keep_case && step.chars().any(char::is_lowercase);
            let key = match best_match(step, alike) {
                Ok(Some(key)) => key.into(),
                Ok(None) if is_spelled => step.clone(),
                Ok(None) => step.to_lowercase(),
                Err(both) => {
                    unclear.push((part, both.map(String::from)));
                    continue;
                }
            };
            groups.entry(key).or_default().push(part);
        }
        for (key, group) in groups {
            let new = || Node {
                is_loose: true,
                ..Node::new(Value::Blank, group[0].origin.clone())
            };
            let child = table.entry(key.clone()).or_insert_with(new);
            self.lay(child, &group, &path.with(Step::Key(key)));
        }
        for (part, both) in unclear {
            let [first, second] = both.clone().map(|key| path.with(Step::Key(key)));
            let what = format!("it could mean `{first}` or `{second}`");
            let flaw = (what, "rename one of those keys");
            for key in both {
                table
                    .entry(key)
                    .and_modify(|node| self.mark(node, part, &flaw));
            }
        }
    }

    /// Changes entries of a list, or adds to its end.
    fn lay_items(&self, node: &mut Node, parts: &[&Assignment], path: &Path) {
        let mut groups = BTreeMap::<Option<usize>, Vec<_>>::new();
        for &part in parts {
            let index = part.steps[path.0.len()].parse().ok();
            groups.entry(index).or_default().push(part);
        }
        for (index, group) in groups {
            let list = node.make_list(&group[0].origin);
            let Some(at) = index.filter(|at| *at <= list.len()) else {
                let what = format!(
                    "it is a list, so the next part of the name must be a number from 0 to {}",
                    list.len()
                );
                let flaw = (what, "number the entries from 0, with no gap");
                return self.mark(node, group[0], &flaw);
            };
            list.extend(
                (at == list.len()).then(|| Node::new(Value::Blank, group[0].origin.clone())),
            );
            self.lay(&mut list[at], &group, &path.with(Step::Index(at)));
        }
    }

    /// Has whoever reads `node` fail with this flaw of `assignment`.
    fn mark(&self, node: &mut Node, assignment: &Assignment, (what, fix): &Flaw) {
        let fix = if self.are_plain {
            format!("{fix}; or give the program's variables a prefix")
        } else {
            fix.to_string()
        };
        node.origin = assignment.origin.clone();
        node.value = Value::Flawed(Arc::new(Flawed {
            what: what.clone(),
            fix,
            is_plain: self.are_plain,
        }));
    }
}

/// The value for a variable's `text`, which takes the place of `earlier`.
pub(super) fn variable(
    text: &str,
    file: Option<Arc<[u8]>>,
    earlier: Option<&Node>,
    origin: &Origin,
    is_plain: bool,
) -> Value {
    let was_typed = earlier.is_some_and(|earlier| match &earlier.value {
        Value::Variable(earlier) => earlier.was_typed,
        value => value.is_typed(),
    });
    let variable = Variable {
        text: text.into(),
        file,
        was_typed,
        is_plain,
        list: formats::list_in(text, origin),
    };
    Value::Variable(Arc::new(variable))
}
