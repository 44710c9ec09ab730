//! Every lock, atomic, thread-local, spawn and timer that the kernel uses, so that a model checker
//! can stand in for them.

#[cfg_attr(not(init_shuttle), path = "real.rs")]
#[cfg_attr(init_shuttle, path = "model.rs")]
mod platform;

use std::sync::PoisonError;

use futures_util::future::{Either, select};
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
