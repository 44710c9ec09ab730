#![doc = include_str!("../README.md")]

#[doc(hidden)]
pub mod __macros;
mod body;
mod extract;
mod middleware;
mod probes;
mod rejection;
mod server;
mod unsettled;

pub use extract::{CurrentScope, Draining, Inject};
/// Has what a handler injects validated.
///
/// `build()` cannot see a route's [`Inject`]s. With this attribute, [discovery](init_async::Builder::discover) or
/// [`checked!`](init_async::checked) registers the handler as a request-scoped component that needs them, and is
/// never made. Put it above actix-web's own attribute, such as `#[get("/")]`, if there is one.
///
/// ```
/// # use init_actix::{Inject, handler};
/// # use init_async::Registry;
/// struct Db;
///
/// #[handler]
/// async fn count(db: Inject<Db>) -> String { "7".into() }
///
/// # fn main() {
/// let error = Registry::builder().discover(module_path!()).build().unwrap_err();
/// assert!(error.to_string().starts_with("nothing provides"));
/// # }
/// ```
///
/// With `checked!` the same mistake does not compile:
///
/// ```compile_fail,E0277
/// # use init_actix::{Inject, handler};
/// # struct Db;
/// # #[handler]
/// # async fn count(db: Inject<Db>) -> String { "7".into() }
/// # fn main() {
/// init_async::Registry::builder().module(init_async::checked![count]);
/// # }
/// ```
pub use init_macros::actix_handler as handler;
pub use middleware::{ScopeMiddleware, ScopeService};
pub use probes::probes;
pub use rejection::{Rejection, refuse};
pub use server::{Server, ServerBuilder};

/// Compiles and runs the code in the manual's page.
#[cfg(doctest)]
#[doc = include_str!("../../../docs/integrations.md")]
mod manual {}
