//! What a new user is told of mistakes in long-running work and in `main`. Each message is a snapshot.

#![allow(dead_code, reason = "the fields are there to be dependencies")]

mod lasting;
mod settings;
mod starting;
#[path = "../support/mod.rs"]
mod support;
mod wiring;
mod workers;

use init_async::{
    Builder,
    config::{Sources, Syntax},
};

use crate::support::capture_tracing;

#[track_caller]
fn refusal(builder: Builder) -> String {
    format!("{:?}", builder.build().unwrap_err())
}

#[track_caller]
fn warnings(builder: Builder) -> String {
    let (logged, _guard) = capture_tracing();
    let _registry = builder.build().unwrap();
    logged()
}

fn toml(text: &str) -> Sources {
    Sources::new().text("app.toml", Syntax::Toml, text.to_owned())
}
