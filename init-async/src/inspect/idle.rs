//! Saying why a registry that is run does nothing.

use init_core::{ComponentId, Names};

use crate::{kernel::Host, linked};

const MOST_NAMED: usize = 10;

/// For a registry that has started. One with a task is doing something, and gets no warning.
pub(crate) fn warn_if_idle(host: &Host) {
    let generation = host.generation();
    let singletons = generation.singletons.lock();
    if singletons
        .records()
        .any(|record| record.tasks.is_some() || record.backing.is_some())
    {
        return;
    }
    let all = generation
        .plan
        .components()
        .filter(|(_, it)| it.scope().is_singleton())
        .map(|(id, _)| id);
    let (idle, started): (Vec<_>, Vec<_>) =
        all.partition(|&id| singletons.is_idle(generation.component(id).slot()));
    drop(singletons);
    let has_provider = |id: &ComponentId| generation.definition(*id).source.constant().is_none();
    let is_unneeded = |id: &ComponentId| generation.plan.graph().dependents(*id).is_empty();
    let idle = idle
        .into_iter()
        .filter(has_provider)
        .filter(is_unneeded)
        .take(MOST_NAMED);
    let idle = Names::of(idle.map(|id| generation.name(id)), ", ");
    let has_started_any = started.iter().any(has_provider);
    if has_started_any && idle.is_empty() {
        return;
    }
    let started = if has_started_any {
        "no task"
    } else {
        "nothing"
    };
    let mut message = format!("`run()` has started {started}, and only waits for a signal");
    if !idle.is_empty() {
        message += &format!(
            "\n  declared, but idle until something asks: {idle}\n  help: make a worker or a server `eager`"
        );
    }
    let left_out = generation.plan.omitted().iter().map(|it| it.descriptor());
    let others = linked::other_than(
        generation
            .plan
            .configuration()
            .iter()
            .chain(left_out)
            .map(|it| it.name()),
    );
    if let Some((module, _)) = others.first() {
        let names = Names::of(
            others.iter().take(MOST_NAMED).map(|(_, it)| it.name()),
            ", ",
        );
        message += &format!(
            "\n  declared, but not registered: {names}\n  help: add `.discover({module:?})`"
        );
    }
    report!(warn, "{message}");
}

/// For a registry that is stopped as soon as it has started.
pub(crate) fn warn_of_jobs_cut_short(host: &Host) {
    let generation = host.generation();
    let components = generation.plan.components().map(|(_, it)| it);
    let workers = components.filter(|it| it.runs_jobs()).take(MOST_NAMED);
    let workers = Names::of(workers.map(|it| it.name()), ", ");
    if !workers.is_empty() {
        report!(
            warn,
            "`run_once()` stops as soon as it has started, and does not wait for the jobs of {workers}\n  \
             help: to have them done, call `run()`, and end it with a `ShutdownHandle`; to leave them out, name a `root`"
        );
    }
}
