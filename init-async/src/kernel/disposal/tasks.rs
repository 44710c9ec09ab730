//! Supervised tasks: spawning them, hearing of their failures, and stopping them.

use std::sync::Arc;

use init_core::{Descriptor, Tag};
use tokio::sync::oneshot;
use tokio_util::sync::CancellationToken;
use tracing::Instrument;

use super::{Disposal, Occasion, step_deadline};
use crate::{
    error::{Error, ErrorKind},
    instance::{Reporter, Setback},
    kernel::{
        generation::{Generation, Node, SharedNode},
        host::{
            Actor, Deadline, Event, Frame, Host, SLACK, Subject, Target, after, rounded, trace,
        },
        store::{ActivationId, Label, Record, RunningTask, SlotId, Tasks},
    },
    rt::{self, catch_panics},
};

const ROLE: &str = "a task";

tokio::task_local!(static STOP: CancellationToken);

/// For a wait that may last until the supervised task which calls this has ended. `None` if that is told to stop.
pub(crate) async fn unless_told_to_stop<T>(wait: impl Future<Output = T>) -> Option<T> {
    match STOP.try_with(CancellationToken::clone) {
        Ok(stop) => rt::unless(wait, stop.cancelled()).await.ok(),
        Err(_) => Some(wait.await),
    }
}

/// The singleton or keyed instance that an instance is, or belongs to.
#[derive(Clone)]
pub(crate) struct Owner {
    pub(crate) slot: SlotId,
    pub(crate) node: SharedNode,
    /// For a key: says when its earlier instances are gone, and evicts it.
    pub(crate) key: Option<(CancellationToken, Arc<dyn Fn() + Send + Sync>)>,
}

impl Owner {
    /// Completes when no task of an earlier instance can be running.
    async fn predecessor_gone(&self) {
        self.node.until(Node::lets_tasks_run).await;
        if let Some((gone, _)) = &self.key {
            gone.cancelled().await;
        }
    }
}

/// Spawns the tasks of a new instance on the registry's runtime.
pub(crate) fn spawn_tasks(
    host: &Arc<Host>,
    generation: &Generation,
    record: &mut Record,
    owner: impl Fn() -> Option<Owner>,
) {
    let unspawned = record.hooks.take_tasks();
    if unspawned.is_empty() {
        return;
    }
    let mut tasks = Tasks {
        id: ActivationId::next(),
        stop: CancellationToken::new(),
        running: Vec::new(),
    };
    for task in unspawned {
        let ((alive, aborted), (report, ended)) = (oneshot::channel(), oneshot::channel());
        let supervisor = Supervisor {
            host: host.clone(),
            descriptor: generation.plan.descriptor(record.component()).clone(),
            name: record.label.name(&generation.plan),
            subject: Subject::Task(record.component(), ActivationId::next()),
            stop: tasks.stop.clone(),
            report: Some(report),
        };
        // The task gets a child, so that cancelling it cannot pass for being told to stop.
        let (value, token, owner) = (record.value.clone(), tasks.stop.child_token(), owner());
        let reporter = supervisor.reporter(owner.clone());
        let work = async move {
            if let Some(owner) = owner
                && rt::unless(owner.predecessor_gone(), token.cancelled())
                    .await
                    .is_err()
            {
                return Ok(());
            }
            task(value, token, reporter).await
        };
        let work = STOP
            .scope(tasks.stop.clone(), work)
            .instrument(trace::task_span(&supervisor.descriptor));
        let frame = Frame::new(host, Actor::Hook(Some(tasks.id)));
        host.runtime.spawn(Box::pin(async move {
            // Declared first, so that a runtime that ends drops the user's future before this.
            let mut supervisor = supervisor;
            let result =
                catch_panics(frame.around(async { rt::unless(work, aborted).await })).await;
            supervisor.conclude(match result {
                Ok(Ok(Ok(())) | Err(_)) => None,
                Ok(Ok(Err(source))) => Some(Error::failed(
                    ErrorKind::Task,
                    ROLE,
                    &supervisor.name,
                    source,
                )),
                Err(panic) => Some(Error::panicked(ROLE, &supervisor.name, &panic)),
            });
        }));
        tasks.running.push(RunningTask { alive, ended });
    }
    record.tasks = Some(Box::new(tasks));
}

