//! `.env` files.

use std::{
    cell::Cell,
    io::{self, Read},
};

use super::{Flaw, Origin, environment::Environment};
use crate::{Problem, ProblemKind, Tag};

/// The parser would turn `pa$word` into `pa` in silence. So this is put after each `$`, which then names nothing.
/// Where the `$` is literal, both come out. Where it begins a reference, only the mark does.
const MARK: char = '\0';

/// How much text the references of one file may stand for.
const MOST_BYTES: usize = 16 << 20;

const QUOTE_IT: &str = "set that variable, or put the text in single quotes to keep its `$`";

/// The variables of a file. A reference is to one of `process`, or else to an earlier one of the file.
pub(in crate::config) fn parse(file: &str, text: &str, process: &Environment) -> Result<Environment, Problem> {
    let (source, mut found, mut room) = (Origin::of(file), Environment::new(), MOST_BYTES);
    let malformed = |line: usize| {
        Problem::new(ProblemKind::Invalid, format!("{}: expected `NAME=value`", source.at(line)))
            .with_help("put a value with spaces, quotes or backslashes in single quotes")
    };
    if let Some(at) = text.find(MARK) {
        return Err(malformed(text[..at].split('\n').count()));
    }
    let (marked, lines_read) = (text.replace('$', &format!("${MARK}")), Cell::new(0));
    let (mut entries, mut lines) =
        (dotenvy::from_read_iter(ByLine(marked.as_bytes(), &lines_read)), text.lines().zip(1..));
    // The parser's errors quote the line.
    for entry in &mut entries {
        // An entry begins on the first line since the last entry that is neither empty nor a comment.
        let is_entry = |(line, _): &(&str, usize)| !line.trim().is_empty() && !line.trim_start().starts_with('#');
        let line = lines.find(is_entry).map_or(lines_read.get(), |(_, number)| number);
        lines.by_ref().take(lines_read.get().saturating_sub(line)).for_each(drop);
        let (name, value) = entry.map_err(|_| malformed(line))?;
        let origin = Origin::of(format!("{} ({})", source.at(line), Tag::from(name.clone())));
        let value = expand(&value, &mut room, |name| process.get(name).or(found.get(name)).map(|(text, _)| text));
        if let Some((_, first)) = found.insert(name, (value, origin.clone())) {
            return Err(origin.problem(
                &Default::default(),
                format_args!("it is also set in {first}"),
                "keep one of the two",
            ));
        }
    }
    Ok(found)
}

/// Replaces `$NAME` and `${NAME}`.
fn expand<'a>(
    value: &str,
    room: &mut usize,
    find: impl Fn(&str) -> Option<&'a Result<String, Flaw>>,
) -> Result<String, Flaw> {
    let mut parts = value.split(MARK);
    let mut before = parts.next().unwrap_or_default();
    let mut text = String::from(before);
    for part in parts {
        let is_literal = std::mem::replace(&mut before, part).ends_with('$');
        let (name, rest) = match part.strip_prefix('{') {
            _ if is_literal => (None, part),
            Some(braced) => braced.split_once('}').map_or((Some(""), ""), |(name, rest)| (Some(name), rest)),
            None => {
                let (name, rest) =
                    part.split_at(part.find(|c: char| !c.is_alphanumeric() && c != '_').unwrap_or(part.len()));
                (Some(name).filter(|name| !name.is_empty()), rest)
            }
        };
        match name {
            Some(name) => {
                // The name is not given, since it may be part of a password.
                let found = find(name).and_then(|it| it.as_ref().ok());
                let found = found.ok_or(("its `$` names a variable that is not set".into(), QUOTE_IT))?;
                let too_much =
                    ("its references stand for more than the limit of 16 MiB".into(), "nest fewer references");
                *room = room.checked_sub(found.len()).ok_or(too_much)?;
                text += found;
            }
            None if is_literal => {}
            None => text.push('$'),
        }
        text += rest;
    }
    Ok(text)
}

/// Gives the parser one line at a time and counts them, since it keeps no positions.
struct ByLine<'a>(&'a [u8], &'a Cell<usize>);

impl Read for ByLine<'_> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        let end = self.0.iter().take(buffer.len()).position(|&byte| byte == b'\n').map_or(buffer.len(), |at| at + 1);
        let read = self.0.read(&mut buffer[..end])?;
        self.1.set(self.1.get() + usize::from(read > 0 && (buffer[read - 1] == b'\n' || self.0.is_empty())));
        Ok(read)
    }
}
