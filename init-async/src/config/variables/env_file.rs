//! `.env` files.

use super::{Flaw, Origin, environment::Environment};
use crate::{Problem, ProblemKind, Tag};

/// The parser would turn `pa$word` into `pa` in silence. So this is put after each `$`, which then names nothing.
/// Where the `$` is literal, both come out. Where it begins a reference, only the mark does.
const MARK: char = '\0';

/// How much text the references of one file may stand for.
const MOST_BYTES: usize = 16 << 20;

const QUOTE_IT: &str = "set that variable, or put the text in single quotes to keep its `$`";

/// The variables of a file. A reference is to one of `process`, or else to an earlier one of the file.
pub(in crate::config) fn parse(
    file: &str,
    text: &str,
    process: &Environment,
) -> Result<Environment, Problem> {
    let (source, mut found, mut room) = (Origin::of(file), Environment::new(), MOST_BYTES);
    let (mut rest, mut line) = (text, 1);
    while !rest.is_empty() {
        let here = source.at(line);
        let malformed = || {
            Problem::new(
                ProblemKind::Invalid,
                format!("{here}: expected `NAME=value`"),
            )
            .with_help(
                "put a value with spaces, quotes or backslashes in single quotes, and close them",
            )
        };
        let (entry, after) = split_entry(rest)
            .filter(|(entry, _)| !entry.contains(MARK))
            .ok_or_else(malformed)?;
        line += rest[..rest.len() - after.len()].matches('\n').count();
        rest = after;
        let Some((before, written)) = entry.split_once('=') else {
            continue;
        };
        let (name, _) = parse_entry(&format!("{before}=")).ok_or_else(malformed)?;
        let origin = Origin::of(format!("{here} ({})", Tag::from(name.clone())));
        let find = |name: &str| process.get(name).or(found.get(name)).map(|(text, _)| text);
        let value = value(written).and_then(|value| expand(&value, &mut room, find));
        if let Some((_, first)) = found.insert(name, (value, origin.clone())) {
            let what = format!("it is also set in {first}");
            return Err(origin.problem(&Default::default(), what, "keep one of the two"));
        }
    }
    Ok(found)
}

/// The next entry without its comment, which is empty for a line that has none, and the text after it.
///
/// The parser keeps no positions, and takes an apostrophe in a comment for a quote, so it is given one entry at a time.
fn split_entry(text: &str) -> Option<(&str, &str)> {
    let line_end = |from: usize| {
        text[from..]
            .find('\n')
            .map_or(text.len(), |at| from + at + 1)
    };
    let line = &text[..line_end(0)];
    if line.trim().is_empty() || line.trim_start().starts_with('#') {
        return Some(("", &text[line.len()..]));
    }
    let equals = line.find('=')?;
    let begin = line.len() - line[equals + 1..].trim_start().len();
    let end = match line[begin..].chars().next() {
        Some('\'') => begin + text[begin + 1..].find('\'')? + 2,
        Some('"') => {
            let mut is_escaped = false;
            let closes = |c| {
                !std::mem::take(&mut is_escaped) && {
                    is_escaped = c == '\\';
                    c == '"'
                }
            };
            begin + text[begin + 1..].find(closes)? + 2
        }
        _ => [" #", "\t#"]
            .iter()
            .filter_map(|comment| line[equals..].find(comment))
            .min()
            .map_or(line.trim_end().len(), |at| equals + at),
    };
    let (after, next) = (text[end..line_end(end)].trim(), &text[line_end(end)..]);
    (after.is_empty() || after.starts_with('#')).then_some((&text[..end], next))
}

/// The parser's errors quote the line, so they are dropped.
fn parse_entry(entry: &str) -> Option<(String, String)> {
    dotenvy::from_read_iter(entry.as_bytes()).next()?.ok()
}

/// The value, with a [`MARK`] for each `$`. What shells, Docker and libraries each read in their own way is refused.
fn value(written: &str) -> Result<String, Flaw> {
    let written = written.trim();
    let is_unclear = !written.starts_with(['\'', '"'])
        && (written.starts_with('#') || written.contains(['\'', '"', '\\']));
    let parsed = parse_entry(&format!("A={}", written.replace('$', &format!("${MARK}"))))
        .filter(|_| !is_unclear);
    let flaw = || {
        (
            "its spaces, quotes, backslashes or `#` can be read in several ways".into(),
            "put the value in single quotes",
        )
    };
    parsed.map(|(_, value)| value).ok_or_else(flaw)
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
            Some(braced) => braced
                .split_once('}')
                .map_or((Some(""), ""), |(name, rest)| (Some(name), rest)),
            None => {
                let (name, rest) = part.split_at(
                    part.find(|c: char| !c.is_alphanumeric() && c != '_')
                        .unwrap_or(part.len()),
                );
                (Some(name).filter(|name| !name.is_empty()), rest)
            }
        };
        match name {
            Some(name) => {
                // The name is not given, since it may be part of a password.
                let found = find(name).and_then(|it| it.as_ref().ok());
                let found =
                    found.ok_or(("its `$` names a variable that is not set".into(), QUOTE_IT))?;
                let too_much = (
                    "its references stand for more than the limit of 16 MiB".into(),
                    "nest fewer references",
                );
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
