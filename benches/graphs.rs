//! Large graphs of three shapes. Each component has a name, asks by name, and has a disposer.

use std::sync::Arc;

use init_async::{Builder, Component, Instance, Registry};

pub struct Node;

pub type Shape = fn(usize) -> Builder;

pub const SHAPES: [(&str, Shape); 3] = [
    ("chain", chain),
    ("fan", fan),
    ("stacked diamonds", diamonds),
];

async fn node() -> Instance<Node> {
    Instance::new(Node).on_dispose(|_| async {})
}

fn name(n: usize) -> String {
    format!("n{n}")
}

fn base() -> Builder {
    Registry::builder().register(Component::eager(node).name(name(0)))
}

fn on_one(n: usize, below: usize) -> Component<Node> {
    Component::eager(|_: Arc<Node>| node())
        .name(name(n))
        .arg(0, name(below))
}

fn chain(size: usize) -> Builder {
    (1..size).fold(base(), |builder, n| builder.register(on_one(n, n - 1)))
}

/// All need the first, and the last needs them all.
fn fan(size: usize) -> Builder {
    let blades = (1..size - 1).fold(base(), |builder, n| {
        builder.register(on_one(n, 0).tag("blade"))
    });
    blades.register(Component::eager(|_: Vec<Arc<Node>>| node()).arg(0, "blade"))
}

fn diamonds(size: usize) -> Builder {
    (1..size).fold(base(), |builder, n| {
        builder.register(match n % 3 {
            0 => Component::eager(|_: Arc<Node>, _: Arc<Node>| node())
                .name(name(n))
                .arg(0, name(n - 1))
                .arg(1, name(n - 2)),
            side => on_one(n, n - side),
        })
    })
}
