//! Running as a service of systemd: notifications, the watchdog, and socket activation.
//!
//! Outside systemd nothing is sent and there are no sockets, so the same program runs anywhere.
//!
//! ```no_run
//! use init_async::{Component, Instance, Lookup, Registry, axum::Server};
//! use init_ops::systemd;
//!
//! async fn server(lookup: Lookup) -> std::io::Result<Instance<Server>> {
//!     let server = Server::builder(lookup, axum::Router::new());
//!     match systemd::tcp_listener("http")? {
//!         Some(listener) => server.listen(listener),
//!         None => server.bind("127.0.0.1:3000").await,
//!     }
//! }
//!
//! # #[tokio::main] async fn main() -> Result<(), init_async::Error> {
//! Registry::builder().module(systemd::notify).register(Component::eager(server)).build()?.run().await
//! # }
//! ```

mod notifier;
mod sockets;

pub use notifier::notify;
pub use sockets::{tcp_listener, unix_listener};
