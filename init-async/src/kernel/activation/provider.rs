//! Calling an activation's provider, and taking charge of how it ends.

use std::{sync::atomic::Ordering::Relaxed, task::Poll, time::Duration};

use init_core::Tag;
use rustc_hash::FxHashSet;
use tracing::Instrument;

use super::{Activation, Role, Stage, question, waiting};
use crate::{
    error::{BoxError, Error, ErrorKind},
    instance::{Member, Produced, Raw, Value, Yield},
    kernel::{
        disposal::spawn_tasks,
        generation::{Node, ProviderFuture, Resolved, Timing},
        host::{Deadline, trace, trace::Trace},
        store::{Label, Record},
    },
    rt::{self, Panic, Quiet, catch_panic, catch_panics},
};

const ROLE: &str = "the provider";

/// A provider that did not end at its first poll.
pub(super) struct Running {
    future: Quiet<ProviderFuture>,
    stopwatch: Stopwatch,
}

/// What is kept of a provider's run for the log and the reports.
pub(super) struct Stopwatch {
    trace: Option<Box<Trace>>,
    began: Option<Duration>,
}

impl Activation<'_> {
    /// Calls the provider and polls it once. With `needs_record`, even a bare instance gets one.
    pub(super) fn provide(&mut self, needs_record: bool) -> Result<Value, Stage> {
        self.check_wanted()?;
        let stopwatch = self.start_stopwatch();
        let Self { place, generation, id, purpose, inputs, .. } = self;
        let polled = catch_panic(|| {
            let _span = stopwatch.trace.as_deref().map(|trace| Trace::span(Some(trace)).entered());
            let question = question(generation, *id, purpose);
            let mut resolved = Resolved::new(generation, question, place.erased(), &mut inputs.values);
            let mut future = generation.definition(*id).source.call(&mut resolved)?;
            Ok(match rt::poll_once(&mut future) {
                Poll::Ready(produced) => Ok(produced?),
                Poll::Pending => Err(future),
            })
        });
        inputs.values.clear();
        match polled.unwrap_or_else(|panic| Err(self.panicked(&panic))) {
            Ok(Ok(produced)) => Ok(self.adopt(produced, stopwatch, needs_record)?),
            Ok(Err(future)) => Err(Stage::AwaitingProvider(Running { future: Quiet::new(future), stopwatch })),
            Err(source) => Err(self.returned(source).into()),
        }
    }

    /// Waits for the provider, up to its timeout or until a shutdown or a closing gives up on it.
    pub(super) async fn await_provider(&mut self, running: Running, needs_record: bool) -> Result<Value, Error> {
        let Running { future, stopwatch } = running;
        let future = future.into_inner().instrument(Trace::span(stopwatch.trace.as_deref()));
        let this = &mut *self;
        // The catch covers the drop of a provider that is given up, too.
        let ended = catch_panics(async move { rt::unless(future, this.give_up()).await }).await;
        match ended.unwrap_or_else(|panic| Ok(Err(self.panicked(&panic))))? {
            Ok(produced) => self.adopt(produced, stopwatch, needs_record),
            Err(source) => Err(self.returned(source)),
        }
    }

    /// Completes, with the reason, when the provider is to be waited for no longer.
    async fn give_up(&mut self) -> Error {
        let Self { place, generation, id, .. } = &*self;
        let (host, own_timeout) = (place.host(), generation.definition(*id).extras().activation_timeout);
        let timeout = own_timeout.unwrap_or(host.clock.limits.activation);
        let deadline = Deadline::after(timeout);
        host.noticed(Some(deadline)).await;
        let interrupted = waiting::interruption(place, generation.node(*id), Node::is_aborted);
        if Box::pin(rt::unless(deadline.passed(ROLE, generation.name(*id)), interrupted)).await.is_err() {
            return self.interruption();
        }
        // The provider has not been dropped yet, so its waits are still in the graph.
        let (chain, current, name) =
            (self.host().waits.chain_from(self.attempt), self.host().generation(), self.descriptor().name());
        let awaited: String = chain.iter().map(|&id| format!(", waiting for `{}`", current.name(id))).collect();
        let message = format!("{ROLE} of `{name}` timed out after {:?}{awaited}", timeout.unwrap_or_default());
        self.fault(Error::about(ErrorKind::Timeout, name, message))
    }

    pub(super) fn start_stopwatch(&self) -> Stopwatch {
        let is_reported = self.for_start || self.descriptor().scope().is_singleton();
        Stopwatch { trace: Trace::activation(self.descriptor()), began: is_reported.then(|| self.host().clock.now()) }
    }

    pub(super) fn stop_stopwatch(&self, Stopwatch { trace, began }: Stopwatch) {
        if let Some(began) = began {
            *self.node().timing.lock() = Some(Timing { began, ended: self.host().clock.now() });
        }
        if let Some(trace) = trace {
            trace.end(self.descriptor(), "activated");
        }
    }

    /// Makes records of what the provider gave, and spawns its tasks.
    fn adopt(&mut self, produced: Produced, stopwatch: Stopwatch, needs_record: bool) -> Result<Value, Error> {
        // An owner must be dropped before what it owns, and a relay's body shows when a lookup's holder lets go.
        let needs_record = needs_record
            || !self.inputs.owned.is_empty()
            || self.purpose.as_ref().is_some_and(|purpose| purpose.driver.is_some());
        let adopted = match produced {
            Produced::One(raw) if raw.hooks.is_empty() && !needs_record => Ok(raw.value),
            Produced::One(raw) => Ok(self.record(raw, None)),
            Produced::Many(yields) => self.record_all(yields),
        };
        self.stop_stopwatch(stopwatch);
        adopted
    }

    fn record(&mut self, Raw { value, hooks }: Raw, member: Option<&Tag>) -> Value {
        let has_had_hooks = &self.host().has_had_hooks;
        if !hooks.is_empty() && !has_had_hooks.load(Relaxed) {
            has_had_hooks.store(true, Relaxed);
            // A plain thread may be the one to drop its scope, and the disposer must then have a runtime.
            self.host().runtime.find();
        }
        let label = Label { component: self.id, member: member.cloned().map(Box::new) };
        let is_handed_out = self.role == Role::LookedUp;
        let mut record = Record { label, value: value.clone(), hooks: Quiet::new(hooks), tasks: None, is_handed_out };
        spawn_tasks(self.host(), &self.generation, &mut record);
        self.inputs.owned.push(record);
        value
    }

    /// If a name is used twice, the instances are still disposed, but their tasks never begin.
    fn record_all(&mut self, mut yields: Vec<Yield>) -> Result<Value, Error> {
        let mut names = FxHashSet::default();
        let twice = yields.iter().map(|it| &it.name).find(|name| !names.insert(*name)).cloned();
        if twice.is_some() {
            yields.iter_mut().for_each(|it| drop(Quiet::new(it.raw.hooks.take_tasks())));
        }
        let member =
            |Yield { name, tags, raw }| Member { value: self.record(raw, Some(&name)), name: Some(name), tags };
        let members = yields.into_iter().map(member).collect();
        let Some(twice) = twice else { return Ok(Value::many(members)) };
        let name = self.descriptor().name();
        let message = format!("the factory `{name}` yielded two instances named `{twice}`");
        Err(self.fault(Error::about(ErrorKind::Duplicate, name, message)))
    }

    fn panicked(&self, panic: &Panic) -> BoxError {
        Error::panicked(ROLE, self.descriptor().name(), panic).into()
    }

    fn returned(&self, source: BoxError) -> Error {
        // A failed lookup that the provider passed on with `?` keeps its kind, and its path grows.
        self.fault(match source.downcast::<Error>() {
            Ok(error) => *error,
            Err(source) => Error::failed(ErrorKind::Provider, ROLE, self.descriptor().name(), source),
        })
    }

    /// A failure that begins here, as opposed to one of an input.
    fn fault(&self, error: Error) -> Error {
        let error = error.through(self.descriptor());
        if error.component().is_none_or(|name| name == self.descriptor().name()) {
            trace::failed(self.descriptor(), &error);
        }
        self.tell_lifecycle(&error, true);
        error
    }

    /// Fails the start, if that needs this instance, before anything can try the provider a second time.
    /// Once a stop has been asked for, a failure that the start or the shutdown waited for joins the outcome.
    pub(super) fn tell_lifecycle(&self, error: &Error, began_here: bool) {
        let (host, generation) = (self.host(), &self.generation);
        if !self.place.is_registry() {
            return;
        }
        let fails_start = self.for_start
            || (self.role == Role::Shared
                && host.status.lock().is_start_unfinished()
                && generation.needed_by_start()[self.id.index()]);
        if !host.status.is_stopping() {
            if fails_start {
                let dependents = generation.plan.graph().path_up(self.id, generation.needed_by_start().to_vec());
                let through = |error: Error, &id| error.through(generation.descriptor(id));
                host.request_shutdown(Some(&dependents[1..].iter().fold(error.clone(), through)));
            }
        } else if (fails_start || (began_here && self.node().is_closed())) && !error.only_passes_on_the_stop() {
            host.status.note(error);
        }
    }
}
