//! Calling an activation's provider, and taking charge of what it gives.

use std::{
    sync::atomic::Ordering::Relaxed,
    task::{Context, Poll, ready},
    time::Duration,
};

use init_core::Tag;
use rustc_hash::FxHashSet;
use tracing::span::Entered;

use super::{
    Activation, Asker, Attempt, Dependent, Failure, Role, Stage, failure, retry,
    stage_limit::{GaveUp, StageLimit, interruption},
};
use crate::{
    error::{BoxError, Error, ErrorKind},
    instance::{Hooks, Member, Produced, Raw, Value, Yield},
    kernel::{
        disposal::{Owner, spawn_tasks},
        generation::{Called, Node, Planned, ProviderFuture, Question, Resolved, Timing},
        host::{Deadline, Event, Patrol, trace::Trace},
        scope_manager::Place,
        store::{Label, Record},
    },
    rt::{self, Boxed, Instant, Panic, Quiet, catch_panic},
};

const ROLE: &str = "the provider";

/// Calls the provider with the inputs, which are all there, and polls it once.
pub(super) fn call(activation: &mut Activation<'_>) -> Result<Value, Stage> {
    debug_assert!(activation.attempt.inputs.are_ready());
    let Activation {
        asker, component, ..
    } = *activation;
    activation.check_wanted()?;
    let mut stopwatch = Stopwatch::start(activation);
    if let Some(restart) = component.definition.extras().retry {
        retry::prepare(activation, restart);
    }
    let Attempt {
        purpose, inputs, ..
    } = &mut *activation.attempt;
    let question = Question {
        asker: Some(component.id),
        needs: component.descriptor.needs(),
        links: &component.links,
        purpose: purpose.as_ref(),
    };
    let mut resolved = Resolved::new(
        asker.generation,
        question,
        asker.place.erased(),
        &mut inputs.values,
    );
    let called = catch_panic(|| {
        let _span = stopwatch.enter_span();
        component.definition.source.call(&mut resolved)
    });
    // The values that the provider has left are those that it only comes `after`.
    if !resolved.is_spent() {
        inputs.values.clear();
    }
    let error = match called {
        Ok(Ok(Called::Ended(Ok(produced)))) => {
            return Ok(adopt(activation, produced, &mut stopwatch)?);
        }
        Ok(Ok(Called::Waiting(future))) => {
            return Err(Stage::AwaitingProvider(Running {
                future: Quiet::new(future),
                since: Instant::now(),
                stopwatch,
            }));
        }
        Ok(Ok(Called::Ended(Err(source)))) => returned(component, source),
        Ok(Err(error)) => error,
        Err(panic) => panicked(component, &panic),
    };
    let error = failure::report_own(activation, error);
    Err(retry::after_failure(activation, error.into()))
}

/// A provider that did not end at its first poll.
pub(super) struct Running {
    /// Empty once it has ended.
    future: Quiet<ProviderFuture>,
    since: Instant,
    stopwatch: Stopwatch,
}

impl Running {
    /// Waits for the provider, up to its timeout or until a shutdown or a closing gives up on it.
    pub(super) fn poll(
        &mut self,
        activation: &mut Activation<'_>,
        limit: &mut StageLimit,
        cx: &mut Context<'_>,
    ) -> Poll<Result<Value, Failure>> {
        let Activation {
            asker, component, ..
        } = *activation;
        let own_timeout = component.definition.extras().activation_timeout;
        let timeout = own_timeout.unwrap_or(asker.host.clock.limits.activation);
        let set_up = || deadline(asker, component, Deadline::from(self.since, timeout));
        // The catch covers the provider's drop too.
        let polled = catch_panic(|| {
            let Some(mut provider) = self.future.take() else {
                return Poll::Pending;
            };
            let work = |cx: &mut Context<'_>| {
                let _span = self.stopwatch.enter_span();
                provider.as_mut().poll(cx)
            };
            let polled = rt::poll_unless(cx, work, |cx| {
                limit.poll(cx, Patrol::is_too_slow_for(timeout), set_up)
            });
            // This comes before the provider is dropped, while its waits are still in the graph.
            let polled = polled.map_err(|why| gave_up(activation, &why, timeout));
            if polled.is_pending() {
                self.future = Quiet::new(provider);
            }
            polled
        });
        let error = match polled {
            Ok(polled) => match ready!(polled)? {
                Ok(produced) => {
                    return Poll::Ready(Ok(adopt(activation, produced, &mut self.stopwatch)?));
                }
                Err(source) => returned(component, source),
            },
            Err(panic) => panicked(component, &panic),
        };
        Poll::Ready(Err(failure::report_own(activation, error).into()))
    }
}

