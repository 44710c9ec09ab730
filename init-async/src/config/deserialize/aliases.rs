//! Keys that name one field, through `#[serde(alias)]`.
//!
//! The sources are merged before any type is known, so such keys are still apart. They are joined here, as they
//! would have been under one name.

use std::{any::type_name, cmp::Ordering, collections::BTreeMap, mem::discriminant};

use serde::de::{Deserialize, value};

use crate::{
    config::{
        path::folded,
        tree::{Node, Table, Value},
    },
    text_file::digest,
};

/// A number for the field that `name` stands for, which its aliases share.
///
/// serde does not say which names belong together. But the key type `K` that it derives for a struct is an enum with a
/// variant for each field, and one for all other names. No such thing is known of a key type that is written by hand.
pub(super) fn field_number<'de, K: Deserialize<'de>>(name: &str) -> Option<u64> {
    let variant = |name: &str| {
        let key = K::deserialize(value::StrDeserializer::<value::Error>::new(name));
        key.ok().map(|key| discriminant(&key))
    };
    if !type_name::<K>().contains("::__Field") {
        return None;
    }
    variant(name)
        .filter(|it| Some(*it) != variant("\0"))
        .map(digest)
}

/// The rank of the last source that set any part of `node`.
pub(super) fn newest(node: &Node) -> usize {
    let parts = match &node.value {
        Value::Table(table) => table.values().map(newest).max(),
        Value::List(list) => list.iter().map(newest).max(),
        _ => None,
    };
    node.origin.rank.max(parts.unwrap_or(0))
}

/// The later laid over the earlier, key by key. `None` if one source has set both.
pub(super) fn join(one: &Node, other: &Node) -> Option<Node> {
    let (earlier, later) = match newest(one).cmp(&newest(other)) {
        Ordering::Less => (one, other),
        Ordering::Greater => (other, one),
        Ordering::Equal => return None,
    };
    let mut joined = earlier.clone();
    match later.table() {
        Some(parts) if earlier.table().is_some() => {
            join_tables(joined.make_table(&later.origin), parts)?
        }
        Some(parts) if earlier.items().is_some() && parts.values().all(|it| it.is_loose) => {
            join_items(joined.make_list(&later.origin), parts)?
        }
        _ => joined.merge(later.clone()),
    }
    Some(joined)
}

fn join_tables(table: &mut Table, later: &Table) -> Option<()> {
    for (key, node) in later {
        let is_alike = |(name, it): &(&String, &Node)| {
            (it.is_loose || node.is_loose) && folded(name) == folded(key)
        };
        let (key, node) = match table
            .get_key_value(key)
            .or_else(|| table.iter().find(is_alike))
        {
            Some((name, earlier)) => (
                name.clone(),
                Node {
                    is_loose: earlier.is_loose,
                    ..join(earlier, node)?
                },
            ),
            None => (key.clone(), node.clone()),
        };
        table.insert(key, node);
    }
    Some(())
}

/// Numbered variables change the entries of a list, or add to its end.
fn join_items(list: &mut Vec<Node>, later: &Table) -> Option<()> {
    let numbered = later
        .iter()
        .map(|(key, node)| Some((key.parse().ok()?, node)));
    for (at, node) in numbered.collect::<Option<BTreeMap<usize, _>>>()? {
        match at.cmp(&list.len()) {
            Ordering::Less => list[at] = join(&list[at], node)?,
            Ordering::Equal => list.push(node.clone()),
            Ordering::Greater => return None,
        }
    }
    Some(())
}
