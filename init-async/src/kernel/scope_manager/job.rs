use std::{
    pin::Pin,
    task::{Context, Poll},
};

use tracing::{Instrument, Span};

use super::Place;
use crate::rt::Boxed;

/// Work that had to wait, and that is seen to its end whoever loses interest.
///
/// It runs on a task of its own, or on that of another job that waits for it. If it is dropped unfinished,
/// it goes on on the registry's runtime. It keeps the span of the caller that it was begun for.
pub(crate) struct Job<T: Send + 'static> {
    place: Place<'static>,
    span: Span,
    /// `None` once it has ended or panicked.
    work: Option<Boxed<T>>,
}

impl<T: Send + 'static> Job<T> {
    pub(crate) fn new(place: Place<'static>, work: Boxed<T>) -> Self {
        Self { place, span: Span::current(), work: Some(work) }
    }

    /// Gives it a task: on the registry's runtime if it is the registry's work, and otherwise on the caller's.
    pub(crate) fn spawn(self, then: impl FnOnce(T) + Send + 'static) {
        let place = self.place.clone();
        let task = futures_util::FutureExt::map(self, then);
        if place.is_registry() {
            place.host().runtime.spawn(Box::pin(task));
        } else {
            place.host().runtime.spawn_nearby(task);
        }
    }
}

impl<T: Send + 'static> Future for Job<T> {
    type Output = T;

    fn poll(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<T> {
        let mut work = self.work.take().expect("a job is not polled after its end");
        let polled = self.span.in_scope(|| work.as_mut().poll(cx));
        if polled.is_pending() {
            self.work = Some(work);
        }
        polled
    }
}

impl<T: Send + 'static> Drop for Job<T> {
    fn drop(&mut self) {
        if let Some(work) = self.work.take() {
            let rest = async { drop(work.await) };
            self.place.host().runtime.spawn(Box::pin(rest.instrument(self.span.clone())));
        }
    }
}
