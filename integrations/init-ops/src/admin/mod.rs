//! A page that shows a running registry, and the same data as JSON.
//!
//! ```
//! use init_async::Registry;
//! use init_ops::admin::{Admin, AdminServer};
//!
//! # #[tokio::main] async fn main() -> Result<(), init_async::Error> {
//! let registry = Registry::builder().register(Admin::new().server()).build()?;
//! registry.start().await?;
//! println!("open {}", registry.get::<AdminServer>().await?.url());
//! # registry.shutdown().await }
//! ```
//!
//! The manual's page on operations describes the JSON.

mod actions;
mod errors;
mod guard;
mod routes;
mod server;
mod snapshot;

use std::{
    fmt,
    net::{Ipv4Addr, SocketAddr},
};

use axum::Router;
use guard::Token;
use init_async::{Component, Lookup, Problem, ProblemKind, init_core::Descriptor};
pub use server::AdminServer;

/// The settings of the admin page. End with [`server`](Self::server) or [`routes`](Self::routes).
#[derive(Clone)]
#[must_use]
pub struct Admin {
    address: SocketAddr,
    token: Option<Token>,
    has_actions: bool,
}

impl Default for Admin {
    fn default() -> Self {
        Self {
            address: (Ipv4Addr::LOCALHOST, 0).into(),
            token: None,
            has_actions: false,
        }
    }
}

impl Admin {
    /// A read-only page, on a free port of 127.0.0.1.
    pub fn new() -> Self {
        Self::default()
    }

    /// Has its own server listen here. Any address but a loopback one needs a [token](Self::token).
    pub fn address(self, address: impl Into<SocketAddr>) -> Self {
        Self {
            address: address.into(),
            ..self
        }
    }

    /// Gives data only to requests with `Authorization: Bearer` and this token, which the page asks its reader for.
    ///
    /// It must be 16 or more visible ASCII characters. White space around it, such as a file's last line ending,
    /// is dropped.
    pub fn token(self, token: impl AsRef<str>) -> Self {
        Self {
            token: Some(Token::new(token.as_ref())),
            ..self
        }
    }

    /// Lets the page change the registry. This needs a [token](Self::token).
    pub fn with_actions(self) -> Self {
        Self {
            has_actions: true,
            ..self
        }
    }

    /// A component named `init/admin` that serves the page at `/`, and the probes `/livez` and `/readyz`.
    ///
    /// It is [outermost](Component::outermost), so it answers during a slow start and to the end of a shutdown. It
    /// logs its address. If it lacks a token that it needs, `build()` fails.
    #[track_caller]
    pub fn server(self) -> Component<AdminServer> {
        let is_exposed = !self.address.ip().to_canonical().is_loopback();
        let exposure = is_exposed.then(|| format!("it listens on {}", self.address));
        let problem = self.check(exposure).err();
        server::component(self)
            .map_descriptor(|it| problem.into_iter().fold(it, Descriptor::with_problem))
    }

    /// The page as routes, to nest in a router: `router.nest("/admin", admin.routes(lookup)?)`.
    ///
    /// # Errors
    ///
    /// Fails unless it has a valid [token](Self::token), since it cannot know who reaches that router.
    pub fn routes<S: Clone + Send + Sync + 'static>(
        self,
        lookup: impl Into<Lookup>,
    ) -> Result<Router<S>, Problem> {
        self.check(Some("it is mounted in a router".into()))?;
        Ok(routes::all(self, lookup.into()))
    }

    /// `exposure` says why others than the users of this machine may reach it.
    fn check(&self, exposure: Option<String>) -> Result<(), Problem> {
        let reason = exposure.or_else(|| self.has_actions.then(|| "its actions are on".into()));
        let title = match (&self.token, reason) {
            (Some(token), _) if !token.is_valid() => {
                "the admin page's token must be 16 or more visible ASCII characters".into()
            }
            (None, Some(reason)) => format!("the admin page needs a token, since {reason}"),
            _ => return Ok(()),
        };
        let help = "give `Admin::token` a secret, such as the output of `openssl rand -hex 16`";
        Err(Problem::new(ProblemKind::Invalid, title).with_help(help))
    }
}

/// Leaves the token out.
impl fmt::Debug for Admin {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Admin")
            .field("address", &self.address)
            .field("has_actions", &self.has_actions)
            .finish_non_exhaustive()
    }
}
