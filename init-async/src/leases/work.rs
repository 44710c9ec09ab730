//! A task that runs only while its lease is held.

use std::{future::poll_fn, pin::pin, sync::Arc, task::Poll};

use tokio::sync::watch;
use tokio_util::sync::CancellationToken;

use super::{Holding, holding::Held};
use crate::{
    error::BoxError,
    instance::{
        HookFuture, Journal, Position, Reporter, Setback, SharedTimes, Supervision, Task, Work,
    },
    rt::{self, catch_panics},
};

/// `place` is that of the task among those of the instance.
pub(super) fn while_held(
    task: Task,
    place: usize,
    announced: watch::Receiver<Option<Arc<Held>>>,
) -> Task {
    Box::new(move |value, stop, reporter| {
        Box::pin(async move {
            // The lease is not given up while this lives. It is declared first, to be dropped after the task's future.
            let mut announced = announced;
            let held = async { announced.wait_for(Option::is_some).await.ok()?.clone() };
            let Err(Some(held)) = rt::unless(stop.cancelled(), held).await else {
                return Ok(());
            };
            let holding = Holding { held, task: place };
            let reporter = Arc::new(UnderLease {
                supervisor: reporter,
                holding: holding.clone(),
            });
            run(holding, stop, |stop| task(value, stop, reporter)).await
        })
    })
}

/// It keeps the time limits by itself, so they hold whatever becomes of the keeper.
async fn run(
    holding: Holding,
    stop: CancellationToken,
    task: impl FnOnce(CancellationToken) -> HookFuture,
) -> Result<(), BoxError> {
    let held = &*holding.held;
    let lease = &held.lease.name;
    let work = Holding::around(Some(holding.clone()), async { task(stop.clone()).await });
    let mut work = pin!(catch_panics(work));
    // When a frozen process wakes, this may be polled before any timer has fired, so it reads the clock.
    let checked = poll_fn(|cx| {
        if held.is_over() {
            return Poll::Ready(None);
        }
        if held.is_in_doubt() {
            stop.cancel();
        }
        work.as_mut().poll(cx).map(Some)
    });
    let limits = async {
        held.in_doubt().await;
        stop.cancel();
        held.over().await;
        None
    };
    match rt::either(checked, limits).await {
        None => report!(
            warn,
            "a task was still running when the lease `{lease}` ran out, and was dropped"
        ),
        Some(ended) if held.is_in_doubt() => {
            if let Err(error) = ended.unwrap_or_else(|panic| Err(panic.into())) {
                report!(
                    warn,
                    "a task failed after the lease `{lease}` was lost: {error}"
                );
            }
        }
        Some(ended) => return ended.unwrap_or_else(|panic| panic.resume()),
    }
    Ok(())
}

/// A task's supervisor, which also gives its schedule the times that are stored with the lease.
struct UnderLease {
    supervisor: Reporter,
    holding: Holding,
}

impl Supervision for UnderLease {
    fn shared_times(&self) -> Option<&dyn SharedTimes> {
        Some(&self.holding)
    }

    fn report(&self, setback: Setback) -> Result<(), BoxError> {
        self.supervisor.report(setback)
    }

    fn as_user(&self, run: HookFuture) -> HookFuture {
        self.supervisor.as_user(run)
    }

    fn journal(&self, work: Work) -> Arc<dyn Journal> {
        self.supervisor.journal(work)
    }

    fn take_position(&self) -> Option<Position> {
        self.supervisor.take_position()
    }

    fn leave_position(&self, position: Position) {
        self.supervisor.leave_position(position);
    }
}
