//! Reads typed values out of the tree. It converts only between text and what the text spells.
//!
//! Whether `null` or an empty variable is a value or an absence depends on the type, which serde shows only by
//! failing. So a node is first given as it is. If that fails it is [excused](Excuse), and the reading begins again.

mod access;
mod aliases;
mod bytes;
mod mismatch;
mod notation;

use std::{
    cell::RefCell,
    hash::{BuildHasher, BuildHasherDefault, DefaultHasher},
    rc::Rc,
};

use access::{Entries, Items};
use mismatch::{Excuse, Mismatch};
use notation::Notation;
use rustc_hash::{FxHashMap, FxHashSet};
use serde::de::{
    self, DeserializeOwned, DeserializeSeed, Deserializer, IntoDeserializer, Visitor,
    value::MapAccessDeserializer,
};

use super::{
    path::{Path, Step},
    tree::{Node, Origin, Table, Value},
};
use crate::{Problem, text_file::digest};

/// A key that the struct which was read from its table does not have.
pub(super) struct Stray {
    pub(super) path: Path,
    origin: Origin,
    what: String,
}

impl Stray {
    pub(super) fn into_problem(self) -> Problem {
        self.origin.plain_problem(&self.path, self.what)
    }
}

/// What a reading has found.
pub(super) struct Found<T> {
    pub(super) value: T,
    pub(super) strays: Vec<Stray>,
    /// Sums up the fields that were set under several names. Those depend on the order of the sources too.
    pub(super) digest: u64,
}

/// Reads `node`, which is at `path`. A struct reads `as_struct` instead.
pub(super) fn read<T: DeserializeOwned>(
    node: &Node,
    as_struct: &Node,
    path: &Path,
) -> Result<Found<T>, Mismatch> {
    let mut attempt = Trial {
        path,
        as_struct,
        excused: FxHashSet::default(),
        strays: RefCell::default(),
        joined: RefCell::default(),
    };
    let mut unhelped = None;
    loop {
        let reader = Reader {
            attempt: &attempt,
            node,
            trail: None,
            group: 0,
            looseness: None,
        };
        let mismatch = match reader.read(std::marker::PhantomData) {
            Ok(value) => {
                let joined = attempt.joined.get_mut().values();
                return Ok(Found {
                    value,
                    digest: joined.map(digest).fold(0, u64::wrapping_add),
                    strays: attempt.strays.into_inner(),
                });
            }
            Err(mismatch) => mismatch,
        };
        attempt.strays.get_mut().clear();
        match mismatch
            .excuse()
            .filter(|excuse| attempt.excused.insert(*excuse))
        {
            // If a guess at the types fails too, what went wrong without it is the better message.
            Some(Excuse::Typed(at)) => unhelped = Some((at, mismatch)),
            Some(_) => {}
            None => {
                return Err(unhelped
                    .filter(|(at, _)| mismatch.excuse() == Some(Excuse::Typed(*at)))
                    .map_or(mismatch, |it| it.1));
            }
        }
    }
}

struct Trial<'a> {
    path: &'a Path,
    as_struct: &'a Node,
    excused: FxHashSet<Excuse>,
    strays: RefCell<Vec<Stray>>,
    /// What [`aliases`] has joined, by the address of the latest part and the place in the type. Excuses name nodes by
    /// their addresses, so these must last from one try to the next.
    joined: RefCell<FxHashMap<(usize, u64), Rc<Node>>>,
}

fn address(node: &Node) -> usize {
    std::ptr::from_ref(node).addr()
}

#[derive(Clone, Copy)]
struct Reader<'a> {
    attempt: &'a Trial<'a>,
    node: &'a Node,
    /// The way here, innermost step first.
    trail: Option<(&'a Reader<'a>, &'a Step)>,
    /// Stands for its place in the type, which the entries of a list or map share. What holds for one holds for all.
    group: u64,
    /// The excuse of the node above it that serde is reading whole, if there is one.
    looseness: Option<Excuse>,
}

impl<'a> Reader<'a> {
    fn path(&self) -> Path {
        self.trail.map_or_else(
            || self.attempt.path.clone(),
            |(above, step)| above.path().with(step.clone()),
        )
    }

    fn group_under(&self, field: &str) -> u64 {
        BuildHasherDefault::<DefaultHasher>::default().hash_one((self.group, field))
    }

