use std::sync::Arc;

use toml::{
    Spanned,
    de::{DeTable, DeValue},
};
use toml_parser::{Source, lexer::TokenKind};

use super::{Cursor, MOST_LEVELS, Node, Origin, Step, Value, finite, integer};
use crate::Problem;

pub(super) fn parse(cursor: &mut Cursor<'_>) -> Result<Node, Problem> {
    check_nesting(cursor)?;
    // The error's `Display` quotes the line, and its message does not.
    let root = DeTable::parse(cursor.text).map_err(|error| {
        let span = error.span().unwrap_or_default();
        match cursor
            .text
            .get(span.clone())
            .filter(|_| error.message().starts_with("duplicate key"))
        {
            Some(key) => {
                let path = super::Path::parse(key);
                cursor.origin(span.start).problem(
                    &path,
                    "it is set twice",
                    "keep one of the two, or join them",
                )
            }
            None => cursor.malformed_at(span.start, error.message()),
        }
    })?;
    let root = Spanned::new(root.span(), DeValue::Table(root.into_inner()));
    node(cursor, &root, cursor.origin(0))
}

/// The parser limits dotted keys and brackets each on their own. Together they could nest so deep that
/// dropping its tree would overflow the stack.
fn check_nesting(cursor: &Cursor<'_>) -> Result<(), Problem> {
    let mut levels = 0;
    let mut at_brackets = Vec::new();
    for token in Source::new(cursor.text).lex() {
        match token.kind() {
            TokenKind::Dot => levels += 1,
            TokenKind::LeftCurlyBracket | TokenKind::LeftSquareBracket => {
                levels += 1;
                at_brackets.push(levels);
            }
            TokenKind::RightCurlyBracket | TokenKind::RightSquareBracket => {
                levels = at_brackets.pop().map_or(0, |inside| inside - 1);
            }
            TokenKind::Comma | TokenKind::Newline => {
                levels = at_brackets.last().copied().unwrap_or(0)
            }
            _ => {}
        }
        if levels > MOST_LEVELS {
            return Err(cursor.origin(token.span().start()).too_deep());
        }
    }
    Ok(())
}

fn node(
    cursor: &mut Cursor<'_>,
    value: &Spanned<DeValue<'_>>,
    origin: Origin,
) -> Result<Node, Problem> {
    let written = cursor.text.get(value.span()).unwrap_or_default();
    let value = match value.get_ref() {
        DeValue::String(text) => Some(Value::Text(text.as_ref().into())),
        DeValue::Datetime(time) => Some(Value::Text(time.to_string().into())),
        DeValue::Boolean(value) => Some(Value::Bool(*value)),
        DeValue::Integer(it) => integer(it.as_str(), it.radix()),
        DeValue::Float(it) if it.as_str().contains('n') => {
            it.as_str().parse().ok().map(Value::Float)
        }
        DeValue::Float(it) => finite(it.as_str()),
        DeValue::Array(list) => {
            let items = list.iter().enumerate().map(|(at, item)| {
                let origin = cursor.origin(item.span().start);
                cursor.under(Step::Index(at), &origin, |cursor| {
                    node(cursor, item, origin.clone())
                })
            });
            Some(Value::List(Arc::new(items.collect::<Result<_, _>>()?)))
        }
        DeValue::Table(table) => {
            let entries = table.iter().map(|(key, value)| {
                let origin = cursor.origin(key.span().start);
                let key = key.get_ref().to_string();
                let read = |cursor: &mut Cursor<'_>| node(cursor, value, origin.clone());
                cursor
                    .under(Step::Key(key.clone()), &origin, read)
                    .map(|node| (key, node))
            });
            Some(Value::Table(Arc::new(entries.collect::<Result<_, _>>()?)))
        }
    };
    let value = value.ok_or_else(|| cursor.out_of_range(&origin))?;
    Ok(Node::new(value, origin).written_as(written))
}
