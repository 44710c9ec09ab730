//! Spawning the tasks of an instance, and stopping them.

use std::sync::Arc;

use futures_util::FutureExt;
use init_core::Tag;

use super::{
    Disposal, Occasion, step_deadline,
    supervisor::{Owner, Supervisor, TaskKind},
};
use crate::{
    error::{Error, ErrorKind},
    instance::Task,
    kernel::{
        generation::Generation,
        host::{Host, SLACK, Target, after, rounded},
        store::{ActivationId, Label, Record, RunningTask, Tasks},
    },
    rt::{self, Instant},
};

pub(super) const ROLE: &str = "a task";

/// Spawns the tasks of a new instance on the registry's runtime.
pub(crate) fn spawn_tasks(
    host: &Arc<Host>,
    generation: &Generation,
    record: &mut Record,
    owner: impl Fn() -> Owner,
) {
    let (ordinary, backing) = record.hooks.take_tasks();
    let spawn = |unspawned: Vec<Task>, kind| {
        if unspawned.is_empty() {
            return None;
        }
        let component = generation.component(record.component());
        let mut tasks = Tasks {
            id: ActivationId::next(),
            stop: Default::default(),
            hurried: Default::default(),
            running: Vec::new(),
        };
        for task in unspawned {
            let supervisor = Supervisor::new(
                host,
                component,
                record.label.name(&generation.plan),
                kind,
                owner(),
                &tasks,
            );
            tasks
                .running
                .push(supervisor.spawn(task, record.value.clone()));
        }
        Some(Box::new(tasks))
    };
    (record.backing, record.tasks) = (
        spawn(backing, TaskKind::Backing),
        spawn(ordinary, TaskKind::Ordinary),
    );
}

impl Disposal<'_> {
    /// Tells the tasks to stop and awaits them. `steps` counts this and what must follow it in the layer.
    pub(crate) async fn stop_tasks(self, label: &Label, tasks: Tasks, steps: usize) -> Vec<Error> {
        let host = self.host;
        let id = label.component;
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
        let name = &label.name(&host.generation().plan);
        let hurried = &tasks.hurried;
        let deadline = move || async move {
            if self.occasion == Occasion::Retirement {
                hurried.cancelled().await;
            }
            let deadline = step_deadline(host, id, steps);
            deadline.passed(ROLE, name).await;
            deadline.began
        };
        let ended = rt::in_order(tasks.running, |task| await_task(task, deadline())).await;
        let failures = ended
            .into_iter()
            .filter_map(|ended| ended.unwrap_or_else(|told| Some(too_slow(name, told))));
        failures.map(|error| self.attribute(id, error)).collect()
    }

    /// Tells the backing tasks to stop, and drops the instance, since some end only with that. One that then goes on is
    /// dropped too, which is no failure.
    pub(super) async fn stop_backing(self, record: &mut Record, backing: Tasks) -> Vec<Error> {
        backing.stop.cancel();
        let id = record.component();
        let mut errors: Vec<_> = self.drop_instance(record).into_iter().collect();
        let deadline = step_deadline(self.host, id, 1);
        let too_late = || rt::sleep_until(deadline.limit).map(|()| deadline.began);
        for ended in rt::in_order(backing.running, |task| await_task(task, too_late())).await {
            match ended {
                Ok(failure) => errors.extend(failure.map(|error| self.attribute(id, error))),
                Err(told) => {
                    let name = record.label.name(&self.host.generation().plan);
                    report!(
                        warn,
                        "a backing task of `{name}` was still running {:?} after its instance was disposed, and was dropped",
                        rounded(told)
                    );
                }
            }
        }
        errors
    }
}

/// Gives the task's failure, if it has one. One that is still running when `deadline` completes is aborted.
async fn await_task<T>(
    RunningTask { alive, mut ended }: RunningTask,
    deadline: impl Future<Output = T>,
) -> Result<Option<Error>, T> {
    let passed = match rt::unless(&mut ended, deadline).await {
        Ok(failure) => return Ok(failure.ok()),
        Err(passed) => passed,
    };
    drop(alive);
    rt::within(after(Some(SLACK)), async { drop(ended.await) }).await;
    Err(passed)
}

pub(super) fn too_slow(name: &Tag, told: Instant) -> Error {
    let waited = rounded(told);
    let message = format!(
        "{ROLE} of `{name}` was still running {waited:?} after it was told to stop, and was aborted"
    );
    Error::about(ErrorKind::Timeout, name, message)
}
