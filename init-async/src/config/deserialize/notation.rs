//! Types that people write as text, though serde reads them as structs.

use std::time::Duration;

use serde::de::{Visitor, value::MapDeserializer};

use super::Mismatch;

#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub(super) enum Notation {
    /// `1h 30m`, for a [`Duration`].
    Duration,
    /// `2030-01-31T12:00:00Z` or a part of it, for the dates and times of the crate `toml`.
    TomlDate,
}

/// The one field of `toml`'s dates and times, which holds their text.
const TOML_DATE: &str = "$__toml_private_datetime";

impl Notation {
    pub(super) const ALL: [Self; 2] = [Self::Duration, Self::TomlDate];

    /// That of the struct with these fields.
    pub(super) fn of_fields(fields: &[&str]) -> Option<Self> {
        match fields {
            ["secs", "nanos"] => Some(Self::Duration),
            [TOML_DATE] => Some(Self::TomlDate),
            _ => None,
        }
    }

    /// That of the type whose visitor says that it expects this.
    pub(super) fn of_expected(expected: &str) -> Option<Self> {
        match expected {
            "struct Duration" => Some(Self::Duration),
            "a TOML datetime" => Some(Self::TomlDate),
            _ => None,
        }
    }

    /// What to say of a value that is not written in it.
    pub(super) fn mismatch(self) -> Mismatch {
        match self {
            Self::Duration => Mismatch::new(
                "expected a duration",
                "write each number with its unit, as in \"250ms\", \"30s\", \"1h 30m\" or \"7d\"",
            ),
            Self::TomlDate => Mismatch::new(
                "expected a date or a time",
                "write it as in 2030-01-31, 12:00:00 or 2030-01-31T12:00:00Z",
            ),
        }
    }

    /// Gives `visitor` the struct that `text` stands for.
    pub(super) fn visit<'de, V: Visitor<'de>>(
        self,
        text: &str,
        visitor: V,
    ) -> Result<V::Value, Mismatch> {
        match self {
            Self::Duration => {
                let duration = duration(text.trim()).ok_or_else(|| self.mismatch())?;
                let fields = [
                    ("secs", duration.as_secs()),
                    ("nanos", duration.subsec_nanos().into()),
                ];
                visitor.visit_map(MapDeserializer::new(fields.into_iter()))
            }
            Self::TomlDate => visitor
                .visit_map(MapDeserializer::<_, Mismatch>::new(
                    [(TOML_DATE, text.trim())].into_iter(),
                ))
                .map_err(|_| self.mismatch()),
        }
    }
}

fn duration(text: &str) -> Option<Duration> {
    // The parser would take `5M` for five months, and `1 30s` for 130 seconds.
    let is_digit = |c: char| c.is_ascii_digit();
    let words = || text.split_whitespace();
    let lacks_unit = words()
        .zip(words().skip(1))
        .any(|(word, next)| word.ends_with(is_digit) && next.starts_with(is_digit));
    if lacks_unit || text.contains('M') {
        return None;
    }
    humantime::parse_duration(text).ok()
}
