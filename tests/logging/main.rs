//! Tests of what is logged. `tracing` caches its interest for the whole process, so they have their own.

mod events;
mod panics;
mod spans;
#[path = "../support/mod.rs"]
mod support;
