//! YAML 1.2 with its core schema, and the merge key of YAML 1.1.

use std::{borrow::Cow, collections::BTreeMap, sync::Arc};

use rustc_hash::FxHashMap;
use saphyr_parser::{Event, Parser, ScalarStyle, StrInput, Tag};

use super::{Cursor, MOST_LEVELS, Node, Origin, Step, Table, Value, finite, integer};
use crate::{Problem, text_file::Position};

/// How many values the aliases of one file may stand for. A long text counts as several.
const MOST_ALIASED: usize = 1_000_000;
const BYTES_OF_A_VALUE: usize = 64;

const QUOTE_IT: &str = "if this is text, put it in quotes";

pub(super) fn parse(cursor: &mut Cursor<'_>) -> Result<Node, Problem> {
    let mut reader = Reader {
        events: Parser::new_from_str(cursor.text),
        anchors: FxHashMap::default(),
        bare_anchors: BTreeMap::new(),
        aliased: 0,
    };
    let mut root = Node::new(Value::Blank, cursor.origin(0));
    loop {
        match reader.next(cursor)? {
            (Event::StreamEnd, _) => {
                return reader
                    .bare_anchors
                    .into_values()
                    .next()
                    .map_or(Ok(root), Err);
            }
            (Event::StreamStart | Event::DocumentStart(_) | Event::DocumentEnd, _) => {}
            (event, origin) => match reader.node(cursor, event, origin)?.0 {
                document if root.is_unset() => root = document,
                document if document.is_unset() => {}
                second => {
                    let fix = "remove the `---`, or put each in a file of its own";
                    return Err(second.origin.problem(
                        &cursor.path,
                        "a second document begins",
                        fix,
                    ));
                }
            },
        }
    }
}

struct Reader<'a> {
    events: Parser<'a, StrInput<'a>>,
    anchors: FxHashMap<usize, (Node, Size)>,
    /// Those that mark nothing and have no alias so far. Such a one is likely a password that begins with `&`.
    bare_anchors: BTreeMap<usize, Problem>,
    aliased: usize,
}

/// Of a node with its aliases written out.
#[derive(Clone, Copy, Default)]
struct Size {
    values: usize,
    levels: usize,
}

impl Size {
    fn of(text: &str) -> Self {
        Self {
            values: 1 + text.len() / BYTES_OF_A_VALUE,
            levels: 0,
        }
    }

    fn add(&mut self, child: Self) {
        (self.values, self.levels) = (
            self.values + child.values,
            self.levels.max(child.levels + 1),
        );
    }
}

impl<'a> Reader<'a> {
    fn next(&mut self, cursor: &Cursor<'_>) -> Result<(Event<'a>, Origin), Problem> {
        match self.events.next_event() {
            Some(Ok((event, span))) => Ok((event, cursor.source.at(span.start.line()))),
            Some(Err(error)) if error.info().starts_with("recursion limit") => {
                Err(cursor.source.at(error.marker().line()).too_deep())
            }
            Some(Err(error)) => {
                // What follows these words is a character of the text.
                let what = if error.info().starts_with("unexpected character") {
                    "unexpected character"
                } else {
                    error.info()
                };
                Err(cursor.malformed(
                    &Position(error.marker().line(), error.marker().col() + 1),
                    what,
                ))
            }
            None => Ok((Event::StreamEnd, cursor.origin(cursor.text.len()))),
        }
    }

