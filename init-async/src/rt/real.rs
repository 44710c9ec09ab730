//! The standard library's primitives and Tokio's runtime.

pub(crate) use std::{sync, thread_local};

pub(crate) use tokio::task::yield_now;
use tokio::{runtime::Handle, time::Instant};

use super::{Mutex, Task};

/// Spawns on the current runtime or, from a plain thread, on one that the registry was used on.
#[derive(Debug, Default)]
pub(crate) struct Spawner {
    remembered: Mutex<Option<Handle>>,
}

impl Spawner {
    pub(crate) fn remember(&self) {
        if let Ok(handle) = Handle::try_current() {
            *self.remembered.lock() = Some(handle);
        }
    }

    fn handle(&self) -> Option<Handle> {
        Handle::try_current().ok().or_else(|| self.remembered.lock().clone())
    }

    pub(crate) fn is_available(&self) -> bool {
        self.handle().is_some()
    }

    /// With no runtime, or one that is shutting down, `task` is dropped, so it must clean up on drop.
    pub(crate) fn spawn(&self, task: Task) {
        if let Some(handle) = self.handle() {
            handle.spawn(task);
        }
    }

    /// Calls `run` in the context of the runtime that would be spawned on.
    pub(super) fn in_runtime<T>(&self, run: impl FnOnce() -> T) -> T {
        let remembered = Handle::try_current().is_err().then(|| self.handle()).flatten();
        let _context = remembered.as_ref().map(Handle::enter);
        run()
    }
}

/// Completes at `instant`, or never.
pub(crate) async fn sleep_until(instant: Option<Instant>) {
    match instant {
        // With no runtime the caller is about to be dropped, and making a timer would panic.
        Some(instant) if Handle::try_current().is_ok() => tokio::time::sleep_until(instant).await,
        _ => std::future::pending().await,
    }
}
