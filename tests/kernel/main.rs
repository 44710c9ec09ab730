//! The registry's guarantees, on paused time. Each test names the one that it holds to.

mod activation;
mod busy;
mod cached;
mod carried;
mod closing;
mod cycles;
mod depth;
mod dropped_futures;
mod failed_owners;
mod injection;
mod inputs;
mod keys;
mod late_errors;
mod late_scopes;
mod layout;
mod lifecycle;
mod lost_runtime;
mod messages;
mod on_open;
mod other_runtimes;
mod ownership;
mod passed_through;
mod plan;
mod replaced_in_scope;
mod restarts;
mod retries;
mod scope_slots;
mod scopes;
mod separate_scopes;
mod shutdown;
mod stray_panics;
mod strays;
#[path = "../support/mod.rs"]
mod support;
mod unshared;
mod wide;
