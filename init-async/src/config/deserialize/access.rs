//! Handing serde the entries of a list or a table.

use std::{collections::BTreeMap, marker::PhantomData, rc::Rc};

use serde::de::{self, Deserialize, DeserializeSeed};

use super::{Excuse, Mismatch, Reader, Stray, address, aliases, mismatch::unknown_key};
use crate::config::{
    path::{Step, best_match, folded},
    tree::{Node, Value},
};

pub(super) struct Items<'a> {
    pub(super) above: Reader<'a>,
    pub(super) rest: std::iter::Enumerate<std::vec::IntoIter<&'a Node>>,
}

impl<'de> de::SeqAccess<'de> for Items<'_> {
    type Error = Mismatch;

    fn next_element_seed<S: DeserializeSeed<'de>>(
        &mut self,
        seed: S,
    ) -> Result<Option<S::Value>, Mismatch> {
        self.rest
            .next()
            .map(|(at, node)| {
                self.above
                    .read_child(seed, node, &Step::Index(at), self.above.group_under(""))
            })
            .transpose()
    }
}

/// The keys that name the same field as another. The latest has the value of them all, and the others have none.
type Joined<'a> = BTreeMap<&'a str, Option<Rc<Node>>>;

pub(super) struct Entries<'a> {
    pub(super) above: Reader<'a>,
    pub(super) rest: std::collections::btree_map::Iter<'a, String, Node>,
    pub(super) current: Option<(&'a str, &'a Node)>,
    /// `None` until the keys have been searched for aliases.
    pub(super) joined: Option<Joined<'a>>,
    /// `None` for a map.
    pub(super) fields: Option<&'static [&'static str]>,
}

impl<'a> Entries<'a> {
    /// Finds the fields that several sources have set under different names.
    fn join_aliases(&self, field_number: fn(&str) -> Option<u64>) -> Joined<'a> {
        let mut by_field = BTreeMap::<u64, Vec<_>>::new();
        for (key, node) in self.rest.clone() {
            let name = self.matching_field(key, node).ok().flatten().unwrap_or(key);
            if let Some(number) = field_number(name) {
                by_field
                    .entry(number)
                    .or_default()
                    .push((key.as_str(), node));
            }
        }
        let mut joined = Joined::new();
        for mut keys in by_field.into_values().filter(|keys| keys.len() > 1) {
            keys.sort_by_key(|(_, node)| aliases::newest(node));
            let join = |all: Node, (_, node): &(&str, &Node)| aliases::join(&all, node);
            // What one source sets twice is left for serde to refuse.
            let Some(value) = keys[1..].iter().try_fold(keys[0].1.clone(), join) else {
                continue;
            };
            let (latest, node) = keys[keys.len() - 1];
            let mut kept = self.above.attempt.joined.borrow_mut();
            let value = kept
                .entry((address(node), self.above.group))
                .or_insert(value.into());
            joined.extend(keys.iter().map(|(key, _)| (*key, None)));
            joined.insert(latest, Some(value.clone()));
        }
        joined
    }

    /// The value to read for `key`, which the table gives `node`. `None` if another key has taken it over.
    fn value<'s>(&'s self, key: &str, node: &'s Node) -> Option<&'s Node> {
        match self.joined.as_ref().and_then(|joined| joined.get(key)) {
            Some(joined) => joined.as_deref(),
            None => Some(node),
        }
    }

    /// The field that a variable's name stands for.
    fn matching_field(
        &self,
        key: &str,
        node: &Node,
    ) -> Result<Option<&'static str>, [&'static str; 2]> {
        let fields = self.fields.filter(|_| node.is_loose).unwrap_or_default();
        let alike: Vec<_> = fields
            .iter()
            .copied()
            .filter(|field| folded(field) == folded(key))
            .collect();
        best_match(key, &alike)
    }

    fn group(&self, key: &str) -> u64 {
        self.above
            .group_under(if self.fields.is_some() { key } else { "" })
    }

    fn is_absent(&self, key: &str, node: &Node) -> bool {
        if node.is_unset() {
            return self.above.looseness.is_some()
                || self.above.has(Excuse::Absent(self.group(key)));
        }
        // A file that is no text is not a mistyped setting, so a struct with no field for it never sees it.
        let has_no_field = |fields: &[&str]| fields.iter().all(|it| folded(it) != folded(key));
        node.is_binary() && self.fields.is_some_and(has_no_field)
    }

    /// The field that a key stands for, or else the key.
    fn field<'k>(&self, key: &'k str, node: &Node) -> Result<&'k str, Mismatch> {
        let Some(fields) = self.fields.filter(|fields| !fields.contains(&key)) else {
            return Ok(key);
        };
        let found = self.matching_field(key, node).map_err(|[first, second]| {
            Mismatch::new(
                format!("it could mean `{first}` or `{second}`"),
                "set that field in a file",
            )
        })?;
        let is_foreign = matches!(&node.value, Value::Variable(it) if it.is_plain)
            || matches!(&node.value, Value::Flawed(it) if it.is_plain);
        if found.is_none() && !node.is_unset() && !is_foreign {
            let path = self.above.path().with(Step::Key(key.into()));
            let origin = node.origin.clone();
            self.above.attempt.strays.borrow_mut().push(Stray {
                path,
                origin,
                what: unknown_key(key, fields),
            });
        }
        Ok(found.unwrap_or(key))
    }
}

impl<'de> de::MapAccess<'de> for Entries<'_> {
    type Error = Mismatch;

    /// A derived struct asks for its keys here, where their type can be tried on each name beforehand.
    fn next_key<K: Deserialize<'de>>(&mut self) -> Result<Option<K>, Mismatch> {
        if self.joined.is_none() {
            self.joined = Some(self.join_aliases(aliases::field_number::<K>));
        }
        self.next_key_seed(PhantomData)
    }

    fn next_key_seed<S: DeserializeSeed<'de>>(
        &mut self,
        seed: S,
    ) -> Result<Option<S::Value>, Mismatch> {
        let mut rest = std::mem::take(&mut self.rest);
        let is_given = |key, node| {
            self.value(key, node)
                .is_some_and(|it| !self.is_absent(key, it))
        };
        let Some((key, node)) = rest.find(|(key, node)| is_given(key, node)) else {
            return Ok(None);
        };
        self.rest = rest;
        self.current = Some((key, node));
        let step = Step::Key(key.clone());
        let group = self.group(key);
        let name = self
            .field(key, node)
            .map_err(|it| it.at(node, || self.above.path().with(step.clone())))?;
        let name = Node::new(Value::Text(name.into()), node.origin.clone());
        let read = self.above.read_child(seed, &name, &step, group);
        read.map(Some).map_err(|mismatch| {
            mismatch.or_excuse(node.is_unset().then_some(Excuse::Absent(group)))
        })
    }

    fn next_value_seed<S: DeserializeSeed<'de>>(&mut self, seed: S) -> Result<S::Value, Mismatch> {
        let (key, node) = self
            .current
            .take()
            .ok_or_else(|| de::Error::custom("a value was read before its key"))?;
        let node = self.value(key, node).unwrap_or(node);
        self.above
            .read_child(seed, node, &Step::Key(key.into()), self.group(key))
    }
}
