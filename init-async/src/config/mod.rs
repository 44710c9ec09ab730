//! Components and parameters from layered configuration: TOML, JSON and YAML files, variables, and folders of secrets.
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
//! A path is keys joined by `.`, with `[n]` for an entry of a list and quotes around a key that has such
//! characters itself: `hosts."example.com".ports[0]`. The empty path is the whole.
//!
//! A source means what its author meant, or `build()` fails with the file, the line, the key and a fix. No
//! message holds a value.

mod beans;
mod deserialize;
mod file_content;
mod formats;
mod keys;
mod loaded;
mod merged;
mod named_files;
mod path;
mod run_together;
mod setting;
mod sources;
mod switches;
mod tree;
mod unreadable;
mod variables;

pub use file_content::FileContent;
pub use formats::Syntax;
pub use keys::Keys;
pub use setting::Setting;
pub use sources::Sources;
