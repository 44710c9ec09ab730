//! Work that had to wait, and that is seen to its end whoever loses interest.

use std::{
    future::poll_fn,
    task::{Context, Poll},
};

use tokio::sync::oneshot;
use tracing::{Instrument, Span};

use super::Place;
use crate::rt::{self, Nearby};

/// An activation, or the disposal of a scope's instances.
pub(crate) trait Work: Send + 'static {
    type Output: Send;

    fn place(&self) -> Place<'_>;

    fn poll(&mut self, cx: &mut Context<'_>) -> Poll<Self::Output>;

    /// Says that the patrol has noticed it. It is polled next.
    fn notice(&mut self) {}

    /// What to keep of the output for a caller who may never come for it.
    fn for_later(output: Self::Output) -> Self::Output {
        output
    }
}

/// Work that goes on on the registry's runtime if it is dropped unfinished.
///
/// Another continuation that waits for it may poll it. A caller may [carry](super::Carried) it. Otherwise it has a task.
pub(crate) struct Continuation<W: Work> {
    /// `None` once it has ended or panicked.
    work: Option<W>,
    /// Where the output goes, once it has a task.
    report: Option<oneshot::Sender<W::Output>>,
}

impl<W: Work> Continuation<W> {
    pub(crate) fn new(work: W) -> Self {
        Self {
            work: Some(work),
            report: None,
        }
    }

    pub(crate) fn work(&self) -> &W {
        self.work.as_ref().expect(UNFINISHED)
    }

    /// Gives it a task: on the registry's runtime if it is the registry's work, and otherwise on the caller's.
    pub(crate) fn spawn(self) -> oneshot::Receiver<W::Output> {
        self.spawn_for(&Nearby::here(), Span::current())
    }

    /// The same, for a caller who had this runtime and span.
    pub(super) fn spawn_for(mut self, nearby: &Nearby, span: Span) -> oneshot::Receiver<W::Output> {
        let place = self.place().owned();
        let (report, output) = oneshot::channel();
        self.report = Some(report);
        if !place.get().is_request() {
            self.go_home(span);
        } else {
            let task = async move {
                let output = run(&mut self).await;
                send::<W>(self.report.take(), output);
            };
            place
                .host()
                .runtime
                .spawn_on(nearby, Box::pin(task.instrument(span)));
        }
        output
    }

    /// If that runtime drops it too, there is nowhere left to go.
    fn go_home(&mut self, span: Span) {
        let Some(mut work) = self.work.take() else {
            return;
        };
        let place = work.place().owned();
        let report = self.report.take();
        let task = async move {
            let output = run(&mut work).await;
            drop(work);
            send::<W>(report, output);
        };
        place.host().runtime.spawn(Box::pin(task.instrument(span)));
    }
}

const UNFINISHED: &str = "a continuation is not used after its end";

/// Polls work that has a task to itself.
async fn run<W: Work>(work: &mut W) -> W::Output {
    let place = work.place().owned();
    if let Ok(output) = rt::unless(poll_fn(|cx| work.poll(cx)), place.host().noticed()).await {
        return output;
    }
    work.notice();
    poll_fn(|cx| work.poll(cx)).await
}

fn send<W: Work>(report: Option<oneshot::Sender<W::Output>>, output: W::Output) {
    if let Some(report) = report {
        drop(report.send(W::for_later(output)));
    }
}

impl<W: Work> Work for Continuation<W> {
    type Output = W::Output;

    fn place(&self) -> Place<'_> {
        self.work().place()
    }

    #[inline]
    fn poll(&mut self, cx: &mut Context<'_>) -> Poll<W::Output> {
        let mut work = self.work.take().expect(UNFINISHED);
        let polled = work.poll(cx);
        if polled.is_pending() {
            self.work = Some(work);
        }
        polled
    }

    fn notice(&mut self) {
        self.work.iter_mut().for_each(W::notice);
    }
}

impl<W: Work> Drop for Continuation<W> {
    fn drop(&mut self) {
        if self.work.is_some() {
            self.go_home(Span::current());
        }
    }
}
