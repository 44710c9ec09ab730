//! Every lock, atomic, thread-local, spawn and timer that the kernel uses, so that a model checker
//! can stand in for them.

mod concurrent;
mod pace;
#[cfg_attr(not(init_shuttle), path = "real.rs")]
#[cfg_attr(init_shuttle, path = "model.rs")]
mod platform;

use std::{
    pin::Pin,
    sync::PoisonError,
    task::{Context, Poll, Waker},
};

pub(crate) use concurrent::{Concurrent, join_all};
pub(crate) use platform::{
    Spawner, sleep_until,
    sync::{
        MutexGuard,
        atomic::{AtomicBool, AtomicU64, AtomicUsize},
    },
    thread_local, yield_now,
};
use tokio::task::coop;
pub(crate) use tokio::time::Instant;

pub(crate) type Boxed<T> = Pin<Box<dyn Future<Output = T> + Send>>;

/// Boxed, so that the runtime's code for a task is compiled once instead of once for each kind.
pub(crate) type Task = Boxed<()>;

impl Spawner {
    /// Polls `task` once here, and spawns it only if it has to wait. Returns whether it finished.
    pub(crate) fn drive(&self, mut task: Task) -> bool {
        self.in_runtime(|| {
            let finished = task.as_mut().poll(&mut Context::from_waker(Waker::noop())).is_ready();
            if !finished {
                self.spawn(task);
            }
            finished
        })
    }
}

/// A mutex without poisoning. No user code runs under one, so no panic leaves its data half changed.
#[derive(Debug, Default)]
pub(crate) struct Mutex<T>(platform::sync::Mutex<T>);

impl<T> Mutex<T> {
    pub(crate) fn new(value: T) -> Self {
        Self(platform::sync::Mutex::new(value))
    }

    #[inline]
    pub(crate) fn lock(&self) -> MutexGuard<'_, T> {
        self.0.lock().unwrap_or_else(PoisonError::into_inner)
    }

    #[inline]
    pub(crate) fn get_mut(&mut self) -> &mut T {
        self.0.get_mut().unwrap_or_else(PoisonError::into_inner)
    }
}

pin_project_lite::pin_project! {
    // Not an `async fn`, which would hold each future twice, and these nest.
    pub(crate) struct Unless<W, I> {
        #[pin]
        work: W,
        #[pin]
        interrupt: I,
    }
}

/// The output of `work`, or else of `interrupt` if that comes first. `work` is polled first.
pub(crate) fn unless<W: Future, I: Future>(work: W, interrupt: I) -> Unless<W, I> {
    Unless { work, interrupt }
}

impl<W: Future, I: Future> Future for Unless<W, I> {
    type Output = Result<W::Output, I::Output>;

    fn poll(self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<Self::Output> {
        let this = self.project();
        let had_budget = coop::has_budget_remaining();
        match this.work.poll(cx) {
            Poll::Ready(done) => Poll::Ready(Ok(done)),
            // Work that spends the task's budget on every poll would never leave any for a timer or a channel.
            Poll::Pending if had_budget && !coop::has_budget_remaining() => {
                Pin::new(&mut coop::unconstrained(this.interrupt)).poll(cx).map(Err)
            }
            Poll::Pending => this.interrupt.poll(cx).map(Err),
        }
    }
}

/// Whether `work` finishes by `limit`.
pub(crate) async fn within(limit: Option<Instant>, work: impl Future<Output = ()>) -> bool {
    unless(work, sleep_until(limit)).await.is_ok()
}

/// Waits until `look` finds something. Whoever changes what it looks at must then notify `changed`.
pub(crate) async fn until<T>(changed: &tokio::sync::Notify, mut look: impl FnMut() -> Option<T>) -> T {
    loop {
        // Made before looking, so that a change in between is not missed.
        let notified = changed.notified();
        if let Some(found) = look() {
            return found;
        }
        notified.await;
    }
}
