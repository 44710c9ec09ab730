//! The references and escapes in a value of a `.env` file.
//!
//! No message here gives the name in a reference, since it may be part of a password.

use super::{Environment, Flaw};
use crate::config::tree::MOST_LEVELS;

const QUOTE_IT: &str = "set that variable, or put the text in single quotes to keep its `$`";

pub(super) struct Expander<'a> {
    pub(super) process: &'a Environment,
    pub(super) earlier: &'a Environment,
    /// How many more bytes the file's references may stand for.
    pub(super) room: &'a mut usize,
}

/// A character of a value, once its escapes are read.
#[derive(Clone, Copy, PartialEq)]
enum Piece {
    Plain(char),
    /// A `$` that was not escaped.
    Dollar,
}

use Piece::{Dollar, Plain};

impl Piece {
    fn of(c: char) -> Self {
        if c == '$' { Dollar } else { Plain(c) }
    }

    fn char(&self) -> char {
        if let Plain(c) = self { *c } else { '$' }
    }
}

impl Expander<'_> {
    /// A value with no quotes, in which a backslash is just that.
    pub(super) fn bare(&mut self, text: &str) -> Result<String, Flaw> {
        self.expand(&text.chars().map(Piece::of).collect::<Vec<_>>(), 0)
    }

    /// A value in double quotes.
    pub(super) fn quoted(&mut self, text: &str) -> Result<String, Flaw> {
        self.expand(&unescape(text)?, 0)
    }

    fn expand(&mut self, mut rest: &[Piece], depth: usize) -> Result<String, Flaw> {
        if depth > MOST_LEVELS {
            return Err(too_much());
        }
        let mut text = String::new();
        loop {
            text += &take_while(&mut rest, |it| it != Dollar);
            let dollars = take_while(&mut rest, |it| it == Dollar);
            let next = rest.first().map(Piece::char);
            if dollars.is_empty() {
                return Ok(text);
            }
            // `$$` is one `$` where a reference could follow. Elsewhere, as in `pa$$`, there is nothing to escape.
            if !next.is_some_and(|c| c == '{' || is_of_name(c)) {
                text += &dollars;
                continue;
            }
            text += &dollars[..dollars.len() / 2];
            match next {
                _ if dollars.len() % 2 == 0 => {}
                Some('0'..='9') => text.push('$'),
                Some('{') => text += &self.braced(take_braced(&mut rest)?, depth)?,
                _ => {
                    let name = take_while(&mut rest, |it| is_of_name(it.char()));
                    text += &self.value(&name)?.ok_or_else(not_set)?;
                }
            }
        }
    }

    /// `${NAME}`, perhaps with a default (`-`), a requirement (`?`) or a replacement (`+`).
    fn braced(&mut self, mut inside: &[Piece], depth: usize) -> Result<String, Flaw> {
        let name = take_while(&mut inside, |it| !":-?+".contains(it.char()));
        let mut value = self.value(&name)?;
        // After a colon, an empty variable counts as not set.
        if let [Plain(':'), _, ..] = inside {
            value = value.filter(|value| !value.is_empty());
            inside = &inside[1..];
        }
        match (inside, value) {
            ([] | [Plain('-' | '?'), ..], Some(value)) => Ok(value),
            ([] | [Plain('?'), ..], None) => Err(not_set()),
            ([Plain('-'), other @ ..], None) | ([Plain('+'), other @ ..], Some(_)) => {
                self.expand(other, depth + 1)
            }
            ([Plain('+'), ..], None) => Ok(String::new()),
            _ => Err(malformed()),
        }
    }

    fn value(&mut self, name: &str) -> Result<Option<String>, Flaw> {
        let Some((value, _)) = self.process.get(name).or(self.earlier.get(name)) else {
            return Ok(None);
        };
        let value = value.as_ref().map_err(|(what, fix)| {
            let cause = what.trim_start_matches(PASSED_ON);
            (format!("{PASSED_ON}{cause}"), *fix)
        })?;
        *self.room = self.room.checked_sub(value.len()).ok_or_else(too_much)?;
        Ok(Some(value.clone()))
    }
}

const PASSED_ON: &str = "its `$` names a variable that is at fault: ";

fn is_of_name(c: char) -> bool {
    c.is_ascii_alphanumeric() || c == '_'
}

fn take_while(rest: &mut &[Piece], is_taken: impl Fn(Piece) -> bool) -> String {
    let (taken, after) = rest.split_at(rest.iter().take_while(|it| is_taken(**it)).count());
    *rest = after;
    taken.iter().map(Piece::char).collect()
}

/// Takes the braces that `rest` begins with, and gives what is inside them.
fn take_braced<'a>(rest: &mut &'a [Piece]) -> Result<&'a [Piece], Flaw> {
    let mut open = 0_usize;
    let closes = |piece: &Piece| {
        open += usize::from(*piece == Plain('{'));
        open -= usize::from(*piece == Plain('}'));
        open == 0
    };
    let end = rest.iter().position(closes).ok_or_else(malformed)?;
    let inside = &rest[1..end];
    *rest = &rest[end + 1..];
    Ok(inside)
}

fn unescape(text: &str) -> Result<Vec<Piece>, Flaw> {
    let mut pieces = Vec::new();
    let mut has_control = false;
    let mut is_like_a_path = matches!(
        text.as_bytes(),
        [drive, b':', b'\\', next, ..] if drive.is_ascii_alphabetic() && *next != b'\\'
    );
    let mut chars = text.chars();
    while let Some(c) = chars.next() {
        let Some(escaped) = (c == '\\').then(|| chars.next()).flatten() else {
            pieces.push(Piece::of(c));
            continue;
        };
        if let Some(control) = control(escaped) {
            has_control = true;
            pieces.push(Plain(control));
        } else if "\\\"'$ ".contains(escaped) {
            pieces.push(Plain(escaped));
        } else if escaped == '0' {
            // Docker Compose may read an octal code here, and other readers do not.
            return Err(unclear());
        } else {
            is_like_a_path = true;
            pieces.extend([Plain('\\'), Plain(escaped)]);
        }
    }
    // Nobody means a tab by "C:\temp".
    if has_control && is_like_a_path {
        return Err(unclear());
    }
    Ok(pieces)
}

fn control(escaped: char) -> Option<char> {
    match escaped {
        'a' => Some('\x07'),
        'b' => Some('\x08'),
        'f' => Some('\x0c'),
        'n' => Some('\n'),
        'r' => Some('\r'),
        't' => Some('\t'),
        'v' => Some('\x0b'),
        _ => None,
    }
}

fn not_set() -> Flaw {
    ("its `$` names a variable that is not set".into(), QUOTE_IT)
}

fn malformed() -> Flaw {
    (
        "its `${` begins no reference".into(),
        "write `${NAME}` or `${NAME:-default}`, or put the text in single quotes to keep its `$`",
    )
}

fn unclear() -> Flaw {
    (
        "its backslashes can be read in several ways".into(),
        "put the value in single quotes, or double each backslash",
    )
}

fn too_much() -> Flaw {
    (
        format!("its references are past the limit of 16 MiB, or of {MOST_LEVELS} levels"),
        "nest fewer references",
    )
}