    /// Reads the node that begins with `event`.
    fn node(
        &mut self,
        cursor: &mut Cursor<'_>,
        event: Event<'a>,
        origin: Origin,
    ) -> Result<(Node, Size), Problem> {
        let mut written = Cow::default();
        let ((value, size), anchor) = match event {
            Event::Alias(anchor) => return self.alias(cursor, anchor, origin),
            Event::Scalar(text, style, anchor, tag) => {
                let value =
                    scalar(&text, style, tag.as_deref()).ok_or_else(|| bad_tag(cursor, &origin))?;
                if anchor != 0 && matches!(value, Value::Blank) {
                    self.bare_anchors.insert(
                        anchor,
                        origin.problem(&cursor.path, "an anchor has no value", QUOTE_IT),
                    );
                }
                written = text;
                ((value, Size::of(&written)), anchor)
            }
            Event::SequenceStart(anchor, tag) if allows(tag.as_deref(), "seq") => {
                (self.list(cursor)?, anchor)
            }
            Event::MappingStart(anchor, tag) if allows(tag.as_deref(), "map") => {
                (self.table(cursor)?, anchor)
            }
            _ => return Err(bad_tag(cursor, &origin)),
        };
        let node = Node::new(value, origin).written_as(&written);
        if anchor != 0 {
            self.anchors.insert(anchor, (node.clone(), size));
        }
        Ok((node, size))
    }

    fn alias(
        &mut self,
        cursor: &Cursor<'_>,
        anchor: usize,
        origin: Origin,
    ) -> Result<(Node, Size), Problem> {
        let inside = || {
            origin.problem(
                &cursor.path,
                "an alias is inside its own anchor",
                "move it out",
            )
        };
        let (node, size) = self.anchors.get(&anchor).ok_or_else(inside)?;
        self.bare_anchors.remove(&anchor);
        self.aliased += size.values;
        if self.aliased > MOST_ALIASED {
            let what =
                format!("its aliases stand for more than the limit of {MOST_ALIASED} values");
            return Err(origin.problem(&cursor.path, what, "nest fewer aliases"));
        }
        if cursor.path.0.len() + size.levels > MOST_LEVELS {
            return Err(origin.too_deep());
        }
        Ok((
            Node {
                origin,
                ..node.clone()
            },
            *size,
        ))
    }

    fn list(&mut self, cursor: &mut Cursor<'_>) -> Result<(Value, Size), Problem> {
        let mut list = Vec::new();
        let mut size = Size::of("");
        loop {
            let (event, origin) = self.next(cursor)?;
            if event == Event::SequenceEnd {
                return Ok((Value::List(Arc::new(list)), size));
            }
            let item = cursor.under(Step::Index(list.len()), &origin, |cursor| {
                self.node(cursor, event, origin.clone())
            })?;
            list.push(item.0);
            size.add(item.1);
        }
    }

    fn table(&mut self, cursor: &mut Cursor<'_>) -> Result<(Value, Size), Problem> {
        let mut table = Table::new();
        let mut merged = Vec::new();
        let mut size = Size::of("");
        loop {
            let (event, origin) = self.next(cursor)?;
            if event == Event::MappingEnd {
                break;
            }
            let is_merge =
                matches!(&event, Event::Scalar(text, ScalarStyle::Plain, _, None) if text == "<<");
            let key = self.key(cursor, event, &origin)?;
            let (node, its_size) = cursor.under(Step::Key(key.clone()), &origin, |cursor| {
                let (event, _) = self.next(cursor)?;
                self.node(cursor, event, origin.clone())
            })?;
            // `{port:1}` has the key `port:1`, which is not named, since it ends in a value.
            if matches!(node.value, Value::Blank)
                && key.contains(':')
                && !has_colon_after(cursor.line(&origin), &key)
            {
                return Err(origin.problem(
                    &cursor.path,
                    "a key has a colon and no value",
                    "put a space after the colon",
                ));
            }
            size.add(Size {
                values: its_size.values + key.len() / BYTES_OF_A_VALUE,
                ..its_size
            });
            if is_merge {
                merged.push(node)
            } else {
                cursor.insert(&mut table, key, node)?
            }
        }
        if let [_, second, ..] = &merged[..] {
            return Err(second.origin.problem(
                &cursor.path,
                "it has two merge keys",
                "write `<<: [*first, *second]`",
            ));
        }
        // The table's own keys win, and then those of the first that is merged.
        for source in merged
            .iter()
            .flat_map(|node| node.items().unwrap_or_else(|| vec![node]))
        {
            let fix = "write `<<: *name`, where `&name` marks a table";
            let entries = source.table().ok_or_else(|| {
                source
                    .origin
                    .problem(&cursor.path, "only tables can be merged", fix)
            })?;
            for (key, node) in entries {
                table.entry(key.clone()).or_insert_with(|| node.clone());
            }
        }
        Ok((Value::Table(Arc::new(table)), size))
    }

