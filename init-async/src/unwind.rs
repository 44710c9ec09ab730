//! Turning users' panics into values.

use std::{
    any::Any,
    panic::{AssertUnwindSafe, catch_unwind},
    task::Poll,
};

pub(crate) type Panic = Box<dyn Any + Send>;

/// What the closure touched is dropped or reported after a panic, never used as if nothing happened.
#[inline]
pub(crate) fn catch_panic<T>(run: impl FnOnce() -> T) -> Result<T, Panic> {
    catch_unwind(AssertUnwindSafe(run))
}

pub(crate) async fn catch_panics<T>(future: impl Future<Output = T>) -> Result<T, Panic> {
    let mut future = std::pin::pin!(future);
    std::future::poll_fn(|cx| match catch_panic(|| future.as_mut().poll(cx)) {
        Ok(poll) => poll.map(Ok),
        Err(panic) => Poll::Ready(Err(panic)),
    })
    .await
}
