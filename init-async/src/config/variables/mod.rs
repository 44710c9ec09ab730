//! Sources that give a text for each name: the environment, `.env` files and folders.
//!
//! Such a name cannot spell every key, so it is matched loosely against those of earlier sources.

pub(super) mod env_file;
pub(super) mod environment;
pub(super) mod folder;

use std::{collections::BTreeMap, sync::Arc};

use rustc_hash::FxHashMap;

use super::{
    formats,
    path::{Path, Step, best_match, folded},
    tree::{MOST_LEVELS, Node, Origin, Value, Variable},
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
    /// `Err` says why it has no text, and what to do.
    text: Result<String, Flaw>,
    origin: Origin,
}

/// What is wrong, and the fix.
pub(super) type Flaw = (String, &'static str);

impl Variables {
    pub(super) fn lay_over(&self, root: &mut Node) -> Result<(), Problem> {
        match self.all.iter().find(|it| it.steps.len() > MOST_LEVELS) {
            Some(deep) => Err(deep.origin.too_deep()),
            None => self.lay(root, &self.all.iter().collect::<Vec<_>>(), &Path::default()),
        }
    }

    /// Applies assignments whose steps so far all lead to `node`, at `path`.
    fn lay(&self, node: &mut Node, all: &[&Assignment], path: &Path) -> Result<(), Problem> {
        let (whole, parts): (Vec<_>, Vec<_>) = all
            .iter()
            .copied()
            .partition(|it| it.steps.len() == path.0.len());
        // `MAIL` is the system's, and has nothing to do with a section `mail`.
        let is_foreign = self.are_plain && (node.table().is_some() || !parts.is_empty());
        let Some(&first) = whole.first().filter(|_| !is_foreign) else {
            return if parts.is_empty() {
                Ok(())
            } else {
                self.lay_parts(node, &parts, path)
            };
        };
        if let Some(other) = whole
            .iter()
            .find(|it| it.text != first.text)
            .or(parts.first())
        {
            let what = format!(
                "it sets a key that another variable sets, or sets a part of: {}",
                other.origin
            );
            return self.refuse(node, first, path, &(what, "unset one of the two"));
        }
        match &first.text {
            Ok(text) => {
                *node = Node {
                    is_loose: node.is_loose,
                    ..variable(text, Some(node), &first.origin, self.are_plain)
                }
            }
            Err(flaw) => self.refuse(node, first, path, flaw)?,
        }
        Ok(())
    }

    fn lay_parts(
        &self,
        node: &mut Node,
        parts: &[&Assignment],
        path: &Path,
    ) -> Result<(), Problem> {
        if node.table().is_none() && node.items().is_some() {
            return self.lay_items(node, parts, path);
        }
        let (table, mut groups) = (
            node.make_table(&parts[0].origin),
            BTreeMap::<String, Vec<_>>::new(),
        );
        let mut keys = FxHashMap::<String, Vec<&str>>::default();
        table
            .keys()
            .for_each(|key| keys.entry(folded(key)).or_default().push(key));
        for part in parts {
            let step = &part.steps[path.0.len()];
            let key = best_match(step, keys.get(&folded(step)).map_or(&[], Vec::as_slice))
                .map_err(|both| {
                    let [first, second] = both.map(|key| path.with(Step::Key(key.into())));
                    part.origin.problem(
                        path,
                        format_args!("it could mean `{first}` or `{second}`"),
                        "rename one of those keys",
                    )
                })?;
            let is_spelled = self.keep_case && step.chars().any(char::is_lowercase);
            let new = || {
                if is_spelled {
                    step.clone()
                } else {
                    step.to_lowercase()
                }
            };
            groups
                .entry(key.map_or_else(new, String::from))
                .or_default()
                .push(*part);
        }
        groups.into_iter().try_for_each(|(key, group)| {
            let new = || Node {
                is_loose: true,
                ..Node::new(Value::Blank, group[0].origin.clone())
            };
            self.lay(
                table.entry(key.clone()).or_insert_with(new),
                &group,
                &path.with(Step::Key(key)),
            )
        })
    }

    /// Changes entries of a list, or adds to its end.
    fn lay_items(
        &self,
        node: &mut Node,
        parts: &[&Assignment],
        path: &Path,
    ) -> Result<(), Problem> {
        let mut groups = BTreeMap::<Option<usize>, Vec<_>>::new();
        parts.iter().for_each(|part| {
            groups
                .entry(part.steps[path.0.len()].parse().ok())
                .or_default()
                .push(*part)
        });
        for (index, group) in groups {
            let list = node.make_list(&group[0].origin);
            let Some(at) = index.filter(|at| *at <= list.len()) else {
                let what = format!(
                    "it is a list, so the next part of the name must be a number from 0 to {}",
                    list.len()
                );
                return self.refuse(
                    node,
                    group[0],
                    path,
                    &(what, "number the entries from 0, with no gap"),
                );
            };
            list.extend(
                (at == list.len()).then(|| Node::new(Value::Blank, group[0].origin.clone())),
            );
            self.lay(&mut list[at], &group, &path.with(Step::Index(at)))?;
        }
        Ok(())
    }

    fn refuse(
        &self,
        node: &mut Node,
        assignment: &Assignment,
        path: &Path,
        (what, fix): &Flaw,
    ) -> Result<(), Problem> {
        if !self.are_plain {
            return Err(assignment.origin.problem(path, what, *fix));
        }
        (node.value, node.origin) = (
            Value::Clash(format!("{what}; {fix}").into()),
            assignment.origin.clone(),
        );
        Ok(())
    }
}

/// The node for a variable's `text`, which takes the place of `earlier`.
pub(super) fn variable(
    text: &str,
    earlier: Option<&Node>,
    origin: &Origin,
    is_plain: bool,
) -> Node {
    let was_typed = earlier.is_some_and(|earlier| match &earlier.value {
        Value::Bool(_) | Value::Integer(_) | Value::Huge(_) | Value::Float(_) => true,
        Value::Variable(earlier) => earlier.was_typed,
        _ => false,
    });
    let variable = Variable {
        text: text.into(),
        was_typed,
        is_plain,
        list: formats::list_in(text, origin),
    };
    Node::new(Value::Variable(Arc::new(variable)), origin.clone())
}
