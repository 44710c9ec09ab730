//! Shuttle's primitives, with which it chooses who runs next at every lock and atomic.

pub(crate) use shuttle::{future::yield_now, sync, thread_local};
use tokio::time::Instant;

use super::Task;

#[derive(Debug, Default)]
pub(crate) struct Spawner(());

impl Spawner {
    /// There is one scheduler, which is always at hand.
    pub(crate) fn remember(&self) {}

    pub(crate) fn is_available(&self) -> bool {
        true
    }

    /// A thread, since Shuttle reports one that never ends, and would discard a detached future.
    pub(crate) fn spawn(&self, task: Task) {
        shuttle::thread::spawn(|| shuttle::future::block_on(task));
    }

    pub(super) fn in_runtime<T>(&self, run: impl FnOnce() -> T) -> T {
        run()
    }
}

/// A model has no clock, so a timer fires whenever the scheduler likes.
pub(crate) async fn sleep_until(instant: Option<Instant>) {
    match instant {
        Some(_) => yield_now().await,
        None => std::future::pending().await,
    }
}