/// Completes when the provider is to be waited for no longer.
fn deadline(asker: &Asker<'_>, component: &Planned, deadline: Deadline) -> Boxed<GaveUp> {
    let site = asker.site();
    let id = component.id;
    Box::pin(async move {
        let passed = deadline.passed(ROLE, site.generation().name(id));
        rt::unless(passed, interruption(&site, id, Node::is_aborted))
            .await
            .err()
            .unwrap_or(GaveUp::TimedOut)
    })
}

fn gave_up(activation: &Activation<'_>, why: &GaveUp, timeout: Option<Duration>) -> Failure {
    if matches!(why, GaveUp::Interrupted) {
        return failure::interrupted(activation);
    }
    let host = activation.asker.host;
    let current = host.generation();
    let name = activation.component.descriptor.name();
    let chain = host.waits.chain_from(activation.attempt.id);
    let awaited: String = chain
        .iter()
        .map(|&id| format!(", waiting for `{}`", current.name(id)))
        .collect();
    let mut message = format!(
        "{ROLE} of `{name}` timed out after {:?}{awaited}",
        timeout.unwrap_or_default()
    );
    if activation.asker.generation.ordinal > current.ordinal {
        message += "; in a change no task begins before the switch, so if it needs one, add that with `with_backing_task`";
    } else if chain.is_empty() && activation.component.descriptor.is_action() {
        message += "; if it needs longer, raise its `activation_timeout`, and if it never ends, make it a task with `with_task`";
    }
    failure::report_own(activation, Error::about(ErrorKind::Timeout, name, message)).into()
}

fn panicked(component: &Planned, panic: &Panic) -> Error {
    Error::panicked(ROLE, component.descriptor.name(), panic)
}

fn returned(component: &Planned, source: BoxError) -> Error {
    // A failed lookup that the provider passed on with `?` keeps its kind, and its path grows.
    match source.downcast::<Error>() {
        // No request is at fault for a singleton.
        Ok(error) if error.is_bare_refusal() && component.descriptor.scope().is_singleton() => {
            Error::gave_up(component.descriptor.name(), *error)
        }
        Ok(error) => *error,
        Err(source) => Error::of_provider(component.descriptor.name(), source),
    }
}

/// Takes charge of what the provider gave: keeps a record of it if it must be disposed, and spawns its tasks.
#[inline]
fn adopt(
    activation: &mut Activation<'_>,
    produced: Produced,
    stopwatch: &mut Stopwatch,
) -> Result<Value, Error> {
    let Raw { value, hooks } = match produced {
        Produced::One(raw) => raw,
        Produced::Many(yields) => return adopt_all(activation, yields, stopwatch),
    };
    let attempt = &activation.attempt;
    // An owner must be dropped before what it owns, and a relay's body shows when a lookup's holder lets go.
    let is_owner = !attempt.inputs.owned.is_empty();
    let is_body = attempt
        .purpose
        .as_ref()
        .is_some_and(|purpose| purpose.driver.is_some());
    if !hooks.is_empty() || is_owner || is_body || attempt.needs_record {
        record(activation, &value, hooks, None);
    }
    stopwatch.stop(activation);
    Ok(value)
}

