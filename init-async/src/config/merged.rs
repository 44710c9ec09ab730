//! The sources so far, laid over one another.
//!
//! A key with dots at the top of a file may be a path, as `pool.size` is, or a name, as `api.example.com` is.
//! Only whoever reads it can tell, so there is a tree for each reading. They share nearly all that they hold.

use std::sync::Arc;

use super::{
    formats::Syntax,
    path::{Path, Step},
    tree::{MOST_LEVELS, Node, Origin, Table, Value, spelling},
    variables::Variables,
};
use crate::Problem;

#[derive(Clone, Hash)]
pub(super) struct Merged {
    /// With such keys taken for paths.
    pub(super) paths: Node,
    /// With those of them kept that hold a table or have brackets. `None` until there is one.
    names: Option<Node>,
}

impl Merged {
    pub(super) fn new() -> Self {
        Self {
            paths: Node::new(
                Value::Table(Arc::default()),
                Origin::of("the configuration"),
            ),
            names: None,
        }
    }

    pub(super) fn names(&self) -> &Node {
        self.names.as_ref().unwrap_or(&self.paths)
    }

    pub(super) fn add_file(&mut self, top: Table, syntax: Syntax) -> Result<(), Problem> {
        let may_be_name = |key: &str, node: &Node| node.table().is_some() || key.contains('[');
        if self.names.is_none()
            && top
                .iter()
                .any(|(key, node)| as_path(key).is_some() && may_be_name(key, node))
        {
            self.names = Some(self.paths.clone());
        }
        if let Some(names) = &mut self.names {
            lay(names, &top, may_be_name)?;
        }
        // TOML has dotted keys of its own, so a quoted one that would run into another key is surely a name.
        let overlaps = |key: &str| {
            key.match_indices('.')
                .any(|(at, _)| top.contains_key(&key[..at]))
        };
        lay(&mut self.paths, &top, |key, node| {
            syntax == Syntax::Toml && node.table().is_some() && overlaps(key)
        })
    }

    pub(super) fn add_variables(&mut self, variables: &Variables) -> Result<(), Problem> {
        self.names
            .iter_mut()
            .chain([&mut self.paths])
            .try_for_each(|root| variables.lay_over(root))
    }

    /// Sets one value, whose keys are spelled exactly. It says whether the lists on its way have those entries.
    pub(super) fn set(&mut self, path: &Path, make: impl Fn(Option<&Node>) -> Node) -> bool {
        let set = |root: &mut Node| {
            let node = make(descend(root, &path.0));
            fits(Some(root), &path.0)
                .then(|| *place(root, &path.0, &node.origin) = node.clone())
                .is_some()
        };
        self.names.as_mut().is_some_and(set) | set(&mut self.paths)
    }

    pub(super) fn find(&self, path: &Path) -> Option<&Node> {
        let found = match &path.0[..] {
            [] => Some(self.names()),
            [Step::Key(first), rest @ ..] if as_path(first).is_some() => {
                descend(self.names(), &path.0)
                    .or_else(|| descend(descend(&self.paths, &as_path(first)?.0)?, rest))
            }
            steps => descend(&self.paths, steps),
        };
        found.filter(|node| !node.is_unset())
    }
}

fn descend<'a>(root: &'a Node, steps: &[Step]) -> Option<&'a Node> {
    steps.iter().try_fold(root, Node::child)
}

/// The path of several steps that `key` spells, if it is made of plain words and indexes.
fn as_path(key: &str) -> Option<Path> {
    let is_plain = |c: char| c.is_ascii_alphanumeric() || "_-.[]".contains(c);
    let path = (key.contains(['.', '[']) && key.chars().all(is_plain)).then(|| Path::parse(key))?;
    let is_path = matches!(path.0[..], [Step::Key(_), _, ..]) && path.0.len() <= MOST_LEVELS;
    (is_path && path.to_string() == key).then_some(path)
}

