//! Spawning the tasks of an instance, and stopping them.

use std::sync::Arc;

use init_core::Tag;

use super::{
    Disposal, Occasion, step_deadline,
    supervisor::{Owner, Supervisor},
};
use crate::{
    error::{Error, ErrorKind},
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
    let unspawned = record.hooks.take_tasks();
    if unspawned.is_empty() {
        return;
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
            owner(),
            &tasks,
        );
        tasks
            .running
            .push(supervisor.spawn(task, record.value.clone()));
    }
    record.tasks = Some(Box::new(tasks));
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
        let failures = rt::in_order(tasks.running, |task| await_task(task, name, deadline())).await;
        failures
            .into_iter()
            .flatten()
            .map(|error| self.attribute(id, error))
            .collect()
    }
}

/// Aborts a task that is still running when `deadline` completes, with the time at which its limit began.
async fn await_task(
    RunningTask { alive, mut ended }: RunningTask,
    name: &Tag,
    deadline: impl Future<Output = Instant>,
) -> Option<Error> {
    let error = match rt::unless(&mut ended, deadline).await {
        Ok(failure) => return failure.ok(),
        Err(began) => too_slow(name, began),
    };
    drop(alive);
    rt::within(after(Some(SLACK)), async { drop(ended.await) }).await;
    Some(error)
}

pub(super) fn too_slow(name: &Tag, told: Instant) -> Error {
    let waited = rounded(told);
    let message = format!(
        "{ROLE} of `{name}` was still running {waited:?} after it was told to stop, and was aborted"
    );
    Error::about(ErrorKind::Timeout, name, message)
}
