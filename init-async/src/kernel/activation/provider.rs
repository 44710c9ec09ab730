//! Calling an activation's provider, and taking charge of how it ends.

use std::{
    sync::atomic::Ordering::Relaxed,
    task::{Context, Poll, ready},
    time::Duration,
};

use init_core::Tag;
use rustc_hash::FxHashSet;
use tracing::span::Entered;

use super::{
    Activation, Asker, Progress, Role, Stage,
    resume::{GaveUp, Patience, interruption},
};
use crate::{
    error::{BoxError, Error, ErrorKind},
    instance::{Hooks, Member, Produced, Raw, Value, Yield},
    kernel::{
        disposal::{Owner, spawn_tasks},
        generation::{Called, Node, Planned, ProviderFuture, Question, Resolved, Timing},
        host::{Deadline, Event, Watch, trace, trace::Trace},
        scope_manager::{Place, Site},
        store::{Label, Record},
    },
    rt::{self, Boxed, Instant, Panic, Quiet, catch_panic},
};

const ROLE: &str = "the provider";

/// A provider that did not end at its first poll.
pub(super) struct Running {
    /// Empty once it has ended.
    future: Quiet<ProviderFuture>,
    since: Instant,
    stopwatch: Stopwatch,
}

/// What is kept of a provider's run, if it is logged or reported.
pub(super) type Stopwatch = Option<Box<Run>>;

pub(super) struct Run {
    trace: Option<Trace>,
    began: Duration,
    is_reported: bool,
}

fn enter_span(stopwatch: &Stopwatch) -> Option<Entered<'_>> {
    stopwatch.as_ref()?.trace.as_ref().map(Trace::enter)
}

