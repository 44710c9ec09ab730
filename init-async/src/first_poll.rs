//! Polling users' futures once, while their types are known. Most providers and disposers end there.

use std::{
    future::poll_fn,
    mem::MaybeUninit,
    panic::{AssertUnwindSafe, catch_unwind, resume_unwind},
    task::{Context, Poll, Waker},
};

use crate::rt::Boxed;

/// How far a future got on its first poll.
pub(crate) enum Polled<T> {
    Ended(T),
    Running(Boxed<T>),
}

/// The room for a future, which must be on the heap to move to a task later.
///
/// Reserve it before making the future. The optimizer then builds the future in place, and leaves the
/// allocation out altogether where it can see that the future never waits.
pub(crate) struct Room<F>(Box<MaybeUninit<F>>);

impl<F: Future + Send + 'static> Room<F> {
    #[inline(always)]
    pub(crate) fn reserve() -> Self {
        Self(Box::new_uninit())
    }

    /// Whoever gets [`Polled::Running`] must poll it again, since no waker has been registered.
    #[inline(always)]
    pub(crate) fn poll<T>(self, future: F, finish: impl Fn(F::Output) -> T + Copy + Send + 'static) -> Polled<T> {
        let mut future = Box::into_pin(Box::write(self.0, future));
        // Caught, so that the future is dropped in one place. A second, for unwinding, keeps the allocation.
        let ended =
            match catch_unwind(AssertUnwindSafe(|| future.as_mut().poll(&mut Context::from_waker(Waker::noop())))) {
                Ok(Poll::Pending) => {
                    return Polled::Running(Box::pin(poll_fn(move |cx| future.as_mut().poll(cx).map(finish))));
                }
                Ok(Poll::Ready(output)) => Ok(output),
                Err(panic) => Err(panic),
            };
        drop(future);
        Polled::Ended(finish(ended.unwrap_or_else(|panic| resume_unwind(panic))))
    }
}

impl<T> Polled<T> {
    pub(crate) async fn finish(self) -> T {
        match self {
            Self::Ended(output) => output,
            Self::Running(future) => future.await,
        }
    }
}
