//! Handing serde the entries of a list or a table.

use serde::de::{self, DeserializeSeed};

use super::{Excuse, Mismatch, Reader, Stray, mismatch::unknown_key};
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

pub(super) struct Entries<'a> {
    pub(super) above: Reader<'a>,
    pub(super) rest: std::collections::btree_map::Iter<'a, String, Node>,
    pub(super) current: Option<(Step, &'a Node, u64)>,
    /// `None` for a map.
    pub(super) fields: Option<&'static [&'static str]>,
}

impl Entries<'_> {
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
        let alike: Vec<_> = fields
            .iter()
            .copied()
            .filter(|field| node.is_loose && folded(field) == folded(key))
            .collect();
        let found = best_match(key, &alike).map_err(|[first, second]| {
            Mismatch::new(
                format!("it could mean `{first}` or `{second}`"),
                "set that field in a file",
            )
        })?;
        let is_foreign = matches!(&node.value, Value::Variable(it) if it.is_plain)
            || matches!(&node.value, Value::Flawed(it) if it.is_plain);
        if found.is_none() && !node.is_unset() && !is_foreign {
            let (path, origin) = (
                self.above.path().with(Step::Key(key.into())),
                node.origin.clone(),
            );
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

    fn next_key_seed<S: DeserializeSeed<'de>>(
        &mut self,
        seed: S,
    ) -> Result<Option<S::Value>, Mismatch> {
        let mut rest = std::mem::take(&mut self.rest);
        let Some((key, node)) = rest.find(|(key, node)| !self.is_absent(key, node)) else {
            return Ok(None);
        };
        let (step, group) = (Step::Key(key.clone()), self.group(key));
        let name = self
            .field(key, node)
            .map_err(|it| it.at(node, || self.above.path().with(step.clone())))?;
        let name = Node::new(Value::Text(name.into()), node.origin.clone());
        let read = self.above.read_child(seed, &name, &step, group);
        (self.rest, self.current) = (rest, Some((step, node, group)));
        read.map(Some).map_err(|mismatch| {
            mismatch.or_excuse(node.is_unset().then_some(Excuse::Absent(group)))
        })
    }

    fn next_value_seed<S: DeserializeSeed<'de>>(&mut self, seed: S) -> Result<S::Value, Mismatch> {
        let (step, node, group) = self
            .current
            .take()
            .ok_or_else(|| de::Error::custom("a value was read before its key"))?;
        self.above.read_child(seed, node, &step, group)
    }
}