impl Activation<'_> {
    /// Calls the provider and polls it once. With `needs_record`, even a bare instance gets one.
    pub(super) fn provide(&mut self, needs_record: bool) -> Result<Value, Stage> {
        self.check_wanted()?;
        let stopwatch = self.start_stopwatch();
        if self.component.definition.extras().retry.is_some() {
            self.prepare_retry();
        }
        let Progress {
            purpose, inputs, ..
        } = &mut *self.progress;
        let (needs, purpose) = (self.component.descriptor.needs(), purpose.as_ref());
        let question = Question {
            asker: Some(self.component.id),
            needs,
            links: &self.component.links,
            purpose,
        };
        let mut resolved = Resolved::new(
            self.asker.generation,
            question,
            self.asker.place.erased(),
            &mut inputs.values,
        );
        let called = catch_panic(|| {
            let _span = enter_span(&stopwatch);
            self.component.definition.source.call(&mut resolved)
        });
        // What it did not take, it only had to come after.
        if !inputs.values.is_empty() {
            inputs.values.clear();
        }
        match called {
            Ok(Ok(Called::Ended(Ok(Produced::One(Raw { value, hooks }))))) => {
                Ok(self.adopt(value, hooks, stopwatch, needs_record))
            }
            Ok(Ok(Called::Ended(Ok(Produced::Many(yields))))) => {
                Ok(self.adopt_all(yields, stopwatch)?)
            }
            Ok(Ok(Called::Waiting(future))) => Err(Stage::AwaitingProvider(Running {
                future: Quiet::new(future),
                since: Instant::now(),
                stopwatch,
            })),
            Ok(Ok(Called::Ended(Err(source)))) => Err(self.after_failure(self.returned(source))),
            Ok(Err(error)) => Err(self.after_failure(self.fault(error))),
            Err(panic) => Err(self.after_failure(self.fault(self.panicked(&panic)))),
        }
    }

    /// Waits for the provider, up to its timeout or until a shutdown or a closing gives up on it.
    pub(super) fn poll_provider(
        &mut self,
        Running {
            future,
            since,
            stopwatch,
        }: &mut Running,
        patience: &mut Patience,
        needs_record: bool,
        cx: &mut Context<'_>,
    ) -> Poll<Result<Value, Error>> {
        let own_timeout = self.component.definition.extras().activation_timeout;
        let timeout = own_timeout.unwrap_or(self.asker.host.clock.limits.activation);
        let limit = || self.limit(Deadline::from(*since, timeout));
        // The catch covers the provider's drop too.
        let polled = catch_panic(|| {
            let Some(mut provider) = future.take() else {
                return Poll::Pending;
            };
            let work = |cx: &mut Context<'_>| {
                let _span = enter_span(stopwatch);
                provider.as_mut().poll(cx)
            };
            let polled = rt::poll_unless(cx, work, |cx| {
                patience.poll(cx, Watch::is_too_slow_for(timeout), limit)
            });
            let polled = polled.map(|ended| ended.map_err(|why| self.gave_up(&why, timeout)));
            if polled.is_pending() {
                *future = Quiet::new(provider);
            }
            polled
        });
        Poll::Ready(
            match ready!(
                polled.unwrap_or_else(|panic| Poll::Ready(Err(self.fault(self.panicked(&panic)))))
            )? {
                Ok(Produced::One(Raw { value, hooks })) => {
                    Ok(self.adopt(value, hooks, stopwatch.take(), needs_record))
                }
                Ok(Produced::Many(yields)) => self.adopt_all(yields, stopwatch.take()),
                Err(source) => Err(self.returned(source)),
            },
        )
    }

    /// Completes when the provider is to be waited for no longer.
    fn limit(&self, deadline: Deadline) -> Boxed<GaveUp> {
        let (site, id) = (
            Site::new(self.asker.place, self.asker.generation),
            self.component.id,
        );
        Box::pin(async move {
            let passed = deadline.passed(ROLE, site.generation().name(id));
            rt::unless(passed, interruption(&site, id, Node::is_aborted))
                .await
                .err()
                .unwrap_or(GaveUp::TimedOut)
        })
    }

    /// Called before the provider is dropped, while its waits are still in the graph.
    fn gave_up(&self, why: &GaveUp, timeout: Option<Duration>) -> Error {
        if matches!(why, GaveUp::Interrupted) {
            return self.interruption();
        }
        let (current, name) = (
            self.asker.host.generation(),
            self.component.descriptor.name(),
        );
        let chain = self.asker.host.waits.chain_from(self.progress.attempt);
        let awaited: String = chain
            .iter()
            .map(|&id| format!(", waiting for `{}`", current.name(id)))
            .collect();
        let mut message = format!(
            "{ROLE} of `{name}` timed out after {:?}{awaited}",
            timeout.unwrap_or_default()
        );
        if self.asker.generation.ordinal > current.ordinal {
            message += "; in a change no task begins before the switch, so if it needs one, add that with `with_backing_task`";
        }
        self.fault(Error::about(ErrorKind::Timeout, name, message))
    }

    #[inline]
    pub(super) fn start_stopwatch(&self) -> Stopwatch {
        let is_reported = self.asker.for_start || self.component.descriptor.scope().is_singleton();
        if is_reported || self.asker.logs_all {
            Some(self.begin_run(is_reported))
        } else {
            None
        }
    }

    fn begin_run(&self, is_reported: bool) -> Box<Run> {
        Box::new(Run {
            trace: Trace::activation(&self.component.descriptor),
            began: self.asker.host.clock.now(),
            is_reported,
        })
    }

    #[inline]
    pub(super) fn stop_stopwatch(&self, stopwatch: Stopwatch) {
        if let Some(run) = stopwatch {
            self.end_run(*run);
        }
    }

    fn end_run(
        &self,
        Run {
            trace,
            began,
            is_reported,
        }: Run,
    ) {
        let (host, component) = (self.asker.host, self.component.descriptor.name());
        let ended = host.clock.now();
        if is_reported {
            *self.component.node.timing.lock() = Some(Timing { began, ended });
        }
        host.emit(Event::Activated {
            component,
            duration: ended.saturating_sub(began),
        });
        if let Some(trace) = trace {
            trace.end(&self.component.descriptor, "activated");
        }
    }

    /// Takes charge of the instance that the provider gave, and spawns its tasks.
    #[inline]
    fn adopt(
        &mut self,
        value: Value,
        hooks: Hooks,
        stopwatch: Stopwatch,
        needs_record: bool,
    ) -> Value {
        // An owner must be dropped before what it owns, and a relay's body shows when a lookup's holder lets go.
        let Progress {
            inputs, purpose, ..
        } = &*self.progress;
        let is_body = purpose
            .as_ref()
            .is_some_and(|purpose| purpose.driver.is_some());
        if needs_record || !hooks.is_empty() || !inputs.owned.is_empty() || is_body {
            self.record(&value, hooks, None);
        }
        self.stop_stopwatch(stopwatch);
        value
    }

    fn record(&mut self, value: &Value, hooks: Hooks, member: Option<&Tag>) {
        let has_had_hooks = &self.asker.host.has_had_hooks;
        if !hooks.is_empty() && !has_had_hooks.load(Relaxed) {
            has_had_hooks.store(true, Relaxed);
            // A plain thread may be the one to drop its scope, and the disposer must then have a runtime.
            self.asker.host.runtime.find();
        }
        let label = Label {
            component: self.component.id,
            member: member.cloned().map(Box::new),
        };
        let is_handed_out = self.progress.role == Role::LookedUp;
        let mut record = Record {
            label,
            value: value.clone(),
            hooks,
            tasks: None,
            backing: None,
            is_handed_out,
            owner: None,
        };
        spawn_tasks(self.asker.host, self.asker.generation, &mut record, || {
            self.owner()
        });
        // Most own nothing else, and the store keeps this list as it is.
        let owned = &mut self.progress.inputs.owned;
        owned.reserve_exact(usize::from(owned.is_empty()));
        owned.push(record);
    }

    fn owner(&self) -> Owner {
        let Asker {
            place, generation, ..
        } = *self.asker;
        let owner = self
            .progress
            .inputs
            .owner
            .filter(|_| !place.is_request())
            .map(|id| generation.component(id));
        Owner {
            slot: owner.map(Planned::slot),
            node: owner.unwrap_or(self.component).node.clone(),
            is_critical: owner
                .into_iter()
                .chain([self.component])
                .any(|it| it.definition.extras().is_critical),
            key: if let Place::Key(key) = place {
                Some(key.as_owner())
            } else {
                None
            },
        }
    }

    /// The same for a factory's. If a name is used twice, the instances are still disposed, but their tasks never begin.
    fn adopt_all(&mut self, mut yields: Vec<Yield>, stopwatch: Stopwatch) -> Result<Value, Error> {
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
            self.record(&value, hooks, Some(&name));
            Member {
                value,
                name: Some(name),
                tags,
            }
        };
        let members = yields.into_iter().map(member).collect();
        self.stop_stopwatch(stopwatch);
        let Some(twice) = twice else {
            return Ok(Value::many(members));
        };
        let name = self.component.descriptor.name();
        let message = format!("the factory `{name}` yielded two instances named `{twice}`");
        Err(self.fault(Error::about(ErrorKind::Duplicate, name, message)))
    }

    fn panicked(&self, panic: &Panic) -> Error {
        Error::panicked(ROLE, self.component.descriptor.name(), panic)
    }

    fn returned(&self, source: BoxError) -> Error {
        // A failed lookup that the provider passed on with `?` keeps its kind, and its path grows.
        self.fault(match source.downcast::<Error>() {
            Ok(error) => *error,
            Err(source) => Error::of_provider(self.component.descriptor.name(), source),
        })
    }

    /// A failure that begins here, as opposed to one of an input.
    fn fault(&self, error: Error) -> Error {
        let error = error.through(&self.component.descriptor);
        let (component, is_shared) = (
            self.component.descriptor.name(),
            self.component.descriptor.scope().is_singleton(),
        );
        if self.retry_pause(&error).is_some() {
            self.asker.host.emit(Event::ActivationFailed { component });
            return error;
        } else if error.kind() == ErrorKind::Refused && !is_shared {
            trace::refused(&self.component.descriptor);
        } else if error.component().is_none_or(|name| name == component) {
            trace::failed(&self.component.descriptor, &error);
            self.asker.host.emit(Event::ActivationFailed { component });
        }
        self.tell_lifecycle(&error, true);
        error
    }

    /// Fails the start, if that needs this instance, before anything can try the provider a second time.
    /// Once a stop has been asked for, a failure that the start or the shutdown waited for joins the outcome.
    pub(super) fn tell_lifecycle(&self, error: &Error, began_here: bool) {
        let (host, generation) = (self.asker.host, self.asker.generation);
        if !self.asker.place.is_registry() {
            return;
        }
        let fails_start = self.asker.for_start
            || (self.progress.role == Role::Shared
                && host.status.lock().is_start_unfinished()
                && generation.needed_by_start()[self.component.id.index()]
                && self.is_current_singleton());
        if !host.status.is_stopping() {
            if fails_start {
                let dependents = generation
                    .plan
                    .graph()
                    .path_up(self.component.id, generation.needed_by_start().to_vec());
                let through = |error: Error, &id| error.through(generation.descriptor(id));
                host.request_shutdown(Some(&dependents[1..].iter().fold(error.clone(), through)));
            }
        } else if (fails_start || (began_here && self.component.node.is_closed()))
            && !error.only_passes_on_the_stop()
        {
            host.status.note(error);
        }
    }
}
