//! Every lock, atomic, thread-local, spawn and timer that the kernel uses, so that a model checker
//! can stand in for them.

use std::{
    sync::PoisonError,
    task::{Context, Waker},
};

use futures_util::future::{Either, select};
pub(crate) use std::{
    sync::{
        MutexGuard,
        atomic::{AtomicBool, AtomicU64, AtomicUsize},
    },
    thread_local,
};
use tokio::runtime::Handle;
pub(crate) use tokio::{task::yield_now, time::Instant};

/// A mutex without poisoning. No user code runs under one, so no panic leaves its data half changed.
#[derive(Debug, Default)]
pub(crate) struct Mutex<T>(std::sync::Mutex<T>);

impl<T> Mutex<T> {
    pub(crate) fn new(value: T) -> Self {
        Self(std::sync::Mutex::new(value))
    }

    #[inline]
    pub(crate) fn lock(&self) -> MutexGuard<'_, T> {
        self.0.lock().unwrap_or_else(PoisonError::into_inner)
    }
}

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
    pub(crate) fn spawn(&self, task: impl Future<Output = ()> + Send + 'static) {
        if let Some(handle) = self.handle() {
            handle.spawn(task);
        }
    }

    /// Polls `task` once here, and spawns it only if it has to wait. Returns whether it finished.
    pub(crate) fn drive(&self, task: impl Future<Output = ()> + Send + 'static) -> bool {
        let mut task = Box::pin(task);
        let remembered = Handle::try_current().is_err().then(|| self.handle()).flatten();
        let _context = remembered.as_ref().map(Handle::enter);
        let finished = task.as_mut().poll(&mut Context::from_waker(Waker::noop())).is_ready();
        if !finished {
            self.spawn(task);
        }
        finished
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

/// The output of `work`, or else of `interrupt` if that comes first. `work` is polled first.
pub(crate) async fn unless<T, E>(work: impl Future<Output = T>, interrupt: impl Future<Output = E>) -> Result<T, E> {
    match select(std::pin::pin!(work), std::pin::pin!(interrupt)).await {
        Either::Left((done, _)) => Ok(done),
        Either::Right((reason, _)) => Err(reason),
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
