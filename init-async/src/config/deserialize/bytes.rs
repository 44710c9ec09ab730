//! A folder's file as a list of bytes, for `Vec<u8>` and `[u8; N]`.

use serde::de::{DeserializeSeed, Deserializer, SeqAccess, Visitor};

use super::{Mismatch, mismatch::WRITE_A_LIST};

pub(super) fn visit<'de, V: Visitor<'de>>(file: &[u8], visitor: V) -> Result<V::Value, Mismatch> {
    let mut rest = Bytes(file.iter());
    let value = visitor.visit_seq(&mut rest)?;
    match rest.0.len() {
        0 => Ok(value),
        left => Err(Mismatch::new(
            format!("expected {} bytes, found {}", file.len() - left, file.len()),
            "a final line ending counts too",
        )),
    }
}

struct Bytes<'a>(std::slice::Iter<'a, u8>);

impl<'de> SeqAccess<'de> for Bytes<'_> {
    type Error = Mismatch;

    fn next_element_seed<S: DeserializeSeed<'de>>(
        &mut self,
        seed: S,
    ) -> Result<Option<S::Value>, Mismatch> {
        let read = |&byte: &u8| seed.deserialize(Byte(byte));
        self.0.next().map(read).transpose()
    }
}

/// Only a `u8` can read it. Otherwise a file with `80` would give a list of ports the codes of those two digits.
struct Byte(u8);

impl<'de> Deserializer<'de> for Byte {
    type Error = Mismatch;

    fn deserialize_u8<V: Visitor<'de>>(self, visitor: V) -> Result<V::Value, Mismatch> {
        visitor.visit_u8(self.0)
    }

    fn deserialize_any<V: Visitor<'de>>(self, _: V) -> Result<V::Value, Mismatch> {
        Err(Mismatch::new(
            "expected a list, found a file that does not spell one",
            WRITE_A_LIST,
        ))
    }

    serde::forward_to_deserialize_any! {
        bool i8 i16 i32 i64 i128 u16 u32 u64 u128 f32 f64 char str string bytes byte_buf option unit
        unit_struct newtype_struct seq tuple tuple_struct map struct enum identifier ignored_any
    }
}
