//! A clock, a console, a logger, a process runner and a UUID source, as contracts that tests can replace.
//!
//! Each is a [fallback](crate::Component::fallback): register anything that provides the contract,
//! and it is used instead.
//!
//! ```
//! use init_async::builtins::{self, CapturingConsole, Clock, Console, ManualClock, Timestamp};
//! use init_async::{Component, Registry};
//! use std::sync::Arc;
//!
//! async fn greet(clock: Arc<dyn Clock>, console: Arc<dyn Console>) -> Result<(), init_async::BoxError> {
//!     Ok(console.print(&clock.format("it is %H:%M")?)?)
//! }
//!
//! # #[tokio::main] async fn main() -> Result<(), init_async::BoxError> {
//! let console = CapturingConsole::new();
//! let registry = Registry::builder()
//!     .module(builtins::all)
//!     .register(Component::value(ManualClock::new(Timestamp::UNIX_EPOCH)).provides::<dyn Clock>(|it| it))
//!     .register(Component::value(console.clone()).provides::<dyn Console>(|it| it))
//!     .build()?;
//! registry.invoke(greet).await??;
//! assert_eq!(console.printed(), ["it is 00:00"]);
//! # Ok(registry.shutdown().await?) }
//! ```

mod clock;
mod console;
mod logger;
mod process;
mod uuids;

pub use clock::{Clock, ManualClock};
pub use console::{CapturingConsole, Console};
pub use jiff::Timestamp;
pub use logger::{Level, LogEntry, Logger};
pub use process::{ProcessOutput, ProcessRunner};
pub use uuid::Uuid;
pub use uuids::UuidSource;

use crate::{Builder, Component};

/// A [module](Builder::module) with all the built-in components, named `init/clock`, `init/console`,
/// `init/logger`, `init/processes` and `init/uuids`. Adding it again changes nothing.
pub fn all(mut builder: Builder) -> Builder {
    if builder.configuration_mut().get("init/clock").is_some() {
        return builder;
    }
    builder
        .register(
            Component::value(clock::SystemClock)
                .provides::<dyn Clock>(|it| it)
                .name("init/clock")
                .fallback(),
        )
        .register(
            Component::value(console::Standard)
                .provides::<dyn Console>(|it| it)
                .name("init/console")
                .fallback(),
        )
        .register(
            Component::value(logger::Tracing)
                .provides::<dyn Logger>(|it| it)
                .name("init/logger")
                .fallback(),
        )
        .register(
            Component::value(process::Spawning)
                .provides::<dyn ProcessRunner>(|it| it)
                .name("init/processes")
                .fallback(),
        )
        .register(
            Component::value(uuids::Random)
                .provides::<dyn UuidSource>(|it| it)
                .name("init/uuids")
                .fallback(),
        )
}
