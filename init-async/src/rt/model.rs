//! Shuttle's primitives, with which it chooses who runs next at every lock and atomic.

use std::task::{Context, Waker};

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

    pub(crate) fn drive(&self, mut task: Task) -> bool {
        let finished = task.as_mut().poll(&mut Context::from_waker(Waker::noop())).is_ready();
        if !finished {
            self.spawn(task);
        }
        finished
    }
}

/// A model has no clock, so a timer fires whenever the scheduler likes.
pub(crate) async fn sleep_until(instant: Option<Instant>) {
    match instant {
        Some(_) => yield_now().await,
        None => std::future::pending().await,
    }
}