/// Sees that the end of a task is heard of, however it comes.
struct Supervisor {
    host: Arc<Host>,
    descriptor: Arc<Descriptor>,
    name: Tag,
    subject: Subject,
    stop: CancellationToken,
    report: Option<oneshot::Sender<Error>>,
}

impl Supervisor {
    fn reporter(&self, owner: Option<Owner>) -> Reporter {
        let (host, descriptor, name, subject) = (
            self.host.clone(),
            self.descriptor.clone(),
            self.name.clone(),
            self.subject,
        );
        Box::new(move |setback| {
            let (component, failed) = (descriptor.name(), |role, source| {
                Error::failed(ErrorKind::Task, role, &name, source)
            });
            match setback {
                Setback::Pausing(source) => {
                    let error = failed(ROLE, source);
                    rt::log(|| rt::unheard("warn", format_args!("restarting, since {error:?}")));
                    host.troubles.set(subject, Some(&error));
                    host.emit(Event::TaskRestarted { component });
                }
                Setback::Resumed => host.troubles.set(subject, None),
                Setback::RunFailed(source) => {
                    trace::failed(&descriptor, &failed("a periodic run", source));
                    host.emit(Event::RunFailed { component });
                }
                Setback::Broken {
                    error,
                    restart,
                    has_recovered,
                } => match &owner {
                    None => return Err(error),
                    Some(Owner {
                        key: Some((_, evict)),
                        ..
                    }) => {
                        trace::set_back(
                            &descriptor,
                            &failed(ROLE, error),
                            format_args!("evicting its key"),
                        );
                        host.emit(Event::TaskRestarted { component });
                        evict();
                    }
                    Some(owner) => {
                        host.above
                            .rebuild(owner.slot, restart, has_recovered, failed(ROLE, error))
                    }
                },
            }
            Ok(())
        })
    }

    fn conclude(&mut self, failure: Option<Error>) {
        self.host.troubles.set(self.subject, None);
        let Some((report, error)) = self.report.take().zip(failure) else {
            return;
        };
        let error = error.through(&self.descriptor);
        if self.stop.is_cancelled() {
            drop(report.send(error));
        } else {
            trace::failed(&self.descriptor, &error);
            self.host.request_shutdown(Some(&error));
        }
    }
}

impl Drop for Supervisor {
    /// A task that went down with its runtime has failed.
    fn drop(&mut self) {
        let Some(_report) = self.report.take() else {
            return;
        };
        let message = format!(
            "{ROLE} of `{}` was lost: its Tokio runtime has ended, or there is none",
            self.name
        );
        let error = Error::about(ErrorKind::Runtime, &self.name, message).through(&self.descriptor);
        trace::failed(&self.descriptor, &error);
        self.host.fail_from_lost_runtime(&error);
    }
}

impl Disposal<'_> {
    /// Tells the tasks to stop and awaits them. `steps` counts this and what must follow it in the layer.
    pub(crate) async fn stop_tasks(self, label: &Label, tasks: Tasks, steps: usize) -> Vec<Error> {
        let (host, id) = (self.host, label.component);
        let _shown = match self.occasion {
            Occasion::Failure(waiter) => Some(host.waits.show(
                waiter,
                Target {
                    activation: tasks.id,
                    component: id,
                },
                None,
            )),
            _ => None,
        };
        tasks.stop.cancel();
        let (name, deadline) = (
            label.name(&host.generation().plan),
            step_deadline(host, id, steps),
        );
        let failures = rt::in_order(tasks.running, |task| await_task(task, &name, deadline)).await;
        failures
            .into_iter()
            .flatten()
            .map(|error| self.attribute(id, error))
            .collect()
    }
}

/// Aborts a task that is still running at the deadline.
async fn await_task(
    RunningTask { alive, mut ended }: RunningTask,
    name: &Tag,
    deadline: Deadline,
) -> Option<Error> {
    if let Ok(failure) = rt::unless(&mut ended, deadline.passed(ROLE, name)).await {
        return failure.ok();
    }
    let waited = rounded(deadline.began);
    drop(alive);
    rt::within(after(Some(SLACK)), async { drop(ended.await) }).await;
    let message = format!(
        "{ROLE} of `{name}` was still running {waited:?} after it was told to stop, and was aborted"
    );
    Some(Error::about(ErrorKind::Timeout, name, message))
}
