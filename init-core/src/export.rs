//! The graph as text for other tools.

use std::fmt::{self, Write};

use crate::{ComponentId, Edge, EdgeKind, Plan, Tag};

/// A notation for the dependency graph.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum Format {
    /// Graphviz.
    Dot,
    /// A Mermaid flowchart.
    Mermaid,
    /// JSON, with `components`, `edges` and `omitted` arrays.
    Json,
}

type Yielded<'a> = &'a dyn Fn(ComponentId) -> Vec<Tag>;

impl Plan {
    /// Draws the graph, grouped by shutdown layer. Lazy edges are dashed, and orderings are labelled.
    ///
    /// `yielded` names the instances that a factory is known to have. Names are escaped, so whatever
    /// they hold stays text.
    pub fn export(&self, format: Format, yielded: impl Fn(ComponentId) -> Vec<Tag>) -> String {
        let mut out = String::new();
        // Writing to a `String` cannot fail.
        let _ = match format {
            Format::Dot => self.dot(&mut out, &yielded),
            Format::Mermaid => self.mermaid(&mut out, &yielded),
            Format::Json => self.json(&mut out, &yielded),
        };
        out
    }

    fn drawn_layers(&self) -> impl Iterator<Item = (usize, impl Iterator<Item = ComponentId>)> {
        let in_use = |id: &ComponentId| !self.descriptor(*id).retired;
        self.stop
            .layers()
            .enumerate()
            .map(move |(number, layer)| (number, layer.iter().copied().filter(in_use)))
    }

    fn drawn_edges(&self) -> impl Iterator<Item = &Edge> {
        let mut seen = rustc_hash::FxHashSet::default();
        self.graph
            .edges()
            .iter()
            .filter(move |edge| seen.insert(**edge))
    }

    /// The lines of a component's box.
    fn label(&self, id: ComponentId, yielded: Yielded<'_>) -> impl Iterator<Item = String> {
        let it = self.descriptor(id);
        let caption = format!(
            "{}{}",
            it.scope,
            if it.dynamic {
                ", looks up anything"
            } else {
                ""
            }
        );
        [it.name.to_string(), caption]
            .into_iter()
            .chain(yielded(id).into_iter().map(|name| format!("yields {name}")))
    }

    fn dot(&self, out: &mut String, yielded: Yielded<'_>) -> fmt::Result {
        writeln!(
            out,
            "digraph init {{\n  graph [fontname=sans, fontsize=10, labeljust=l, color=gray];"
        )?;
        writeln!(
            out,
            "  node [shape=box, style=rounded, fontname=sans];\n  edge [fontname=sans, fontsize=10];"
        )?;
        for (number, layer) in self.drawn_layers() {
            writeln!(
                out,
                "  subgraph cluster_{number} {{\n    label=\"layer {number}\";"
            )?;
            for id in layer {
                // Graphviz reads entities inside quoted labels too.
                let escape = |line: String| {
                    line.replace('&', "&amp;")
                        .replace('\\', "\\\\")
                        .replace('"', "\\\"")
                };
                writeln!(
                    out,
                    "    n{} [label=\"{}\"];",
                    id.index(),
                    join(self.label(id, yielded).map(escape), "\\n")
                )?;
            }
            writeln!(out, "  }}")?;
        }
        // Keeps the layers in order from top to bottom, also where no edge joins them.
        let firsts: Vec<_> = self
            .drawn_layers()
            .filter_map(|(_, mut layer)| layer.next())
            .collect();
        for pair in firsts.windows(2) {
            writeln!(
                out,
                "  n{} -> n{} [style=invis];",
                pair[0].index(),
                pair[1].index()
            )?;
        }
        for edge in self.drawn_edges() {
            let style = match edge.kind {
                EdgeKind::Direct => "",
                EdgeKind::Lazy => " [style=dashed, label=lazy]",
                EdgeKind::After => " [style=dotted, label=after]",
            };
            writeln!(
                out,
                "  n{} -> n{}{style};",
                edge.from.index(),
                edge.to.index()
            )?;
        }
        writeln!(out, "}}")
    }

    fn mermaid(&self, out: &mut String, yielded: Yielded<'_>) -> fmt::Result {
        writeln!(out, "flowchart TD")?;
        for (number, layer) in self.drawn_layers() {
            writeln!(out, "  subgraph layer{number} [\"layer {number}\"]")?;
            for id in layer {
                // Labels are read as HTML and Markdown, so anything but plain text becomes an entity.
                let entity = |c: char| {
                    if c.is_alphanumeric() || " ,".contains(c) {
                        c.into()
                    } else {
                        format!("#{};", u32::from(c))
                    }
                };
                let lines = self
                    .label(id, yielded)
                    .map(|line| line.chars().map(entity).collect());
                writeln!(out, "    n{}[\"{}\"]", id.index(), join(lines, "<br>"))?;
            }
            writeln!(out, "  end")?;
        }
        for edge in self.drawn_edges() {
            let arrow = match edge.kind {
                EdgeKind::Direct => "-->",
                EdgeKind::Lazy => "-. lazy .->",
                EdgeKind::After => "-- after -->",
            };
            writeln!(out, "  n{} {arrow} n{}", edge.from.index(), edge.to.index())?;
        }
        Ok(())
    }

    fn json(&self, out: &mut String, yielded: Yielded<'_>) -> fmt::Result {
        let name = |id| quote(self.descriptor(id).name.as_str());
        let components = self.components().map(|(id, it)| {
            format!(
                r#"{{"name": {}, "scope": "{}", "provides": [{}], "tags": [{}], "instances": [{}], "primary": {}, "lookup": {}, "layer": {}, "file": {}, "line": {}}}"#,
                name(id),
                it.scope,
                join(it.types.iter().map(|ty| quote(ty.name())), ", "),
                join(it.labels().skip(1).map(|tag| quote(tag.as_str())), ", "),
                join(yielded(id).iter().map(|name| quote(name.as_str())), ", "),
                it.primary,
                it.dynamic,
                self.stop.layer_of(id),
                quote(it.location.file()),
                it.location.line(),
            )
        });
        let edges = self.drawn_edges().map(|edge| {
            format!(
                r#"{{"from": {}, "to": {}, "kind": "{}"}}"#,
                name(edge.from),
                name(edge.to),
                edge.kind.as_str()
            )
        });
        let omitted = (self.omitted.iter()).map(|it| {
            format!(
                r#"{{"name": {}, "reason": {}}}"#,
                quote(it.descriptor.name.as_str()),
                quote(&it.reason)
            )
        });
        writeln!(
            out,
            "{{\n  \"components\": {},\n  \"edges\": {},\n  \"omitted\": {}\n}}",
            array(components),
            array(edges),
            array(omitted)
        )
    }
}

fn join(items: impl Iterator<Item = String>, separator: &str) -> String {
    items.collect::<Vec<_>>().join(separator)
}

fn array(items: impl Iterator<Item = String>) -> String {
    let body = join(items, ",\n    ");
    if body.is_empty() {
        "[]".into()
    } else {
        format!("[\n    {body}\n  ]")
    }
}

fn quote(text: &str) -> String {
    let escape = |c: char| match c {
        '"' | '\\' => format!("\\{c}"),
        c if c.is_control() => format!("\\u{:04x}", u32::from(c)),
        c => c.into(),
    };
    format!("\"{}\"", text.chars().map(escape).collect::<String>())
}
