//! Reads the text files that people edit, however their editor saved them.

use std::{
    fmt,
    fs::{self, File},
    hash::{BuildHasher, Hash, RandomState},
    io::{self, Read},
    path::{Path, PathBuf},
    sync::LazyLock,
};

use jsonc_parser::ParseOptions;

const MOST_BYTES: u64 = 4 << 20;

/// A line and a column, in characters, both from 1.
pub(crate) struct Position(pub(crate) usize, pub(crate) usize);

impl Position {
    /// Where `before` ends.
    pub(crate) fn after(before: &str) -> Self {
        Self(
            before.matches('\n').count() + 1,
            before
                .rsplit('\n')
                .next()
                .map_or(0, |line| line.chars().count())
                + 1,
        )
    }
}

impl fmt::Display for Position {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}:{}", self.0, self.1)
    }
}

pub(crate) enum Unreadable {
    File(io::Error),
    Encoding(Position, &'static str),
}

impl Unreadable {
    pub(crate) fn describe(&self, path: &Path) -> String {
        match self {
            Self::File(error) => format!("{}: cannot be read: {error}", shown(path)),
            Self::Encoding(at, encoding) => {
                format!(
                    "{}:{at}: this is not valid {encoding}; save the file as UTF-8",
                    shown(path)
                )
            }
        }
    }
}

/// Sums up what was read, for a reload to compare. Its keys are this process's own, so no content can be made to
/// pass for another.
pub(crate) fn digest(content: impl Hash) -> u64 {
    static KEYS: LazyLock<RandomState> = LazyLock::new(RandomState::new);
    KEYS.hash_one(content)
}

/// A path for a message, with any control characters escaped.
pub(crate) fn shown(path: &Path) -> String {
    crate::Tag::from(path.display().to_string()).to_string()
}

/// The text, with no byte-order mark, and with `\n` for every line ending.
pub(crate) fn read(path: &Path) -> Result<String, Unreadable> {
    verbatim(&bytes(path).map_err(Unreadable::File)?).map(|text| clean(&text))
}

/// The text in `bytes`, with no byte-order mark, and with its line endings as they are.
pub(crate) fn verbatim(bytes: &[u8]) -> Result<String, Unreadable> {
    let (text, valid, encoding) = decode(bytes);
    if valid {
        Ok(without_mark(&text).into())
    } else {
        Err(Unreadable::Encoding(
            Position::after(&clean(&text)),
            encoding,
        ))
    }
}

/// Those of `files` that hold nothing but white space, as one does while it is being written.
pub(crate) fn blanks(mut files: Vec<PathBuf>) -> Vec<PathBuf> {
    files.retain(|path| read(path).is_ok_and(|text| text.trim().is_empty()));
    files
}

/// What [`read`] makes of a file with this text.
pub(crate) fn clean(text: &str) -> String {
    without_mark(text).replace("\r\n", "\n").replace('\r', "\n")
}

fn without_mark(text: &str) -> &str {
    text.strip_prefix('\u{feff}').unwrap_or(text)
}

/// JSON, with comments and trailing commas.
pub(crate) const JSON: ParseOptions = ParseOptions {
    allow_comments: true,
    allow_trailing_commas: true,
    allow_loose_object_property_names: false,
    allow_missing_commas: false,
    allow_single_quoted_strings: false,
    allow_hexadecimal_numbers: false,
    allow_unary_plus_numbers: false,
    allow_bare_decimal_point_numbers: false,
    allow_non_finite_numbers: false,
    allow_extended_string_escapes: false,
};

/// All that a regular file holds, if that is within the limit.
pub(crate) fn bytes(path: &Path) -> io::Result<Vec<u8>> {
    // Opening a pipe could block for good.
    if !fs::metadata(path)?.is_file() {
        return Err(io::Error::other("it is not a regular file"));
    }
    let mut bytes = Vec::new();
    File::open(path)?
        .take(MOST_BYTES + 1)
        .read_to_end(&mut bytes)?;
    if bytes.len() as u64 > MOST_BYTES {
        Err(io::Error::other("it is larger than the limit of 4 MiB"))
    } else {
        Ok(bytes)
    }
}

/// As much as decodes, whether that is all, and the encoding.
fn decode(bytes: &[u8]) -> (String, bool, &'static str) {
    // With no mark, a zero in the first character, which is ASCII in all these formats, gives UTF-16 away.
    let unit: fn([u8; 2]) -> u16 = match bytes {
        [0xff, 0xfe, 0, 0, ..] | [0, 0, ..] => return (String::new(), false, "UTF-8 or UTF-16"),
        [0xff, 0xfe, ..] | [_, 0, ..] => u16::from_le_bytes,
        [0xfe, 0xff, ..] | [0, _, ..] => u16::from_be_bytes,
        _ => {
            let valid = bytes.utf8_chunks().next().map_or("", |chunk| chunk.valid());
            return (valid.into(), valid.len() == bytes.len(), "UTF-8");
        }
    };
    let (units, odd) = bytes.as_chunks();
    let text: String = char::decode_utf16(units.iter().copied().map(unit))
        .map_while(Result::ok)
        .collect();
    let valid = odd.is_empty() && text.encode_utf16().count() == units.len();
    (text, valid, "UTF-16")
}
