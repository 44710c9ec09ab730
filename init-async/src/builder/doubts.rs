//! Wiring that is valid, and probably not meant.

use std::{sync::Arc, time::Duration};

use init_core::{ComponentId, Descriptor, Problem, ProblemKind, Scope};

use crate::kernel::{Generation, Settings};

/// Warns of each.
pub(super) fn report(generation: &Generation, settings: &Settings) {
    for doubt in generation
        .plan
        .doubts()
        .into_iter()
        .chain(servers_that_must_pause(generation))
        .chain(critical_but_not_started(generation))
        .chain(warm_up_in_vain(generation))
        .chain(options_that_miss_the_jobs(generation))
        .chain(timeouts_of_zero(generation, settings))
        .chain(timeouts_past_the_shutdown(generation, settings))
    {
        report!(warn, [target: "init_async::builder",], "{doubt}");
    }
}

/// A component that opens request scopes stops first along with an exclusive component that it holds.
fn servers_that_must_pause(generation: &Generation) -> Vec<Problem> {
    let plan = &generation.plan;
    let is_exclusive = |&id: &ComponentId| generation.definition(id).extras().is_exclusive;
    let is_server = |&id: &ComponentId| {
        plan.stop().opens_scopes(id)
            && generation.descriptor(id).scope().is_singleton()
            && !is_exclusive(&id)
    };
    let exclusive: Vec<_> = plan.ids().filter(is_exclusive).collect();
    if exclusive.is_empty() {
        return Vec::new();
    }
    let is_holder = plan.with_holders(exclusive.clone(), |_| true);
    let doubt = |server: ComponentId| {
        let held = exclusive
            .iter()
            .find(|&&held| plan.with_holders(vec![held], |_| true)[server.index()])?;
        let name = generation.name(server);
        let held = generation.name(*held);
        let title = format!(
            "`{name}` must stop serving whenever the exclusive `{held}` changes, since it holds that"
        );
        let help = format!(
            "take a `Supplier` on the way to `{held}`, or inject it in the handlers, and only their lookups will wait"
        );
        Some(
            Problem::new(ProblemKind::Invalid, title)
                .with_component(generation.descriptor(server))
                .with_help(help),
        )
    };
    plan.ids()
        .filter(|id| is_holder[id.index()])
        .filter(is_server)
        .filter_map(doubt)
        .collect()
}

/// A critical singleton that nothing has tried to make has no trouble, so the registry is ready without it.
fn critical_but_not_started(generation: &Generation) -> impl Iterator<Item = Problem> {
    let unstarted = generation.plan.components().filter(|&(id, it)| {
        let code = generation.definition(id);
        code.extras().is_critical
            && it.scope().is_singleton()
            && code.source.constant().is_none()
            && !generation.needed_by_start()[id.index()]
    });
    unstarted.map(|(_, it)| {
        let title = format!(
            "`{}` is critical, but the start does not make it, so the registry is ready before it is known to work",
            it.name()
        );
        Problem::new(ProblemKind::Invalid, title)
            .with_component(it)
            .with_help("mark it `warm_up`, or call `warm_up()` on the builder for all that handlers and jobs need")
    })
}

/// A server's handlers are unknown without their attribute, and `warm_up` then misses all that they need.
fn warm_up_in_vain(generation: &Generation) -> Option<Problem> {
    let plan = &generation.plan;
    let is_server = |(id, it): (ComponentId, &Arc<Descriptor>)| {
        plan.stop().opens_scopes(id) && !it.runs_jobs() && !it.is_outermost()
    };
    let lazy = || {
        plan.components().filter(|&(id, it)| {
            it.scope() == Scope::Singleton
                && !it.is_outermost()
                && generation.definition(id).source.constant().is_none()
        })
    };
    if !plan.warms_up()
        || !plan.components().any(is_server)
        || lazy().any(|(_, it)| it.is_started())
    {
        return None;
    }
    let (_, cold) = lazy().find(|&(id, _)| plan.graph().dependents(id).is_empty())?;
    let title = format!(
        "`warm_up()` finds nothing to make, and no handler that the registry knows needs `{}`",
        cold.name()
    );
    let help = "give each handler `#[handler]`, and discover it or list it in `checked!`; or mark what they need `warm_up`";
    Some(doubt(cold, title, help))
}

/// The options of a provider do nothing for a worker, whose provider ends at once and cannot fail.
fn options_that_miss_the_jobs(generation: &Generation) -> Vec<Problem> {
    let mut doubts = Vec::new();
    for (id, it) in generation
        .plan
        .components()
        .filter(|(_, it)| it.runs_jobs())
    {
        let extras = generation.definition(id).extras();
        let name = it.name();
        if extras.activation_timeout.flatten().is_some() {
            let title = format!("the `activation_timeout` of `{name}` does not limit its jobs");
            let help = if it.is_scheduled() {
                "limit each run with `.timeout(..)` on its `Schedule`"
            } else {
                "limit each job with `.timeout(..)` on its `Jobs`"
            };
            doubts.push(doubt(it, title, help));
        }
        if extras.retry.is_some() && it.is_scheduled() {
            let title = format!("the `retry` of `{name}` does not repeat a run that has failed");
            let help = "remove it; the next run comes at its time, and one that cannot wait must try again itself";
            doubts.push(doubt(it, title, help));
        }
    }
    doubts
}

/// Many libraries take zero for no limit.
fn timeouts_of_zero(generation: &Generation, settings: &Settings) -> Vec<Problem> {
    let zeros = |activation, dispose| {
        [
            ("activation_timeout", activation),
            ("dispose_timeout", dispose),
        ]
        .into_iter()
        .filter(|(_, limit)| *limit == Some(Duration::ZERO))
        .map(|(option, _)| {
            let title = format!("the `{option}` is zero, so whatever has to wait times out");
            Problem::new(ProblemKind::Invalid, title).with_help("for no limit, give it `None`")
        })
    };
    let of_components = generation.plan.components().flat_map(|(id, it)| {
        let extras = generation.definition(id).extras();
        zeros(
            extras.activation_timeout.flatten(),
            extras.dispose_timeout.flatten(),
        )
        .map(|zero| zero.with_component(it))
    });
    zeros(settings.limits.activation, settings.limits.dispose)
        .chain(of_components)
        .collect()
}

/// The shutdown's timeout cuts a component's own short.
fn timeouts_past_the_shutdown(generation: &Generation, settings: &Settings) -> Vec<Problem> {
    let Some(shutdown) = settings.limits.shutdown else {
        return Vec::new();
    };
    let doubts = generation.plan.components().filter_map(|(id, it)| {
        let own = generation.definition(id).extras().dispose_timeout.flatten()?;
        (own > shutdown).then(|| {
            let title = format!(
                "`{}` has a `dispose_timeout` of {own:?}, but the whole shutdown has only {shutdown:?}",
                it.name()
            );
            doubt(it, title, "raise `shutdown_timeout` on the builder too")
        })
    });
    doubts.collect()
}

fn doubt(about: &Descriptor, title: String, help: &str) -> Problem {
    Problem::new(ProblemKind::Invalid, title)
        .with_component(about)
        .with_help(help)
}
