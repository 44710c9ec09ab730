//! Tests with a subscriber at `DEBUG`. That changes how activations run in the whole process, so they have their own.

mod events;
mod panics;
#[path = "../support/mod.rs"]
mod support;