/// The same for a factory's instances. If a name is used twice, they are still disposed, but their tasks never begin.
fn adopt_all(
    activation: &mut Activation<'_>,
    mut yields: Vec<Yield>,
    stopwatch: &mut Stopwatch,
) -> Result<Value, Error> {
    let mut names = FxHashSet::default();
    let twice = yields
        .iter()
        .map(|it| &it.name)
        .find(|name| !names.insert(*name))
        .cloned();
    if twice.is_some() {
        yields
            .iter_mut()
            .for_each(|it| drop(Quiet::new(it.raw.hooks.take_tasks())));
    }
    let member = |Yield {
                      name,
                      tags,
                      raw: Raw { value, hooks },
                  }| {
        record(activation, &value, hooks, Some(&name));
        Member {
            value,
            name: Some(name),
            tags,
        }
    };
    let members = yields.into_iter().map(member).collect();
    stopwatch.stop(activation);
    let Some(twice) = twice else {
        return Ok(Value::many(members));
    };
    let name = activation.component.descriptor.name();
    let message = format!("the factory `{name}` yielded two instances named `{twice}`");
    Err(failure::report_own(
        activation,
        Error::about(ErrorKind::Duplicate, name, message),
    ))
}

fn record(activation: &mut Activation<'_>, value: &Value, hooks: Hooks, member: Option<&Tag>) {
    let Asker {
        host, generation, ..
    } = *activation.asker;
    if !hooks.is_empty() && !host.has_had_hooks.load(Relaxed) {
        host.has_had_hooks.store(true, Relaxed);
        // A plain thread may be the one to drop its scope, and the disposer must then have a runtime.
        host.runtime.find();
    }
    let label = Label {
        component: activation.component.id,
        member: member.cloned().map(Box::new),
    };
    let is_handed_out = activation.attempt.role == Role::LookedUp;
    let mut record = Record {
        label,
        value: value.clone(),
        hooks,
        tasks: None,
        backing: None,
        is_handed_out,
        owner: None,
    };
    if record.hooks.has_tasks() {
        spawn_tasks(host, generation, &mut record, || owner(activation));
    }
    // Most own nothing else, and the store keeps this list as it is.
    let owned = &mut activation.attempt.inputs.owned;
    if owned.is_empty() {
        *owned = vec![record];
    } else {
        owned.push(record);
    }
}

fn owner(activation: &Activation<'_>) -> Owner {
    let Asker {
        place, generation, ..
    } = *activation.asker;
    let owner = match activation.attempt.inputs.dependent {
        Dependent::Activation(Some(id)) if !place.is_request() => Some(generation.component(id)),
        _ => None,
    };
    Owner {
        slot: owner.map(Planned::slot),
        node: owner.unwrap_or(activation.component).node.clone(),
        is_critical: owner
            .into_iter()
            .chain([activation.component])
            .any(|it| it.definition.extras().is_critical),
        key: if let Place::Key(key) = place {
            Some(key.as_owner())
        } else {
            None
        },
    }
}

/// Times a provider's run, if that is logged, observed or reported.
pub(super) struct Stopwatch(Option<Box<Timed>>);

struct Timed {
    trace: Option<Trace>,
    began: Duration,
    /// Whether listings and the start's report show it.
    is_reported: bool,
}

impl Stopwatch {
    #[inline]
    pub(super) fn start(
        Activation {
            asker, component, ..
        }: &Activation<'_>,
    ) -> Self {
        let is_reported = asker.for_start || component.descriptor.scope().is_singleton();
        Self((is_reported || asker.logs_all).then(|| Timed::begin(asker, component, is_reported)))
    }

    fn enter_span(&self) -> Option<Entered<'_>> {
        self.0.as_ref()?.trace.as_ref().map(Trace::enter)
    }

    #[inline]
    pub(super) fn stop(&mut self, activation: &Activation<'_>) {
        if let Some(timed) = self.0.take() {
            timed.end(activation.asker, activation.component);
        }
    }
}

impl Timed {
    fn begin(asker: &Asker<'_>, component: &Planned, is_reported: bool) -> Box<Self> {
        Box::new(Self {
            trace: Trace::activation(&component.descriptor),
            began: asker.host.clock.now(),
            is_reported,
        })
    }

    fn end(self, Asker { host, .. }: &Asker<'_>, component: &Planned) {
        let Self {
            trace,
            began,
            is_reported,
        } = self;
        let ended = host.clock.now();
        if is_reported {
            *component.node.timing.lock() = Some(Timing { began, ended });
        }
        host.emit(Event::Activated {
            component: component.descriptor.name(),
            duration: ended.saturating_sub(began),
        });
        if let Some(trace) = trace {
            trace.end(&component.descriptor, "activated");
        }
    }
}
