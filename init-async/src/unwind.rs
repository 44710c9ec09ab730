//! Turning users' panics into values.

use std::{
    any::Any,
    panic::{AssertUnwindSafe, catch_unwind, resume_unwind},
    task::Poll,
};

/// The message of a caught panic. Its payload is gone, since dropping that is user code too.
pub(crate) struct Panic(Box<str>);

impl Panic {
    #[cold]
    fn of(payload: Box<dyn Any + Send>) -> Self {
        let text =
            payload.downcast_ref::<&str>().copied().or_else(|| payload.downcast_ref::<String>().map(String::as_str));
        let panic = Self(text.unwrap_or("(no message)").into());
        // The payload of a payload's panic is leaked, so that this ends.
        std::mem::forget(catch_unwind(AssertUnwindSafe(|| drop(payload))));
        panic
    }

    pub(crate) fn text(&self) -> &str {
        &self.0
    }

    /// Goes on unwinding, to be caught further out.
    #[cold]
    pub(crate) fn resume(self) -> ! {
        resume_unwind(Box::new(String::from(self.0)))
    }
}

/// What the closure touched is dropped or reported after a panic, never used as if nothing happened.
#[inline]
pub(crate) fn catch_panic<T>(run: impl FnOnce() -> T) -> Result<T, Panic> {
    catch_unwind(AssertUnwindSafe(run)).map_err(Panic::of)
}

pub(crate) async fn catch_panics<T>(future: impl Future<Output = T>) -> Result<T, Panic> {
    let mut future = std::pin::pin!(future);
    std::future::poll_fn(|cx| match catch_panic(|| future.as_mut().poll(cx)) {
        Ok(poll) => poll.map(Ok),
        Err(panic) => Poll::Ready(Err(panic)),
    })
    .await
}

/// Drops what may be the last hold on an instance that nobody took. A panic must not unwind through
/// an activation, whose slot would stay claimed for good. The panic hook has reported it.
pub(crate) fn discard(holder: impl Sized) {
    drop(catch_panic(|| drop(holder)));
}

/// A list that drops one item at a time, last first, since a second panic while the first unwinds would
/// abort the process. Instances that are held across an await need one: their runtime may drop them.
pub(crate) struct OneByOne<T>(pub(crate) Vec<T>);

impl<T> Drop for OneByOne<T> {
    fn drop(&mut self) {
        while let Some(item) = self.0.pop() {
            discard(item);
        }
    }
}

/// Emits a `tracing` event. That runs the subscriber and the `Display` of users' errors, whose panics
/// must not cut the registry's work short.
pub(crate) fn log(event: &dyn Fn()) {
    drop(catch_panic(event));
}
