//! Shuttle's primitives, with which it chooses who runs next at every lock and atomic.

pub(crate) use shuttle::{future::yield_now, sync, thread_local};
use tokio::time::Instant;

use super::Boxed;

/// There is one scheduler, which is always at hand.
#[derive(Default)]
pub(crate) struct Runtime(());

pub(crate) struct Nearby;

impl Nearby {
    pub(crate) fn here() -> Self {
        Self
    }

    pub(crate) fn is_plain_thread(&self) -> bool {
        false
    }
}

impl Runtime {
    pub(crate) fn settle_here(&self) {}

    pub(crate) fn leave(&self) {}

    pub(crate) fn find(&self) -> bool {
        true
    }

    pub(crate) fn spawn_on(&self, _: &Nearby, task: Boxed<()>) {
        self.spawn(task);
    }

    /// A thread, since Shuttle reports one that never ends, and would discard a detached future.
    pub(crate) fn spawn(&self, task: Boxed<()>) {
        shuttle::thread::spawn(|| shuttle::future::block_on(task));
    }

    pub(crate) fn enter<T>(&self, run: impl FnOnce() -> T) -> T {
        run()
    }
}

pub(crate) async fn blocking<T>(work: impl FnOnce() -> T) -> Option<T> {
    Some(work())
}

/// A model has no clock, so a timer fires whenever the scheduler likes.
pub(crate) async fn sleep_until(instant: Option<Instant>) {
    match instant {
        Some(_) => yield_now().await,
        None => std::future::pending().await,
    }
}
