//! Reads typed values out of the configuration.
//!
//! The layering crate's own deserializer rounds `80.5` to a port, takes `true` for 1, and puts values
//! into its errors. This one converts only between text and what the text spells.

use config::{Value, ValueKind};
use serde::de::{
    self, DeserializeOwned, DeserializeSeed, Deserializer, IntoDeserializer, Visitor, value::MapAccessDeserializer,
};

use super::{environment, mismatch::Mismatch};

#[derive(Clone, Copy)]
pub(super) struct Reader<'a>(&'a Value);

impl<'a> Reader<'a> {
    pub(super) fn read<T: DeserializeOwned>(value: &Value) -> Result<T, Mismatch> {
        T::deserialize(Reader(value)).map_err(|error| error.at(value))
    }

    fn text(self) -> Option<&'a str> {
        if let ValueKind::String(text) = &self.0.kind { Some(text) } else { None }
    }

    fn entries(self) -> Entries<'a> {
        let mut sorted = Vec::new();
        if let ValueKind::Table(table) = &self.0.kind {
            sorted.extend(table);
        }
        sorted.sort_by_key(|(key, _)| std::cmp::Reverse(*key));
        Entries { rest: sorted, current: None, fields: &[] }
    }
}

/// The environment has only text, so a number or a boolean may be spelled.
macro_rules! spelled {
    ($($method:ident: $($ty:ty => $visit:ident),*;)*) => {$(
        fn $method<V: Visitor<'de>>(self, visitor: V) -> Result<V::Value, Mismatch> {
            $(if let Some(Ok(value)) = self.text().map(|text| text.trim().to_lowercase().parse::<$ty>()) {
                return visitor.$visit(value);
            })*
            self.deserialize_any(visitor)
        }
    )*};
}

impl<'de> Deserializer<'de> for Reader<'_> {
    type Error = Mismatch;

    fn deserialize_any<V: Visitor<'de>>(self, visitor: V) -> Result<V::Value, Mismatch> {
        match &self.0.kind {
            ValueKind::Nil => visitor.visit_unit(),
            ValueKind::Boolean(value) => visitor.visit_bool(*value),
            ValueKind::I64(value) => visitor.visit_i64(*value),
            ValueKind::I128(value) => visitor.visit_i128(*value),
            ValueKind::U64(value) => visitor.visit_u64(*value),
            ValueKind::U128(value) => visitor.visit_u128(*value),
            ValueKind::Float(value) => visitor.visit_f64(*value),
            ValueKind::String(text) => visitor.visit_str(text),
            ValueKind::Table(_) => visitor.visit_map(self.entries()),
            ValueKind::Array(list) => {
                let mut items = Items(list.iter().enumerate());
                let value = visitor.visit_seq(&mut items)?;
                match items.0.next() {
                    Some((taken, _)) => Err(Mismatch::new(format!("expected {taken} entries, found {}", list.len()))),
                    None => Ok(value),
                }
            }
        }
    }

    spelled! {
        deserialize_bool: bool => visit_bool;
        deserialize_i8: i64 => visit_i64;
        deserialize_i16: i64 => visit_i64;
        deserialize_i32: i64 => visit_i64;
        deserialize_i64: i64 => visit_i64;
        deserialize_i128: i128 => visit_i128;
        deserialize_u8: i64 => visit_i64;
        deserialize_u16: i64 => visit_i64;
        deserialize_u32: i64 => visit_i64;
        deserialize_u64: u64 => visit_u64;
        deserialize_u128: u128 => visit_u128;
        deserialize_f32: f64 => visit_f64;
        deserialize_f64: f64 => visit_f64;
    }

    fn deserialize_option<V: Visitor<'de>>(self, visitor: V) -> Result<V::Value, Mismatch> {
        if matches!(self.0.kind, ValueKind::Nil) { visitor.visit_none() } else { visitor.visit_some(self) }
    }

    fn deserialize_newtype_struct<V: Visitor<'de>>(self, _: &str, visitor: V) -> Result<V::Value, Mismatch> {
        visitor.visit_newtype_struct(self)
    }

    fn deserialize_struct<V: Visitor<'de>>(
        self,
        _: &str,
        fields: &'static [&'static str],
        visitor: V,
    ) -> Result<V::Value, Mismatch> {
        match self.0.kind {
            ValueKind::Table(_) => visitor.visit_map(Entries { fields, ..self.entries() }),
            _ => self.deserialize_any(visitor),
        }
    }

    fn deserialize_enum<V: Visitor<'de>>(self, _: &str, _: &[&str], visitor: V) -> Result<V::Value, Mismatch> {
        match &self.0.kind {
            ValueKind::String(name) => visitor.visit_enum(name.as_str().into_deserializer()),
            ValueKind::Table(table) if table.len() == 1 => {
                visitor.visit_enum(MapAccessDeserializer::new(self.entries()))
            }
            _ => self.deserialize_any(visitor),
        }
    }

    serde::forward_to_deserialize_any! {
        char str string bytes byte_buf unit unit_struct seq tuple tuple_struct map identifier ignored_any
    }
}

fn read<'de, S: DeserializeSeed<'de>>(
    seed: S,
    value: &Value,
    step: impl FnOnce() -> String,
) -> Result<S::Value, Mismatch> {
    seed.deserialize(Reader(value)).map_err(|error| error.at(value).under(&step()))
}

struct Items<'a>(std::iter::Enumerate<std::slice::Iter<'a, Value>>);

impl<'de> de::SeqAccess<'de> for Items<'_> {
    type Error = Mismatch;

    fn next_element_seed<S: DeserializeSeed<'de>>(&mut self, seed: S) -> Result<Option<S::Value>, Mismatch> {
        self.0.next().map(|(at, value)| read(seed, value, || format!("[{at}]"))).transpose()
    }
}

struct Entries<'a> {
    rest: Vec<(&'a String, &'a Value)>,
    current: Option<(&'a String, &'a Value)>,
    fields: &'static [&'static str],
}

impl<'de> de::MapAccess<'de> for Entries<'_> {
    type Error = Mismatch;

    fn next_key_seed<S: DeserializeSeed<'de>>(&mut self, seed: S) -> Result<Option<S::Value>, Mismatch> {
        self.current = self.rest.pop();
        let as_value = |key: &str, value: &Value| {
            // A variable's name cannot say that a field is in camel case.
            let key = if environment::is_origin_of(value) && !self.fields.is_empty() {
                environment::spelling(key, self.fields.iter().copied())
            } else {
                key.into()
            };
            Value::new(value.origin().map(String::from).as_ref(), key)
        };
        self.current.map(|(key, value)| read(seed, &as_value(key, value), || key.clone())).transpose()
    }

    fn next_value_seed<S: DeserializeSeed<'de>>(&mut self, seed: S) -> Result<S::Value, Mismatch> {
        let (key, value) =
            self.current.take().ok_or_else(|| Mismatch::new("a value was read before its key".into()))?;
        read(seed, value, || key.clone())
    }
}
