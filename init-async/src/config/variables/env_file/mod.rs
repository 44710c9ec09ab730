//! `.env` files, as Docker Compose reads them.
//!
//! The crates for this format follow the shell instead, and turn `pa$word` into `pa` in silence.

mod expand;

use expand::Expander;

use super::{Flaw, Origin, environment::Environment};
use crate::Tag;

/// How much text the references of one file may stand for.
const MOST_BYTES: usize = 16 << 20;

/// The variables of a file. A reference is to one of `process`, or else to an earlier one of the file.
///
/// No line fails the file, since it may be meant for another program. A variable that is at fault has its flaw.
pub(in crate::config) fn parse(file: &str, text: &str, process: &Environment) -> Environment {
    let source = Origin::of(file);
    let mut found = Environment::new();
    let mut room = MOST_BYTES;
    let mut rest = text;
    let mut line = 1;
    while !rest.is_empty() {
        let (entry, after) = entry(rest);
        if let Some((name, written)) = entry {
            let mut expander = Expander {
                process,
                earlier: &found,
                room: &mut room,
            };
            let value = match written {
                Written::Literal(text) => Ok(text),
                Written::Bare(text) => expander.bare(text),
                Written::Quoted(text) => expander.quoted(text),
                Written::Flawed(flaw) => Err(flaw),
            };
            let origin = format!("{} ({})", source.at(line), Tag::from(name.to_owned()));
            found.insert(name.into(), (value, Origin::of(origin)));
        } else if let Some((name, variable)) = process.get_key_value(statement(split_line(rest).0))
        {
            // A name alone takes the process's value.
            found.insert(name.clone(), variable.clone());
        }
        line += rest[..rest.len() - after.len()].matches('\n').count();
        rest = after;
    }
    found
}

/// A value, without its quotes and its comment.
enum Written<'a> {
    Bare(&'a str),
    /// In double quotes.
    Quoted(&'a str),
    /// In single quotes.
    Literal(String),
    Flawed(Flaw),
}

fn split_line(text: &str) -> (&str, &str) {
    text.split_once('\n').unwrap_or((text, ""))
}

/// A line without its indentation and its `export`.
fn statement(line: &str) -> &str {
    // Files that were joined have byte-order marks in their midst.
    let line = line.trim_start_matches('\u{feff}').trim();
    let exported = line.strip_prefix("export").filter(|rest| {
        rest.starts_with(char::is_whitespace) && !rest.trim_start().starts_with('=')
    });
    exported.unwrap_or(line).trim_start()
}

fn is_of_name(c: char) -> bool {
    c.is_alphanumeric() || "_.-[]".contains(c)
}

fn is_blank_or_comment(text: &str) -> bool {
    matches!(text.trim_start().chars().next(), None | Some('#'))
}

/// The variable that the first line of `text` sets, if any, and the text after its last line.
fn entry(text: &str) -> (Option<(&str, Written<'_>)>, &str) {
    let (line, next) = split_line(text);
    let statement = statement(line);
    let after_name = statement.trim_start_matches(is_of_name);
    let name = &statement[..statement.len() - after_name.len()];
    if is_blank_or_comment(after_name) {
        return (None, next);
    }
    let value = after_name.trim_start().strip_prefix(['=', ':']);
    let Some(value) = value.filter(|_| !name.is_empty()) else {
        let flaw = (
            "expected `NAME=value`".into(),
            "begin the line with the name, and put `=` after it",
        );
        return (
            slip(statement, name).map(|name| (name, Written::Flawed(flaw))),
            next,
        );
    };
    let from_value = &text[line.trim_end().len() - value.trim_start().len()..];
    let (written, after) = match value.trim_start().chars().next() {
        Some('\'') => single_quoted(&from_value[1..]),
        Some('"') => double_quoted(&from_value[1..]),
        _ => Some(bare(value, next)),
    }
    .unwrap_or_else(|| {
        let what = "its quotes are not closed, or text follows them";
        let flaw = (what.into(), "put the whole value in one pair of quotes");
        (Written::Flawed(flaw), next)
    });
    (Some((name, written)), after)
}

/// The variable that a line which is no assignment was likely meant to set, as in `PORT 80` or `set PORT=80`.
/// A line such as `set -a` has none.
fn slip<'a>(statement: &'a str, first_word: &'a str) -> Option<&'a str> {
    let before_equals = statement.split_once('=').map_or("", |(before, _)| before);
    let last_word = before_equals
        .rsplit(|c| !is_of_name(c))
        .find(|it| !it.is_empty());
    let is_in_capitals =
        |word: &&str| word.contains(char::is_uppercase) && !word.contains(char::is_lowercase);
    last_word
        .into_iter()
        .chain([first_word])
        .find(is_in_capitals)
}

fn bare<'a>(value: &'a str, next: &'a str) -> (Written<'a>, &'a str) {
    let comment = [" #", "\t#"].iter().filter_map(|it| value.find(it)).min();
    let value = value[..comment.unwrap_or(value.len())].trim();
    if !value.starts_with("-----BEGIN ") || value.contains("-----END ") {
        return (Written::Bare(value), next);
    }
    // The other lines of a pasted key are no variables, and its first line alone is not what was meant.
    let after = next
        .split_once("-----END ")
        .map_or("", |(_, end)| split_line(end).1);
    let flaw = (
        "it has several lines".into(),
        "put the value in single quotes",
    );
    (Written::Flawed(flaw), after)
}

/// The text after the line of a closing quote, if no more than a comment follows the quote on that line.
fn after_closing(rest: &str) -> Option<&str> {
    is_blank_or_comment(split_line(rest).0).then(|| split_line(rest).1)
}

/// `\'` is a quote, except at the end of the value, so that both `'it\'s'` and `'C:\data\'` can be written.
fn single_quoted(text: &str) -> Option<(Written<'_>, &str)> {
    for (at, _) in text.match_indices('\'') {
        let value = &text[..at];
        if let Some(after) = after_closing(&text[at + 1..]) {
            return Some((Written::Literal(value.replace("\\'", "'")), after));
        }
        value.strip_suffix('\\')?;
    }
    None
}

fn double_quoted(text: &str) -> Option<(Written<'_>, &str)> {
    let mut chars = text.char_indices();
    loop {
        match chars.next()? {
            (_, '\\') => drop(chars.next()),
            (at, '"') => {
                return Some((
                    Written::Quoted(&text[..at]),
                    after_closing(&text[at + 1..])?,
                ));
            }
            _ => {}
        }
    }
}
