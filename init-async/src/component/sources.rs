//! The kinds of [`Source`].

use std::{
    panic::{AssertUnwindSafe, catch_unwind, resume_unwind},
    pin::Pin,
    task::{Context, Poll, Waker},
};

use crate::{
    error::{BoxError, Error, ErrorKind},
    instance::{Produced, Raw, Value},
    kernel::{Called, Resolved, Source},
    rt::Mutex,
};

/// For a provider that has its value already.
pub(super) fn ready(value: Value) -> Called {
    Called::Ended(Ok(Produced::One(Raw::bare(value))))
}

/// Polls a provider's future here, where its type is known, so that the optimizer can leave out the box of one
/// that never waits.
#[inline]
pub(super) fn begin<F: Future + Send + 'static>(
    future: F,
    erase: impl Fn(F::Output) -> Result<Produced, BoxError> + Send + 'static,
) -> Called {
    let mut future = Box::pin(Erasing { future, erase });
    // Caught, so that the future is not dropped while a panic unwinds, where a second one would abort.
    let ended = match catch_unwind(AssertUnwindSafe(|| {
        future
            .as_mut()
            .poll(&mut Context::from_waker(Waker::noop()))
    })) {
        Ok(Poll::Pending) => return Called::Waiting(future),
        Ok(Poll::Ready(produced)) => Ok(produced),
        Err(panic) => Err(panic),
    };
    drop(future);
    Called::Ended(ended.unwrap_or_else(|panic| resume_unwind(panic)))
}

pin_project_lite::pin_project! {
    // It is compiled for each provider, and `FutureExt::map` makes several times as much code.
    struct Erasing<F, E> {
        #[pin]
        future: F,
        erase: E,
    }
}

impl<F: Future, E: Fn(F::Output) -> Result<Produced, BoxError>> Future for Erasing<F, E> {
    type Output = Result<Produced, BoxError>;

    #[inline]
    fn poll(self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<Self::Output> {
        let this = self.project();
        this.future.poll(cx).map(&*this.erase)
    }
}

pub(super) struct Call<F>(F);

impl<F: Fn(&mut Resolved<'_>) -> Result<Called, Error> + Send + Sync + 'static> Call<F> {
    pub(super) fn boxed(call: F) -> Box<dyn Source> {
        Box::new(Self(call))
    }
}

impl<F: Fn(&mut Resolved<'_>) -> Result<Called, Error> + Send + Sync> Source for Call<F> {
    fn call(&self, resolved: &mut Resolved<'_>) -> Result<Called, Error> {
        self.0(resolved)
    }
}

pub(super) struct Constant(pub(super) Mutex<Option<Value>>);

impl Source for Constant {
    fn call(&self, _: &mut Resolved<'_>) -> Result<Called, Error> {
        self.constant()
            .map(ready)
            .ok_or_else(|| Error::new(ErrorKind::ShuttingDown, "the value has been dropped"))
    }

    fn constant(&self) -> Option<Value> {
        self.0.lock().clone()
    }

    fn release(&self) -> Option<Value> {
        self.0.lock().take()
    }
}

/// Runs only in a scope that was not given the value.
pub(super) struct Given;

impl Source for Given {
    fn call(&self, _: &mut Resolved<'_>) -> Result<Called, Error> {
        Ok(ready(Value::many(Vec::new())))
    }

    fn is_given(&self) -> bool {
        true
    }
}