    fn has(&self, excuse: Excuse) -> bool {
        self.attempt.excused.contains(&excuse)
    }

    fn read<'de, S: DeserializeSeed<'de>>(self, seed: S) -> Result<S::Value, Mismatch> {
        seed.deserialize(self).map_err(|mismatch| {
            let at = address(self.node);
            let is_own = !mismatch.is_placed();
            let excuse = match self.node.value {
                Value::Blank | Value::Null => Some(Excuse::Absent(self.group)),
                Value::Table(_) if is_own && !self.has(Excuse::Sparse(at)) => {
                    Some(Excuse::Sparse(at))
                }
                Value::Table(_) | Value::List(_) | Value::Variable(_) if is_own => {
                    Some(Excuse::Typed(at))
                }
                _ => None,
            };
            mismatch.at(self.node, || self.path()).or_excuse(excuse)
        })
    }

    fn read_child<'de, S: DeserializeSeed<'de>>(
        &self,
        seed: S,
        node: &Node,
        step: &Step,
        group: u64,
    ) -> Result<S::Value, Mismatch> {
        Reader {
            node,
            trail: Some((self, step)),
            group,
            ..*self
        }
        .read(seed)
    }

    /// The same, with the excuses of its own node.
    fn loosened(self) -> Self {
        let own = [Excuse::Typed, Excuse::Sparse]
            .map(|excuse| excuse(address(self.node)))
            .into_iter()
            .find(|it| self.has(*it));
        Self {
            looseness: own.or(self.looseness),
            ..self
        }
    }

    /// The same, for a type that says what it wants, and so needs no guess.
    fn exact(self) -> Self {
        Self {
            looseness: None,
            ..self
        }
    }

    fn text(self) -> Option<&'a str> {
        match &self.node.value {
            Value::Text(text) => Some(text),
            Value::Variable(variable) => Some(&variable.text),
            _ => None,
        }
    }

    fn entries(self, table: &'a Table, fields: Option<&'static [&'static str]>) -> Entries<'a> {
        Entries {
            above: self,
            rest: table.iter(),
            current: None,
            joined: None,
            fields,
        }
    }

    fn visit_items<'de, V: Visitor<'de>>(
        self,
        items: Vec<&'a Node>,
        visitor: V,
    ) -> Result<V::Value, Mismatch> {
        let length = items.len();
        let mut items = Items {
            above: self,
            rest: items.into_iter().enumerate(),
        };
        let value = visitor.visit_seq(&mut items)?;
        match items.rest.next() {
            Some((taken, _)) => Err(Mismatch::new(
                format!("expected {taken} entries, found {length}"),
                "remove the others",
            )),
            None => Ok(value),
        }
    }

    /// Gives the node as it was written.
    fn visit<'de, V: Visitor<'de>>(self, visitor: V) -> Result<V::Value, Mismatch> {
        match &self.node.value {
            Value::Blank | Value::Null => visitor.visit_unit(),
            Value::Bool(value) => visitor.visit_bool(*value),
            Value::Integer(value) => visit_integer(*value, visitor),
            Value::Huge(value) => visitor.visit_u128(*value),
            Value::Float(value) => visitor.visit_f64(*value),
            Value::Text(text) => visitor.visit_str(text),
            Value::Variable(variable) => visitor.visit_str(&variable.text),
            Value::Bytes(bytes) => visitor.visit_bytes(bytes),
            Value::Table(table) => visitor.visit_map(self.entries(table, None)),
            Value::List(list) => self.visit_items(list.iter().collect(), visitor),
            Value::Flawed(flawed) => Err(Mismatch::new(&flawed.what, &flawed.fix)),
        }
    }

    fn float(self) -> Option<f64> {
        match self.node.value {
            Value::Integer(value) => Some(value as f64),
            Value::Huge(value) => Some(value as f64),
            Value::Float(value) => Some(value),
            _ => spelled(self.text()?)
                .filter(|it: &f64| it.is_finite() || !self.text().is_some_and(has_digits)),
        }
    }
}

fn spelled<T: std::str::FromStr>(text: &str) -> Option<T> {
    text.trim().to_lowercase().parse().ok()
}

fn has_digits(text: &str) -> bool {
    text.contains(|c: char| c.is_ascii_digit())
}

fn visit_integer<'de, V: Visitor<'de>>(value: i128, visitor: V) -> Result<V::Value, Mismatch> {
    match (i64::try_from(value), u64::try_from(value)) {
        (Ok(value), _) => visitor.visit_i64(value),
        (_, Ok(value)) => visitor.visit_u64(value),
        _ => visitor.visit_i128(value),
    }
}

macro_rules! methods {
    ($($($method:ident)* => |$reader:ident, $visitor:ident| $body:expr;)*) => {$($(
        fn $method<V: Visitor<'de>>(self, $visitor: V) -> Result<V::Value, Mismatch> {
            let $reader = self;
            $body
        }
    )*)*};
}

