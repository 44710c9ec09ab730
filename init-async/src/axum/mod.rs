//! A request scope for each HTTP request, injection into handlers, probes, and a server that drains.
//!
//! ```
//! use axum::{Router, routing::get};
//! use init_async::{Component, Instance, Lookup, Registry};
//! use init_async::axum::{Inject, Server, probes};
//!
//! async fn hello(Inject(name): Inject<String>) -> String {
//!     format!("hello from {name}")
//! }
//!
//! async fn server(lookup: Lookup) -> std::io::Result<Instance<Server>> {
//!     let routes = Router::new().route("/", get(hello)).merge(probes(lookup.clone()));
//!     Server::builder(lookup, routes).bind("127.0.0.1:0").await
//! }
//!
//! # #[tokio::main] async fn main() -> Result<(), init_async::Error> {
//! let registry = Registry::builder().value(String::from("init")).register(Component::eager(server)).build()?;
//! registry.start().await?;
//! # registry.shutdown().await }
//! ```

mod body;
mod cuttable;
mod deadline;
mod extract;
mod layer;
mod opened;
mod outcome;
mod probes;
pub(crate) mod refusal;
mod reply;
mod server;
mod unsettled;
mod upgrade;

pub use extract::{Draining, Inject, Rejection};
/// Has what a handler injects validated, and blames the right parameter if it is no handler (feature `macros`).
///
/// `build()` cannot see a route's [`Inject`]s. With this attribute, [discovery](crate::Builder::discover) or
/// [`checked!`](crate::checked) registers the handler as a request-scoped component that needs them, and is never made.
///
/// ```
/// # use init_async::{Registry, axum::{Inject, handler}};
/// struct Db;
///
/// #[handler]
/// async fn count(Inject(db): Inject<Db>) -> String { "7".into() }
///
/// # fn main() {
/// let error = Registry::builder().discover(module_path!()).build().unwrap_err();
/// assert!(error.to_string().starts_with("nothing provides"));
/// # }
/// ```
///
/// The router's state is taken to be that of the first `State` parameter, or `()`. If an extractor needs another, write
/// `#[handler(state = Type)]`. Like [`component`](macro@crate::component), it declares a type with the function's name.
#[cfg(feature = "macros")]
pub use init_macros::handler;
pub use layer::{ScopeLayer, ScopeService};
pub(crate) use opened::Opened;
pub use probes::probes;
#[cfg(feature = "tonic")]
pub(crate) use probes::unhindered;
use refusal::Refusal;
pub use refusal::refuse;
#[cfg(feature = "tls")]
pub use server::ClientCertificates;
#[cfg(feature = "tonic")]
pub(crate) use server::KeepsConnection;
pub use server::{Server, ServerBuilder};
