use std::sync::Arc;

use jsonc_parser::{CollectOptions, ast, common::Ranged, errors::ParseErrorKind, parse_to_ast};

use super::{Cursor, Node, Origin, Step, Table, Value, finite, integer};
use crate::{Problem, text_file};

pub(super) fn parse(cursor: &mut Cursor<'_>) -> Result<Node, Problem> {
    let parsed = parse_to_ast(cursor.text, &CollectOptions::default(), &text_file::JSON).map_err(
        |error| {
            let at = error.range().start;
            match error.kind() {
                ParseErrorKind::NestingDepthExceeded => cursor.origin(at).too_deep(),
                // The parser's words for this quote the string.
                ParseErrorKind::String(_) => {
                    cursor.malformed_at(at, "a string is not closed, or has a bad escape")
                }
                kind => cursor.malformed_at(at, kind),
            }
        },
    )?;
    let empty = || {
        cursor
            .origin(0)
            .problem(&cursor.path, "it is empty", "to set nothing, write `{}`")
    };
    let root = parsed.value.ok_or_else(empty)?;
    node(cursor, &root, cursor.origin(root.start()))
}

fn node(cursor: &mut Cursor<'_>, value: &ast::Value<'_>, origin: Origin) -> Result<Node, Problem> {
    let written = &cursor.text[value.start()..value.end()];
    let value = match value {
        ast::Value::NullKeyword(_) => Value::Null,
        ast::Value::BooleanLit(it) => Value::Bool(it.value),
        ast::Value::StringLit(it) => Value::Text(it.value.as_ref().into()),
        ast::Value::NumberLit(it) => integer(it.value, 10)
            .or_else(|| finite(it.value))
            .ok_or_else(|| cursor.out_of_range(&origin))?,
        ast::Value::Array(it) => {
            let item = |(at, item): (usize, &ast::Value<'_>)| {
                cursor.under(Step::Index(at), &origin, |cursor| {
                    node(cursor, item, cursor.origin(item.start()))
                })
            };
            Value::List(Arc::new(
                it.elements
                    .iter()
                    .enumerate()
                    .map(item)
                    .collect::<Result<_, _>>()?,
            ))
        }
        ast::Value::Object(it) => {
            let mut table = Table::new();
            for entry in &it.properties {
                let key = entry.name.as_str();
                let at = cursor.origin(entry.start());
                let node = cursor.under(Step::Key(key.into()), &origin, |cursor| {
                    node(cursor, &entry.value, at)
                })?;
                cursor.insert(&mut table, key.into(), node)?;
            }
            Value::Table(Arc::new(table))
        }
    };
    Ok(Node::new(value, origin).written_as(written))
}
