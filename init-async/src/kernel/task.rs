//! Supervised tasks.

use std::sync::Arc;

use init_core::Tag;
use tokio::sync::oneshot;
use tokio_util::sync::CancellationToken;
use tracing::Instrument;

use super::{
    Core, Wiring,
    clock::{self, SLACK},
    frame::{self, ActivationId, Actor},
    record::Record,
    trace,
};
use crate::{
    error::{Error, ErrorKind},
    rt::{self, Instant},
    trail::Trail,
    unwind::catch_panics,
};

/// The running tasks of one instance. Dropping this aborts them.
pub(super) struct Tasks {
    /// Stands for them in the graph of waits.
    pub(super) id: ActivationId,
    stop: CancellationToken,
    running: Vec<Running>,
}

struct Running {
    /// Dropped to abort the task.
    alive: oneshot::Sender<()>,
    done: oneshot::Receiver<Result<(), Error>>,
}

impl Tasks {
    pub(super) fn spawn(core: &Arc<Core>, wiring: &Wiring, record: &mut Record) -> Box<Self> {
        let (id, stop) = (ActivationId::next(), CancellationToken::new());
        let mut running = Vec::new();
        for task in record.hooks.take_tasks() {
            let ((alive, aborted), (report, done)) = (oneshot::channel(), oneshot::channel());
            let (owner, name, value, stop) = (core.clone(), record.name(wiring), record.value.clone(), stop.clone());
            let descriptor = wiring.plan.descriptor(record.id).clone();
            let span = trace::task_span(&descriptor);
            let supervised = async move {
                // The task gets a child, so that cancelling it cannot pass for being told to stop.
                let token = stop.child_token();
                let work = rt::unless(async { task(value, token).await }, aborted);
                let result = match catch_panics(frame::scoped(&owner, Actor::Hook(Some(id)), &Trail::EMPTY, work)).await
                {
                    Ok(Ok(Ok(())) | Err(_)) => Ok(()),
                    Ok(Ok(Err(source))) => Err(Error::failed(ErrorKind::Task, "a task", &name, source)),
                    Err(panic) => Err(Error::panicked("a task", &name, &panic)),
                };
                match result.map_err(|error| error.through(&descriptor)) {
                    Err(error) if !stop.is_cancelled() => {
                        trace::failed(&descriptor, &error);
                        owner.fail(error);
                        drop(report.send(Ok(())));
                    }
                    result => drop(report.send(result)),
                }
            };
            core.spawner.spawn(Box::pin(supervised.instrument(span)));
            running.push(Running { alive, done });
        }
        Box::new(Self { id, stop, running })
    }

    pub(super) fn tell(&self) {
        self.stop.cancel();
    }

    /// Tells the tasks to stop and awaits them, aborting those still running at `limit`.
    pub(super) async fn stop(self, name: &Tag, limit: Option<Instant>) -> Vec<Error> {
        self.tell();
        let began = Instant::now();
        let stop = |Running { alive, mut done }| async move {
            if let Some(result) = clock::bounded(&mut done, limit, "a task", name).await {
                // With no report, the task went down with its runtime, and there is nothing to stop.
                return if let Ok(Err(error)) = result { vec![error] } else { Vec::new() };
            }
            let waited = clock::rounded(began.elapsed());
            drop(alive);
            rt::within(clock::after(Some(SLACK)), async { drop(done.await) }).await;
            let message =
                format!("a task of `{name}` was still running {waited:?} after it was told to stop, and was aborted");
            vec![Error::about(ErrorKind::Timeout, name, message, None)]
        };
        let mut errors = Vec::new();
        for more in &mut rt::join_all(self.running, stop).await {
            errors.append(more);
        }
        errors
    }
}