/// Lays the keys at the top of a file over `root`, each as the path that it spells unless it `is_name`.
fn lay(root: &mut Node, top: &Table, is_name: impl Fn(&str, &Node) -> bool) -> Result<(), Problem> {
    let mut plain = Table::new();
    let mut paths = Vec::new();
    for (key, node) in top {
        match as_path(key).filter(|_| !is_name(key, node)) {
            Some(path) => paths.push((path, key, node)),
            None => drop(plain.insert(key.clone(), node.clone())),
        }
    }
    paths.sort_by(|a, b| a.0.cmp(&b.0));
    let (dotted, indexed): (Vec<_>, Vec<_>) = paths
        .into_iter()
        .partition(|(_, key, _)| !key.contains('['));
    let mut file = Node::new(Value::Table(Arc::new(plain)), root.origin.clone());
    for (path, _, node) in dotted {
        insert(&mut file, &path, node)?;
    }
    root.merge(file);
    for (path, key, node) in indexed {
        // An index that would leave a gap in a list is just part of a name.
        let is_name = !fits(Some(root), &path.0);
        let list = path
            .0
            .iter()
            .take_while(|step| matches!(step, Step::Key(_)))
            .count();
        if is_name && descend(root, &path.0[..list]).is_some() {
            report!(
                warn,
                "`{path}` in {} changes no list, since its index would leave a gap",
                node.origin
            );
        }
        let steps = if is_name {
            vec![Step::Key(key.clone())]
        } else {
            path.0
        };
        place(root, &steps, &node.origin).merge(node.clone());
    }
    Ok(())
}

/// Adds a dotted key to the rest of its file.
fn insert(file: &mut Node, path: &Path, node: &Node) -> Result<(), Problem> {
    let mut here = file;
    for step in &path.0 {
        let Step::Key(key) = step else { continue };
        check_apart(
            here,
            &Node::new(Value::Table(Arc::default()), node.origin.clone()),
            path,
        )?;
        here = here
            .make_table(&node.origin)
            .entry(key.clone())
            .or_insert(Node::new(Value::Blank, node.origin.clone()));
    }
    check_apart(here, node, path)?;
    here.merge(node.clone());
    Ok(())
}

/// Fails if one file sets something in two ways.
fn check_apart(first: &Node, again: &Node, path: &Path) -> Result<(), Problem> {
    match (first.table(), again.table()) {
        (Some(first), Some(again)) => again.iter().try_for_each(|(key, again)| {
            first.get(key).map_or(Ok(()), |first| {
                check_apart(first, again, &path.with(Step::Key(key.clone())))
            })
        }),
        _ if matches!(first.value, Value::Blank) || matches!(again.value, Value::Blank) => Ok(()),
        _ => Err(again.origin.problem(
            path,
            format_args!("it is also set in {}", first.origin),
            "keep one of the two",
        )),
    }
}

/// Whether each index is that of an entry, or the next one.
fn fits(node: Option<&Node>, steps: &[Step]) -> bool {
    let Some((step, rest)) = steps.split_first() else {
        return true;
    };
    let length = |node: &Node| {
        if let Value::List(list) = &node.value {
            list.len()
        } else {
            node.items().map_or(0, |it| it.len())
        }
    };
    !matches!(step, Step::Index(at) if *at > node.map_or(0, length))
        && fits(node.and_then(|it| it.child(step)), rest)
}

/// The node at a path that [`fits`], which is made if need be.
fn place<'a>(root: &'a mut Node, steps: &[Step], origin: &Origin) -> &'a mut Node {
    let blank = || Node::new(Value::Blank, origin.clone());
    steps.iter().fold(root, |node, step| match step {
        Step::Key(key) => {
            let table = node.make_table(origin);
            let key = spelling(table, key).unwrap_or(key).clone();
            table.entry(key).or_insert_with(blank)
        }
        Step::Index(at) => {
            let list = node.make_list(origin);
            list.extend((*at == list.len()).then(blank));
            &mut list[*at]
        }
    })
}