impl<'de> Deserializer<'de> for Reader<'_> {
    type Error = Mismatch;

    /// The type does not say what it wants, so a variable is of the kind that it overrode.
    fn deserialize_any<V: Visitor<'de>>(self, visitor: V) -> Result<V::Value, Mismatch> {
        if let Some(text) = self.text()
            && let Some(notation) = Notation::ALL
                .into_iter()
                .find(|&it| self.has(Excuse::Notation(it, digest(text))))
        {
            return notation.visit(text, visitor);
        }
        let reader = self.loosened();
        let may_guess = matches!(reader.looseness, Some(Excuse::Typed(_)));
        match &self.node.value {
            Value::Variable(variable) if variable.was_typed || may_guess => {
                let text = &*variable.text;
                match (
                    spelled(text),
                    spelled(text),
                    self.float().filter(|_| has_digits(text)),
                    self.node.items(),
                ) {
                    _ if text.is_empty() => visitor.visit_unit(),
                    (Some(value), ..) => visitor.visit_bool(value),
                    (_, Some(value), ..) => visit_integer(value, visitor),
                    (_, _, Some(value), _) => visitor.visit_f64(value),
                    (.., Some(items)) => reader.visit_items(items, visitor),
                    _ => visitor.visit_str(text),
                }
            }
            Value::Table(_) if may_guess => reader.visit_as_list(visitor),
            _ => reader.visit(visitor),
        }
    }

    methods! {
        deserialize_bool => |reader, visitor| match reader.text().and_then(spelled) {
            Some(value) => visitor.visit_bool(value),
            None => reader.visit(visitor),
        };
        deserialize_i8 deserialize_i16 deserialize_i32 deserialize_i64 deserialize_i128
        deserialize_u8 deserialize_u16 deserialize_u32 deserialize_u64 deserialize_u128 => |reader, visitor| {
            match reader.text().map(|text| (spelled(text), spelled(text))) {
                Some((Some(value), _)) => visit_integer(value, visitor),
                Some((_, Some(value))) => visitor.visit_u128(value),
                _ => reader.visit(visitor),
            }
        };
        deserialize_f32 => |reader, visitor| match reader.float() {
            Some(value) if value.is_finite() && (value as f32).is_infinite() => {
                Err(de::Error::invalid_value(de::Unexpected::Other(""), &visitor))
            }
            _ => reader.deserialize_f64(visitor),
        };
        deserialize_f64 => |reader, visitor| match reader.float() {
            Some(value) => visitor.visit_f64(value),
            None => reader.visit(visitor),
        };
        deserialize_char deserialize_str deserialize_string => |reader, visitor| match reader.node.value {
            Value::Bytes(_) => Err(de::Error::invalid_type(de::Unexpected::Bytes(&[]), &visitor)),
            _ => reader.visit_as_text(visitor),
        };
        // Random bytes can pass for UTF-16, so only a file in UTF-8 is given as its text.
        deserialize_bytes deserialize_byte_buf => |reader, visitor| match reader.node.file() {
            Some(file) if file.contains(&0) || str::from_utf8(file).is_err() => visitor.visit_bytes(file),
            _ => reader.exact().visit(visitor),
        };
        deserialize_unit deserialize_identifier => |reader, visitor| reader.exact().visit(visitor);
        deserialize_seq => |reader, visitor| reader.exact().visit_as_list(visitor);
        // A struct with a flattened field is read as a map, and serde reads the values of that field whole.
        deserialize_map => |reader, visitor| {
            let is_struct = reader.trail.is_none() && (&visitor as &dyn de::Expected).to_string().starts_with("struct ");
            let node = if is_struct { reader.attempt.as_struct } else { reader.node };
            Reader { node, ..reader.exact().loosened() }.visit(visitor)
        };
        deserialize_ignored_any => |_reader, visitor| visitor.visit_unit();
    }

    fn deserialize_option<V: Visitor<'de>>(self, visitor: V) -> Result<V::Value, Mismatch> {
        let is_empty = matches!(&self.node.value, Value::Variable(it) if it.text.is_empty());
        let excuse = is_empty.then_some(Excuse::Absent(self.group));
        if self.node.is_unset() || excuse.is_some_and(|excuse| self.has(excuse)) {
            return visitor.visit_none();
        }
        visitor
            .visit_some(self)
            .map_err(|mismatch| mismatch.or_excuse(excuse))
    }

    fn deserialize_unit_struct<V: Visitor<'de>>(
        self,
        _: &str,
        visitor: V,
    ) -> Result<V::Value, Mismatch> {
        self.deserialize_unit(visitor)
    }

    fn deserialize_newtype_struct<V: Visitor<'de>>(
        self,
        _: &str,
        visitor: V,
    ) -> Result<V::Value, Mismatch> {
        visitor.visit_newtype_struct(self)
    }

    fn deserialize_tuple<V: Visitor<'de>>(
        self,
        _: usize,
        visitor: V,
    ) -> Result<V::Value, Mismatch> {
        self.deserialize_seq(visitor)
    }

    fn deserialize_tuple_struct<V: Visitor<'de>>(
        self,
        _: &str,
        _: usize,
        visitor: V,
    ) -> Result<V::Value, Mismatch> {
        self.deserialize_seq(visitor)
    }

    fn deserialize_struct<V: Visitor<'de>>(
        self,
        _: &str,
        fields: &'static [&'static str],
        visitor: V,
    ) -> Result<V::Value, Mismatch> {
        let node = if self.trail.is_none() {
            self.attempt.as_struct
        } else {
            self.node
        };
        match (
            node.table(),
            Notation::of_fields(fields).zip(node.written()),
        ) {
            (Some(table), _) => visitor.visit_map(self.exact().entries(table, Some(fields))),
            (_, Some((notation, text))) => notation.visit(text, visitor),
            _ => self.exact().visit(visitor),
        }
    }

    fn deserialize_enum<V: Visitor<'de>>(
        self,
        _: &str,
        variants: &'static [&'static str],
        visitor: V,
    ) -> Result<V::Value, Mismatch> {
        let has_one_entry = |table: &&Table| {
            table.len() == 1 || table.values().filter(|it| !it.is_unset()).count() == 1
        };
        match (self.node.written(), self.node.table().filter(has_one_entry)) {
            (Some(name), _) => visitor.visit_enum(name.into_deserializer()),
            (_, Some(table)) => {
                // A later source chooses another variant by setting the earlier one to `null`.
                let reader = Self {
                    looseness: (table.len() > 1).then_some(Excuse::Sparse(0)),
                    ..self
                };
                visitor.visit_enum(MapAccessDeserializer::new(
                    reader.entries(table, Some(variants)),
                ))
            }
            _ => self.exact().visit(visitor),
        }
    }
}

impl Reader<'_> {
    /// A type that asks for text may accept a number too, so it is first given the number.
    fn visit_as_text<'de, V: Visitor<'de>>(self, visitor: V) -> Result<V::Value, Mismatch> {
        let excuse = self
            .node
            .value
            .is_typed()
            .then_some(Excuse::Written(self.group));
        match self.node.written() {
            Some(text) if excuse.is_some_and(|excuse| self.has(excuse)) => visitor.visit_str(text),
            _ => self
                .exact()
                .visit(visitor)
                .map_err(|mismatch| mismatch.or_excuse(excuse)),
        }
    }

    fn visit_as_list<'de, V: Visitor<'de>>(self, visitor: V) -> Result<V::Value, Mismatch> {
        match (self.node.items(), self.node.file()) {
            (Some(items), _) => self.visit_items(items, visitor),
            // An empty file stands for an empty variable, which is no list.
            (None, Some(file)) if !file.is_empty() => bytes::visit(file, visitor),
            _ => self.visit(visitor),
        }
    }
}
