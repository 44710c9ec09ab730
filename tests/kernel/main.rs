//! The registry's guarantees, on paused time, grouped as `docs/guarantees.md` groups them.

mod activating;
mod building;
mod changing;
mod context;
mod keys;
mod layout;
mod ownership;
mod stopping;
#[path = "../support/mod.rs"]
mod support;
