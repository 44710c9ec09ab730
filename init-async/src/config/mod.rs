//! Components and parameters from layered configuration: TOML, JSON, YAML and the environment.
//!
//! ```
//! use init_async::config::{Setting, Sources, Syntax};
//! use init_async::{Component, Registry};
//!
//! #[derive(serde::Deserialize)]
//! struct Database { url: String }
//!
//! # #[tokio::main] async fn main() -> Result<(), init_async::Error> {
//! let defaults = "port = 80\n[databases.main]\nurl = 'a'\n[databases.audit]\nurl = 'b'";
//! let registry = Registry::builder()
//!     .config(Sources::new().text("defaults", Syntax::Toml, defaults).optional_file("app.toml").env("APP"))
//!     .config_beans::<Database>("databases")
//!     .register(Component::mapped(|Setting(port): Setting<u16>| format!(":{port}")).arg(0, "port"))
//!     .build()?;
//! assert_eq!(registry.select("audit").get::<Database>().await?.url, "b");
//! assert_eq!(*registry.get::<String>().await?, ":80");
//! # registry.shutdown().await }
//! ```
//!
//! A path is keys joined by `.`, with `[n]` for an entry of a list; the empty path is the whole. A
//! bad value fails `build()` with its source, its key and what was expected. No message holds a value.

mod beans;
mod deserialize;
mod environment;
mod mismatch;
mod setting;
mod sources;
mod tree;

pub use setting::Setting;
pub use sources::{Sources, Syntax};
