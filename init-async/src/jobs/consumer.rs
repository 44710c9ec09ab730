//! Jobs that come from a stream.

use std::{fmt, pin::pin, sync::Arc, time::Duration};

use futures_util::{Stream, StreamExt, future::BoxFuture};
use init_core::TypeKey;
use tokio_util::sync::CancellationToken;

use super::{
    handler,
    runner::{Runner, Settle},
    worker::{Feed, Worker, invalid},
};
use crate::{
    component::Component,
    error::{BoxError, Error},
    inject::{Callable, Dependency},
    instance::{Asynchronous, Completion, Outcome, Reporter, Restart, Setback, Work, boxed},
    kernel::Resolved,
    rt::{self, catch_panics},
};

/// How a [consumer](Component::consumer) runs its jobs.
#[must_use]
pub struct Jobs<Job> {
    at_most: usize,
    timeout: Option<Duration>,
    settle: Option<Settle<Job>>,
    is_finite: bool,
}

impl<Job> Jobs<Job> {
    /// Runs up to `limit` jobs at once. A job counts from when it is taken until it has been settled.
    ///
    /// A limit of zero fails `build()`.
    pub fn at_most(limit: usize) -> Self {
        Self {
            at_most: limit,
            timeout: None,
            settle: None,
            is_finite: false,
        }
    }

    /// Fails a job whose parameters and handler take longer than `limit`, by dropping its future. Its
    /// [`settle`](Self::settle) has as long again. By default there is no limit.
    pub fn timeout(self, limit: impl Into<Option<Duration>>) -> Self {
        Self {
            timeout: limit.into(),
            ..self
        }
    }

    /// Has `settle` called once for each job that was taken, after its scope has closed. This is where to acknowledge it.
    ///
    /// It is told [`Outcome::Succeeded`] only if the handler and every disposer of the scope succeeded, so a job whose
    /// commit failed is never acknowledged. An error or a panic of `settle` is logged and counted.
    pub fn settle<F, Fut>(self, settle: F) -> Self
    where
        F: Fn(Arc<Job>, Outcome) -> Fut + Send + Sync + 'static,
        Fut: Future<Output: Completion> + Send + 'static,
    {
        Self {
            settle: Some(Arc::new(move |job, outcome| boxed(settle(job, outcome)))),
            ..self
        }
    }

    /// Says that the stream is meant to end. The consumer then finishes its jobs and ends too, and the registry goes on.
    pub fn finite(self) -> Self {
        Self {
            is_finite: true,
            ..self
        }
    }
}

impl<Job> Clone for Jobs<Job> {
    fn clone(&self) -> Self {
        Self {
            settle: self.settle.clone(),
            ..*self
        }
    }
}

impl<Job> fmt::Debug for Jobs<Job> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Jobs")
            .field("at_most", &self.at_most)
            .field("timeout", &self.timeout)
            .field("finite", &self.is_finite)
            .finish_non_exhaustive()
    }
}

mod sealed {
    pub trait Sealed {}

    impl<S, E> Sealed for Result<S, E> {}
}

/// What the source of a [consumer](Component::consumer) returns: a `Result` of a `Stream` of `Result`s, with errors that
/// convert into a [`BoxError`]. It is sealed.
#[diagnostic::on_unimplemented(
    message = "the source of a consumer cannot return `{Self}`",
    label = "must return `Result<impl Stream<Item = Result<Job, E>>, E>`",
    note = "wrap the stream in `Ok`, and its items with `.map(Ok::<_, BoxError>)`",
    note = "the stream must be `Send + 'static`, and the job `Send + Sync + 'static`"
)]
pub trait JobStream: sealed::Sealed {
    /// The type of its jobs.
    type Job: Send + Sync + 'static;

    #[doc(hidden)]
    fn open(
        self,
    ) -> Result<impl Stream<Item = Result<Self::Job, BoxError>> + Send + 'static, BoxError>;
}

#[diagnostic::do_not_recommend]
impl<S, Job, OpenError, ItemError> JobStream for Result<S, OpenError>
where
    S: Stream<Item = Result<Job, ItemError>> + Send + 'static,
    Job: Send + Sync + 'static,
    OpenError: Into<BoxError> + 'static,
    ItemError: Into<BoxError> + 'static,
{
    type Job = Job;

    fn open(self) -> Result<impl Stream<Item = Result<Job, BoxError>> + Send + 'static, BoxError> {
        let stream = self.map_err(Into::into)?;
        Ok(stream.map(|item| item.map_err(Into::into)))
    }
}

