//! The registry's guarantees, on paused time. Each test names the one that it holds to.

mod activation;
mod busy;
mod by_type;
mod cached;
mod claims;
mod closing;
mod cycles;
mod depth;
mod failed_owners;
mod first_poll;
mod injection;
mod inputs;
mod late_scopes;
mod layout;
mod lifecycle;
mod lost_runtime;
mod messages;
mod ownership;
mod plan;
mod replaced_in_scope;
mod reused_scopes;
mod scopes;
mod shutdown;
mod stray_panics;
#[path = "../support/mod.rs"]
mod support;
mod wide;
