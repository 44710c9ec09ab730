//! One job: its scope is opened, the handler runs, the scope is closed, and the job is settled.

use std::{future::poll_fn, pin::pin, sync::Arc, task::Poll, time::Duration};

use init_core::{ComponentId, TypeKey};
use tokio::sync::{OwnedSemaphorePermit, Semaphore};
use tokio_util::sync::CancellationToken;
use tracing::Instrument;

use super::handler::{Handler, Parameters};
use crate::{
    error::BoxError,
    handles::RequestScope,
    instance::{Entry, HookFuture, Journal, Outcome, Value},
    kernel::{Giving, Request, ScopeManager, after},
    leases::Holding,
    rt::{self, catch_panics},
};

/// More than any process can run, and few enough for a semaphore on every platform.
const MOST_PLACES: u32 = 1 << 28;

/// The places of a worker's jobs. A job keeps its place until it has been settled.
pub(super) struct Room {
    places: Arc<Semaphore>,
    size: u32,
    /// Cancelled when the worker has been disposed, after which what `settle` uses may be gone.
    closed: CancellationToken,
}

impl Room {
    pub(super) fn new(size: usize) -> Self {
        let size = u32::try_from(size).unwrap_or(u32::MAX).min(MOST_PLACES);
        Self {
            places: Arc::new(Semaphore::new(size as usize)),
            size,
            closed: CancellationToken::new(),
        }
    }

    pub(super) async fn place(&self) -> OwnedSemaphorePermit {
        let place = self.places.clone().acquire_owned().await;
        place.expect("the semaphore is never closed")
    }

    pub(super) async fn emptied(&self) {
        drop(self.places.acquire_many(self.size).await);
    }

    /// The worker's disposer. Jobs that were dropped at a limit are settled while the source's dependencies still work.
    pub(super) async fn close(self: Arc<Self>) {
        let _close = self.closed.clone().drop_guard();
        self.emptied().await;
    }
}

pub(super) type Settle<Job> = Arc<dyn Fn(Arc<Job>, Outcome) -> HookFuture + Send + Sync>;

/// What the jobs of one task share.
pub(super) struct Runner {
    pub(super) manager: Arc<ScopeManager>,
    pub(super) opener: Option<ComponentId>,
    pub(super) handler: Arc<dyn Handler>,
    pub(super) parameters: Parameters,
    pub(super) timeout: Option<Duration>,
    pub(super) room: Arc<Room>,
    pub(super) journal: Arc<dyn Journal>,
    /// Cancelled when the worker's task has ended or been aborted.
    pub(super) abandoned: CancellationToken,
    /// That of the worker's task, if it runs on one replica.
    pub(super) holding: Option<Holding>,
}

/// Why a job did not succeed.
struct JobFailure(Outcome, BoxError);

impl JobFailure {
    fn failed(error: impl Into<BoxError>) -> Self {
        Self(Outcome::Failed, error.into())
    }

    fn dropped() -> Self {
        let message = "it was dropped, since its worker had to stop or what it used had to go";
        Self(Outcome::Dropped, message.into())
    }
}

impl Runner {
    /// Runs `job` on a task of its own, so that jobs run in parallel and one that is cut short is still settled.
    pub(super) fn spawn<Job: Send + Sync + 'static>(
        self: &Arc<Self>,
        job: Job,
        settle: Option<Settle<Job>>,
        place: OwnedSemaphorePermit,
    ) {
        let runner = self.clone();
        let task = async move {
            // Declared first, so that the place is given up last.
            let _place = place;
            let runner = runner;
            let job = Arc::new(job);
            let value = Value::from_arc(job.clone());
            let outcome = runner.run(TypeKey::of::<Job>(), value).await;
            if let Some(settle) = settle {
                let settling = async { settle(job, outcome).await };
                runner.settle(settling).await;
            }
        };
        let runtime = &self.manager.host.runtime;
        let task = Holding::around(self.holding.clone(), task);
        runtime.spawn(Box::pin(task.in_current_span()));
    }

    /// Completes when the worker is to take no more jobs.
    pub(super) async fn stopped(&self, stop: &CancellationToken) {
        rt::either(stop.cancelled(), self.manager.host.status.stopping()).await;
    }

    pub(super) fn is_stopped(&self, stop: &CancellationToken) -> bool {
        stop.is_cancelled() || self.manager.host.status.is_stopping()
    }

    async fn run(&self, ty: TypeKey, job: Value) -> Outcome {
        let entry = Entry::begin(&self.journal);
        let (outcome, error) = match self.in_a_scope(ty, job).await {
            Ok(()) => (Outcome::Succeeded, None),
            Err(JobFailure(outcome, error)) => (outcome, Some(error)),
        };
        entry.end(outcome, error);
        outcome
    }

    async fn in_a_scope(&self, ty: TypeKey, job: Value) -> Result<(), JobFailure> {
        let opened = self.manager.open_request(self.opener);
        let request = opened.map_err(|error| JobFailure(Outcome::Dropped, error.into()))?;
        let given = request.give(ty, job, Giving::Once);
        let scope = RequestScope::new(request.clone());
        let handled = match given {
            Ok(()) => self.handle(&request).await,
            Err(error) => Err(JobFailure::failed(error)),
        };
        match handled {
            Ok(()) => scope.close().await.map_err(|error| {
                let outcome = scope.closed_as().unwrap_or(Outcome::Failed);
                JobFailure(outcome.after_failure(), error.into())
            }),
            Err(failure) => {
                // The kernel has logged the errors of the disposers, and the handler's is the cause.
                drop(scope.close_as(failure.0).await);
                Err(failure)
            }
        }
    }

    /// The handler's future has been dropped by the time that this returns.
    async fn handle(&self, request: &Arc<Request>) -> Result<(), JobFailure> {
        let handling = async {
            let mut call = self.handler.call(&self.parameters, request);
            let call = poll_fn(|cx| {
                // A job that wakes together with its abandonment must not take another step.
                if self.abandoned.is_cancelled()
                    || self.holding.as_ref().is_some_and(Holding::is_over)
                {
                    return Poll::Ready(Err(JobFailure::dropped()));
                }
                call.as_mut().poll(cx).map_err(JobFailure::failed)
            });
            let dropped = async {
                rt::either(request.cut(), self.abandoned.cancelled()).await;
                Err(JobFailure::dropped())
            };
            let timed_out = self.timed_out();
            let timed_out = async { Err(JobFailure::failed(timed_out.await)) };
            rt::either(call, rt::either(dropped, timed_out)).await
        };
        let caught = catch_panics(pin!(handling)).await;
        caught.unwrap_or_else(|panic| Err(JobFailure::failed(panic)))
    }

    async fn settle(&self, settling: impl Future<Output = Result<(), BoxError>>) {
        let limited = async {
            let closed = async {
                self.room.closed.cancelled().await;
                "it was dropped, since its consumer had been disposed".into()
            };
            let ended = rt::unless(settling, rt::either(self.timed_out(), closed)).await;
            ended.unwrap_or_else(Err)
        };
        let caught = catch_panics(limited).await;
        if let Err(error) = caught.unwrap_or_else(|panic| Err(panic.into())) {
            self.journal.settle_failed(error);
        }
    }

    /// Completes at the timeout, counted from this call.
    fn timed_out(&self) -> impl Future<Output = BoxError> + use<> {
        let limit = after(self.timeout);
        let timeout = self.timeout.unwrap_or_default();
        async move {
            rt::sleep_until(limit).await;
            format!("it timed out after {timeout:?}").into()
        }
    }
}
