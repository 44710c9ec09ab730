//! Turning users' panics into values.

use std::{
    any::Any,
    ops::{Deref, DerefMut},
    panic::{AssertUnwindSafe, catch_unwind, resume_unwind},
};

use futures_util::{FutureExt, TryFutureExt};

/// The message of a caught panic. Its payload is gone, since dropping that is user code too.
#[derive(Debug, thiserror::Error)]
#[error("panicked: {0}")]
pub(crate) struct Panic(String);

impl Panic {
    fn of(payload: Box<dyn Any + Send>) -> Self {
        let text = payload
            .downcast_ref::<&str>()
            .copied()
            .or_else(|| payload.downcast_ref::<String>().map(String::as_str));
        let panic = Self(text.unwrap_or("(no message)").into());
        if let Err(second) = catch_unwind(AssertUnwindSafe(|| drop(payload))) {
            // Dropping this one could panic too, and so on without end.
            Box::leak(second);
        }
        panic
    }

    /// Goes on unwinding, to be caught further out.
    pub(crate) fn resume(self) -> ! {
        resume_unwind(Box::new(self.0))
    }
}

/// What the closure touched is dropped or reported after a panic, never used as if nothing happened.
#[inline]
pub(crate) fn catch_panic<T>(run: impl FnOnce() -> T) -> Result<T, Panic> {
    catch_unwind(AssertUnwindSafe(run)).map_err(Panic::of)
}

pub(crate) fn catch_panics<F: Future>(future: F) -> impl Future<Output = Result<F::Output, Panic>> {
    AssertUnwindSafe(future).catch_unwind().map_err(Panic::of)
}

/// Emits a `tracing` event. That runs the subscriber and the `Display` of users' errors, whose panics
/// must not cut the registry's work short.
pub(crate) fn log(event: impl FnOnce()) {
    drop(catch_panic(event));
}

/// Holds something of the user's, and keeps a panic in its `Drop` from unwinding through the kernel, where
/// a second one would abort the process. The panic hook still reports it.
#[derive(Clone)]
pub(crate) struct Quiet<T>(Option<T>);

const HELD: &str = "it is taken out only as the holder goes";

impl<T> Quiet<T> {
    /// Holds nothing yet, or no longer.
    pub(crate) const EMPTY: Self = Self(None);

    pub(crate) fn new(held: T) -> Self {
        Self(Some(held))
    }

    pub(crate) fn get(&self) -> Option<&T> {
        self.0.as_ref()
    }

    pub(crate) fn take(&mut self) -> Option<T> {
        self.0.take()
    }

    pub(crate) fn into_inner(mut self) -> T {
        self.0.take().expect(HELD)
    }
}

impl<T> Deref for Quiet<T> {
    type Target = T;

    fn deref(&self) -> &T {
        self.0.as_ref().expect(HELD)
    }
}

impl<T> DerefMut for Quiet<T> {
    fn deref_mut(&mut self) -> &mut T {
        self.0.as_mut().expect(HELD)
    }
}

impl<T> Drop for Quiet<T> {
    #[inline]
    fn drop(&mut self) {
        if self.0.is_some() {
            drop_quietly(&mut self.0);
        }
    }
}

fn drop_quietly<T>(held: &mut Option<T>) {
    drop(catch_panic(|| drop(held.take())));
}
