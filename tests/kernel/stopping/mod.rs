//! The shutdown, and how a registry ends.

mod late_errors;
mod late_scopes;
mod lifecycle;
mod lost_runtime;
mod shutdown;
