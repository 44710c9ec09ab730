//! The integration, over real loopback sockets.

mod changes;
mod handlers;
mod outcomes;
#[cfg(unix)]
mod pooled;
#[cfg(unix)]
#[path = "../../../../tests/postgres/server.rs"]
mod postgres;
mod serving;
mod site;
