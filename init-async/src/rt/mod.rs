//! Every lock, atomic, thread-local, spawn and timer that the kernel uses, so that a model checker
//! can stand in for them.

#[cfg_attr(not(init_shuttle), path = "real.rs")]
#[cfg_attr(init_shuttle, path = "model.rs")]
mod platform;

use std::{
    pin::Pin,
    sync::PoisonError,
    task::{Context, Poll},
};

use futures_util::{FutureExt, stream::FuturesUnordered};
pub(crate) use platform::{
    Spawner, sleep_until,
    sync::{
        MutexGuard,
        atomic::{AtomicBool, AtomicU64, AtomicUsize},
    },
    thread_local, yield_now,
};
pub(crate) use tokio::time::Instant;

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
        match this.work.poll(cx) {
            Poll::Ready(done) => Poll::Ready(Ok(done)),
            Poll::Pending => this.interrupt.poll(cx).map(Err),
        }
    }
}

/// Whether `work` finishes by `limit`.
pub(crate) fn within(limit: Option<Instant>, work: impl Future<Output = ()>) -> impl Future<Output = bool> {
    unless(work, sleep_until(limit)).map(|ended| ended.is_ok())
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

pin_project_lite::pin_project! {
    /// A member of a large set of futures. Once a task's budget is spent, Tokio's resources return
    /// `Pending` in a way that the set takes for no progress, and it would poll every member in vain
    /// each time. A member that wakes itself makes the set yield instead.
    pub(crate) struct Polite<F> {
        #[pin]
        future: F,
    }
}

pub(crate) fn polite<F>(future: F) -> Polite<F> {
    Polite { future }
}

impl<F: Future> Future for Polite<F> {
    type Output = F::Output;

    fn poll(self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<F::Output> {
        if tokio::task::coop::has_budget_remaining() {
            return self.project().future.poll(cx);
        }
        cx.waker().wake_by_ref();
        Poll::Pending
    }
}

/// Runs `futures` concurrently, and gives their outputs as they come.
pub(crate) fn concurrently<F: Future>(futures: impl IntoIterator<Item = F>) -> FuturesUnordered<Polite<F>> {
    futures.into_iter().map(polite).collect()
}