impl Component {
    /// Calls `handler` for each job of the stream that `source` opens, from the start until the shutdown.
    ///
    /// Each job has a task and a [request scope](crate::RequestScope), which is [given](Self::given) the job. The
    /// handler's parameters are injected there, so it can take `Arc<Job>` and request-scoped components. Its `Ok` closes
    /// the scope as succeeded. An error, a panic or the [timeout](Jobs::timeout) closes it as failed, is logged and
    /// counted, and stops no other job.
    ///
    /// The stream is polled only while there is room for a job. It is dropped as soon as a shutdown is asked for, or a
    /// change replaces something that `source` took, and the jobs in progress then finish. A stream that fails or ends is
    /// opened again under [`retry`](Self::retry). With none that is a failed task, unless it is [finite](Jobs::finite).
    ///
    /// The component is named after the handler. [`arg`](Self::arg) counts the handler's parameters first, and then the
    /// source's. Those must be `Clone`, since each opening gets a copy.
    ///
    /// ```
    /// # use std::sync::Arc;
    /// # use futures_util::{Stream, stream};
    /// # use init_async::{BoxError, Component, Jobs, Outcome};
    /// # struct Queue; struct Db; struct Job;
    /// # impl Queue { async fn subscribe(&self) -> Result<stream::Pending<Result<Job, BoxError>>, BoxError> { Ok(stream::pending()) } }
    /// # impl Job { async fn acknowledge(&self, _: bool) {} }
    /// async fn source(queue: Arc<Queue>) -> Result<impl Stream<Item = Result<Job, BoxError>>, BoxError> {
    ///     queue.subscribe().await
    /// }
    ///
    /// async fn handle(job: Arc<Job>, db: Arc<Db>) -> Result<(), BoxError> { Ok(()) }
    ///
    /// let jobs = Jobs::at_most(8).settle(async |job: Arc<Job>, outcome| {
    ///     job.acknowledge(outcome == Outcome::Succeeded).await;
    /// });
    /// let consumer = Component::consumer(source, jobs, handle);
    /// ```
    #[track_caller]
    pub fn consumer<S, SourceArgs, H, Args, Job>(
        source: S,
        jobs: Jobs<Job>,
        handler: H,
    ) -> Component
    where
        S: Callable<
                SourceArgs,
                Output: Asynchronous<Awaited: JobStream<Job = Job>> + Send + 'static,
            >,
        SourceArgs: Dependency + Clone + Sync,
        H: Callable<Args, Output: Asynchronous<Awaited: Completion> + Send + 'static>,
        Args: Dependency,
        Job: Send + Sync + 'static,
    {
        let Jobs {
            at_most, timeout, ..
        } = jobs;
        let source = Arc::new(source);
        let feed = move |resolved: &mut Resolved<'_>| -> Result<Feed, Error> {
            let arguments = SourceArgs::take(resolved)?;
            let source = source.clone();
            let jobs = jobs.clone();
            let retry = retry_of(resolved);
            Ok(Box::new(move |runner, stop, reporter| {
                let taker = Taker { runner, stop, jobs };
                let open = move || source.call_with(arguments.clone());
                Box::pin(taker.consume(open, retry, reporter))
            }))
        };
        let worker = Worker {
            work: Work::Consumer,
            handler: handler::erased(handler),
            at_most,
            timeout,
            declare: SourceArgs::declare,
            feed: Box::new(feed),
        };
        let component = worker
            .component::<H, Job>()
            .map_descriptor(|it| it.consuming(TypeKey::of::<Job>()));
        if at_most == 0 {
            let title = "a consumer of at most 0 jobs would never take one";
            return component.map_descriptor(invalid(title, "give `Jobs::at_most` 1 or more"));
        }
        component
    }
}

/// The `retry` of the component that is being made.
fn retry_of(resolved: &Resolved<'_>) -> Restart {
    let retry = |id| resolved.generation.definition(id).extras().retry;
    let chosen = resolved.question.asker.and_then(retry);
    chosen.unwrap_or(Restart::at_most(0))
}

/// The task of one instance of a consumer.
struct Taker<Job> {
    runner: Arc<Runner>,
    stop: CancellationToken,
    jobs: Jobs<Job>,
}

impl<Job: Send + Sync + 'static> Taker<Job> {
    async fn consume<Opening>(
        self,
        open: impl Fn() -> Opening + Send + 'static,
        retry: Restart,
        reporter: Reporter,
    ) -> Result<(), BoxError>
    where
        Opening: Future<Output: JobStream<Job = Job>> + Send + 'static,
    {
        let taker = Arc::new(self);
        let Self { runner, stop, .. } = &*taker;
        let attempt = {
            let taker = taker.clone();
            Box::new(move || taker.clone().take_all(open()))
        };
        // The stream is dropped at the stop, since one that is in the middle of a fetch may hold what the jobs wait for.
        let taking = async {
            let attempts = retry.supervise(attempt, stop.clone(), reporter.clone());
            let ended = rt::unless(runner.stopped(stop), attempts).await;
            ended.err().unwrap_or(Ok(()))
        };
        let caught = catch_panics(taking).await;
        let ended = match caught.unwrap_or_else(|panic| Err(panic.into())) {
            // The failure is made known at once, however long the jobs in progress take.
            Err(error) if !stop.is_cancelled() => reporter.report(Setback::Fatal(error)),
            Ok(()) => reporter.report(Setback::Done),
            ended => ended,
        };
        runner.room.emptied().await;
        ended
    }

    /// Opens the stream, and takes jobs until it fails or ends.
    fn take_all(
        self: Arc<Self>,
        opening: impl Future<Output: JobStream<Job = Job>> + Send + 'static,
    ) -> BoxFuture<'static, Result<(), BoxError>> {
        Box::pin(async move {
            let stream = opening.await.open()?;
            let mut stream = pin!(stream);
            loop {
                let place = self.runner.room.place().await;
                if self.runner.is_stopped(&self.stop) {
                    return Ok(());
                }
                match stream.next().await {
                    Some(job) => self.runner.spawn(job?, self.jobs.settle.clone(), place),
                    None if self.jobs.is_finite => return Ok(()),
                    None => return Err(ENDED.into()),
                }
            }
        })
    }
}

const ENDED: &str = "its stream of jobs has ended; `retry` opens it again, and `Jobs::finite` says that it is meant to end";