    /// A key is the text that was written, also where that spells a number.
    fn key(
        &mut self,
        cursor: &mut Cursor<'_>,
        event: Event<'a>,
        origin: &Origin,
    ) -> Result<String, Problem> {
        let key = match &event {
            Event::Scalar(text, style, ..) if *style != ScalarStyle::Plain || !text.is_empty() => {
                let text = text.to_string();
                self.node(cursor, event, origin.clone())
                    .map(|_| Some(text))?
            }
            Event::Alias(_) => {
                let (node, _) = self.node(cursor, event, origin.clone())?;
                node.written().map(String::from)
            }
            _ => None,
        };
        let fix = "if this is text, put it in quotes; if it is a `{{placeholder}}`, fill it in";
        key.ok_or_else(|| {
            origin.problem(
                &cursor.path,
                "a key is missing, or is a table or a list",
                fix,
            )
        })
    }
}

fn has_colon_after(line: &str, key: &str) -> bool {
    line.split(key)
        .skip(1)
        .any(|after| after.trim_start_matches(['\'', '"', ' ']).starts_with(':'))
}

/// The tag is not named, since a password may begin with `!`.
fn bad_tag(cursor: &Cursor<'_>, origin: &Origin) -> Problem {
    let fix = "remove the `!` tag, or put text in quotes; to read a variable, add `.env(..)` to the sources";
    origin.problem(
        &cursor.path,
        "it has a tag that is unknown, or does not fit the value",
        fix,
    )
}

/// Whether a node with this tag can be of the core schema's `kind`.
fn allows(tag: Option<&Tag>, kind: &str) -> bool {
    tag.is_none_or(|tag| {
        let name = format!("{}{}", tag.handle, tag.suffix);
        name == "!" || name.strip_prefix("tag:yaml.org,2002:") == Some(kind)
    })
}

fn scalar(text: &str, style: ScalarStyle, tag: Option<&Tag>) -> Option<Value> {
    if tag.is_none() && style == ScalarStyle::Plain {
        return Some(plain(text));
    }
    if allows(tag, "str") || allows(tag, "timestamp") {
        return Some(Value::Text(text.into()));
    }
    match plain(text) {
        Value::Blank | Value::Null if allows(tag, "null") => Some(Value::Null),
        value @ Value::Bool(_) if allows(tag, "bool") => Some(value),
        value @ (Value::Integer(_) | Value::Huge(_)) if allows(tag, "int") => Some(value),
        Value::Integer(_) | Value::Huge(_) if allows(tag, "float") => finite(text),
        value @ Value::Float(_) if allows(tag, "float") => Some(value),
        _ => None,
    }
}

fn plain(text: &str) -> Value {
    let based = |prefix, radix| {
        integer(
            text.strip_prefix(prefix)
                .filter(|it| !it.starts_with(['+', '-']))?,
            radix,
        )
    };
    let number = || {
        based("0x", 16)
            .or_else(|| based("0o", 8))
            .or_else(|| integer(text, 10))
            .or_else(|| finite(text))
    };
    match text {
        "" => Value::Blank,
        "~" | "null" | "Null" | "NULL" => Value::Null,
        "true" | "True" | "TRUE" => Value::Bool(true),
        "false" | "False" | "FALSE" => Value::Bool(false),
        ".inf" | ".Inf" | ".INF" | "+.inf" | "+.Inf" | "+.INF" => Value::Float(f64::INFINITY),
        "-.inf" | "-.Inf" | "-.INF" => Value::Float(f64::NEG_INFINITY),
        ".nan" | ".NaN" | ".NAN" => Value::Float(f64::NAN),
        _ => number().unwrap_or_else(|| Value::Text(text.into())),
    }
}
