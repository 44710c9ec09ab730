//! Gives an instance the tasks, schedule, health check and disposers that its node has.

use std::{sync::Arc, time::Duration};

use init_async::*;

use crate::{
    actor::Actor,
    component::{Shape, Unit},
    event::{Event, Hook},
    scenario::{End, Node, Script, Task},
};

pub fn with_hooks<T: Shape + ?Sized>(mut instance: Instance<T>, node: &Node) -> Instance<T> {
    for (at, script) in node.disposers.iter().cloned().enumerate() {
        instance = instance.on_dispose(move |unit| async move {
            let unit = T::unit(unit);
            let work = unit.actor.perform(&script, false);
            logged(&unit, Hook::Disposer(at), None, work).await
        });
    }
    if let Some(task) = node.task.clone() {
        let rebuilds = task.rebuilds;
        let run = move |unit, stop| run_task(T::unit(unit), task, stop);
        instance = match rebuilds {
            0 => instance.with_task(run),
            _ => instance.with_rebuilding_task(budget(rebuilds), run),
        };
    }
    if let Some(script) = node.backing.clone() {
        instance = instance.with_backing_task(|unit, stop| back(T::unit(unit), script, stop));
    }
    if let Some(schedule) = node.schedule.clone() {
        let period = Duration::from_millis(schedule.period);
        instance = instance.every(period, move |unit| run(T::unit(unit), schedule.run.clone()));
    }
    if let Some(script) = node.check.clone() {
        instance = instance.with_health_check(move |unit| check(T::unit(unit), script.clone()));
    }
    instance
}

/// Without pauses, so that it needs no clock.
pub fn budget(tries: u32) -> Restart {
    Restart::at_most(tries).backoff(Duration::ZERO, Duration::ZERO)
}

fn run_task(
    unit: Arc<Unit>,
    task: Task,
    stop: CancellationToken,
) -> impl Future<Output = Result<(), BoxError>> {
    let actor = unit.actor.clone();
    let told = stop.clone();
    let held = task.holds_instance.then(|| unit.clone());
    logged(&unit, Hook::Task, Some(stop), async move {
        let _held = held;
        let ends_well = task.rebuilds > 0 && !may_break(&actor, &task.running);
        actor.perform(&task.running, ends_well).await?;
        if let Some(draining) = &task.draining {
            told.cancelled().await;
            actor.perform(draining, false).await?;
        }
        Ok(())
    })
}

/// It holds no instance, as the future of a connection does not hold its client.
fn back(
    unit: Arc<Unit>,
    script: Script,
    stop: CancellationToken,
) -> impl Future<Output = Result<(), BoxError>> {
    let actor = unit.actor.clone();
    let told = stop.clone();
    logged(&unit, Hook::Backing, Some(stop), async move {
        let work = actor.perform(&script, !may_break(&actor, &script));
        if let Some(result) = told.run_until_cancelled(work).await {
            result?;
        }
        told.cancelled().await;
        Ok(())
    })
}

fn may_break(actor: &Actor, script: &Script) -> bool {
    script.end != End::Well && actor.world.allow_break()
}

async fn run(unit: Arc<Unit>, script: Script) -> Result<(), BoxError> {
    let world = &unit.actor.world;
    let scope = world.next_id();
    let actor = Actor {
        scope: Some(scope),
        ..unit.actor.clone()
    };
    world.log(Event::Opened(scope, None));
    let _leaving = world.log_on_drop(Event::Leaving(scope));
    logged(&unit, Hook::Run(scope), None, actor.perform(&script, false)).await
}

async fn check(unit: Arc<Unit>, script: Script) -> Result<(), BoxError> {
    let hook = Hook::Check(unit.actor.world.next_id());
    logged(&unit, hook, None, unit.actor.perform(&script, false)).await
}

/// Logs the beginning of a hook, the moment that `stop` is cancelled, and how the hook ends.
fn logged<T, Work: Future<Output = Result<T, BoxError>>>(
    unit: &Unit,
    hook: Hook,
    stop: Option<CancellationToken>,
    work: Work,
) -> impl Future<Output = Result<(), BoxError>> + use<T, Work> {
    let world = unit.actor.world.clone();
    let id = unit.id;
    async move {
        world.log(Event::Began(id, hook));
        let _ended = world.log_on_drop(Event::Ended(id, hook));
        let aborted = world.log_on_drop(Event::Aborted(id, hook));
        let watch = async {
            stop.unwrap_or_default().cancelled().await;
            world.log(Event::Told(id, hook));
            std::future::pending().await
        };
        let work = futures_util::FutureExt::catch_unwind(std::panic::AssertUnwindSafe(work));
        let result = tokio::select! {
            biased;
            never = watch => never,
            result = work => result,
        };
        aborted.cancel();
        if !matches!(result, Ok(Ok(_))) {
            world.log(Event::Broke(id, hook));
        }
        result
            .unwrap_or_else(|panic| std::panic::resume_unwind(panic))
            .map(drop)
    }
}
