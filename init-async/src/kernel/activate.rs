//! The start of an activation, on the caller's stack. One that has to wait becomes a [`Job`].

use std::sync::{Arc, atomic::Ordering::Relaxed};

use init_core::{ComponentId, Descriptor};
use tokio::sync::oneshot;
use tracing::Span;

use super::{
    INLINE_DEPTH, Resolved, Started,
    begin::{Begun, Cx},
    clock::Tick,
    definition::ProviderFuture,
    frame::{self, ActivationId, Actor},
    gather::{Delivery, Gather, Purpose, discard},
    job::{Job, Reply},
    recipe::{Form, Recipe},
    record::{self, Adoption, Record},
    slot::Claim,
    trace::{self, Trace},
    waits::{self, Target},
};
use crate::{
    error::{BoxError, Error, ErrorKind},
    instance::{Produced, Raw},
    rt,
    unwind::{Panic, catch_panic},
    value::Value,
};

/// A run of a provider that is logged, or timed for the reports, or both.
pub(super) struct Watch {
    trace: Option<Box<Trace>>,
    began: Option<Tick>,
}

impl Watch {
    pub(super) fn span(&self) -> Option<&Span> {
        self.trace.as_ref().map(|trace| &trace.span)
    }
}

/// Where an activation stood when it left the caller's stack.
pub(super) enum Stage {
    /// The stack was too deep to begin on.
    Deferred,
    Gathering(Gather),
    Providing(ProviderFuture, Option<Watch>),
    /// What it owns has yet to be disposed.
    Failed(Error),
}

/// Why an activation has no value yet. Boxed, so that a result fits in two registers.
pub(super) type Halt = Box<Stage>;

impl From<Error> for Halt {
    #[cold]
    fn from(error: Error) -> Self {
        Box::new(Stage::Failed(error))
    }
}

impl Stage {
    #[cold]
    fn halt(self) -> Halt {
        Box::new(self)
    }

    /// Where a job must take over, or the error if there is nothing left for one to do.
    fn for_job(self, owned: &[Record]) -> Result<Self, Error> {
        match self {
            Self::Failed(error) if owned.is_empty() => Err(error),
            stage => Ok(stage),
        }
    }
}

/// One attempt to build one instance.
pub(super) struct Activation<'a> {
    pub(super) cx: &'a Cx<'a>,
    pub(super) id: ComponentId,
    /// How many activations are below it on this stack.
    pub(super) depth: u32,
    pub(super) recipe: &'a Recipe,
    pub(super) attempt: ActivationId,
    pub(super) purpose: Option<&'a Arc<Purpose>>,
    /// Whether it is a `service` that a lookup asked for.
    pub(super) root: bool,
}

impl<'a> Activation<'a> {
    /// A new attempt, for no particular purpose.
    #[inline(always)]
    pub(super) fn new(cx: &'a Cx<'a>, id: ComponentId, recipe: &'a Recipe, depth: u32) -> Self {
        Self { cx, id, depth, recipe, attempt: ActivationId::next(), purpose: None, root: false }
    }

    pub(super) fn descriptor(&self) -> &'a Descriptor {
        self.cx.wiring.descriptor(self.id)
    }

    /// Builds a `service` for the activation whose list is `owned`.
    #[inline(always)]
    pub(super) fn build_owned(&self, owned: &mut Vec<Record>) -> Result<Begun, Error> {
        let mark = owned.len();
        match self.build(owned) {
            Ok(value) => Ok(Begun::Ready(value)),
            Err(halt) => self.detach_owned(*halt, owned, mark),
        }
    }

    #[cold]
    fn detach_owned(&self, stage: Stage, owned: &mut Vec<Record>, mark: usize) -> Result<Begun, Error> {
        match stage {
            // The owner fails too, and disposes what this left in its list.
            Stage::Failed(error) => Err(error),
            stage => Ok(self.detach(stage, owned.split_off(mark))),
        }
    }

    /// Ends the build of a looked-up `service` that owns something, or has no value yet.
    #[inline(never)]
    pub(super) fn hand_out(&self, built: Result<Value, Halt>, mut owned: Vec<Record>) -> Result<Begun, Error> {
        let halt = match built {
            Ok(value) => match self.commit(&mut owned) {
                Ok(false) => return Ok(Begun::Ready(value)),
                Ok(true) => return Ok(Begun::Waiting(Box::pin(yielding(value)))),
                Err(error) => error.into(),
            },
            Err(halt) => halt,
        };
        Ok(self.detach(halt.for_job(&owned)?, owned))
    }

    /// Builds the instance of a slot that `caller` has claimed. `owned` is empty.
    #[inline(always)]
    pub(super) fn build_shared(&self, mut owned: Vec<Record>, caller: &Cx<'_>, lazy: bool) -> Result<Begun, Error> {
        let halt = match self.build(&mut owned) {
            Ok(value) => match self.publish(&value, &mut owned) {
                Ok(()) => {
                    record::drop_empty(owned);
                    return Ok(Begun::Ready(value));
                }
                Err(error) => {
                    discard(value);
                    error.into()
                }
            },
            Err(halt) => halt,
        };
        self.detach_shared(*halt, owned, caller, lazy)
    }

    #[cold]
    fn detach_shared(&self, stage: Stage, owned: Vec<Record>, caller: &Cx<'_>, lazy: bool) -> Result<Begun, Error> {
        let stage = stage.for_job(&owned).inspect_err(|error| self.withdraw(error))?;
        // Joined before the job can settle, so that a failure is seen instead of retried.
        let claim = match self.cx.scope {
            Some(scope) => scope.rejoin(self.id, self.attempt),
            None => self.cx.wiring.node(self.id).state.lock().slot.claim(self.attempt),
        };
        Job::spawn(self, stage, owned, Reply::Slot);
        caller.follow(self.id, claim.unwrap_or(Claim::Gone), lazy)
    }

    #[cold]
    fn detach(&self, stage: Stage, owned: Vec<Record>) -> Begun {
        let (sender, receiver) = oneshot::channel();
        Job::spawn(self, stage, owned, Reply::Caller(sender));
        let (core, target) =
            (self.cx.core.clone(), Target { activation: self.attempt, component: self.id, lazy: self.root });
        Begun::Waiting(Box::pin(async move { waits::wait(&core, target, receiver).await }))
    }

    /// Goes as far as it can without waiting. What it builds for itself is added to `owned`.
    #[inline(always)]
    pub(super) fn build(&self, owned: &mut Vec<Record>) -> Result<Value, Halt> {
        let is_ordinary = self.depth < INLINE_DEPTH
            && self.recipe.form == Form::Plain
            && self.purpose.is_none()
            && self.cx.lineage.is_empty()
            && !self.is_timed()
            && !Trace::is_logged(self.recipe.scope);
        if is_ordinary { self.build_ordinary(owned) } else { self.build_any(owned) }
    }

    #[inline(never)]
    fn build_any(&self, owned: &mut Vec<Record>) -> Result<Value, Halt> {
        if self.depth >= INLINE_DEPTH || self.recipe.form == Form::Relay {
            return Err(Stage::Deferred.halt());
        }
        let mark = owned.len();
        let mut gather = Gather::default();
        self.gather(&mut gather, owned)?;
        if !gather.is_complete() {
            return Err(Stage::Gathering(gather).halt());
        }
        let built = self.provide(&mut gather, owned.len() > mark, owned);
        if gather.is_spent() {
            std::mem::forget(gather);
        }
        built
    }

    /// [`build_any`](Self::build_any) without the clock, the log, the lineage and the purpose.
    /// This is what a `service` or a request-scoped component usually costs.
    #[inline(never)]
    fn build_ordinary(&self, owned: &mut Vec<Record>) -> Result<Value, Halt> {
        let mark = owned.len();
        let mut gather = Gather::default();
        self.gather_inputs(&mut gather, owned)?;
        if !gather.is_complete() {
            return Err(Stage::Gathering(std::mem::take(&mut gather)).halt());
        }
        let (frame, mut other) = (self.enter(), None);
        let bare = self.call(&mut gather, &mut other);
        drop(frame);
        let built = match bare {
            Some(value) if owned.len() == mark => {
                // It is `None`, which the compiler cannot know.
                std::mem::forget(other);
                Ok(value)
            }
            bare => self.proceed(bare, other, None, owned.len() > mark, owned),
        };
        if gather.is_spent() {
            std::mem::forget(gather);
        }
        built
    }

    /// Sets about everything that the provider must be given.
    pub(super) fn gather(&self, gather: &mut Gather, owned: &mut Vec<Record>) -> Result<(), Error> {
        self.check_wanted()?;
        if self.recipe.form == Form::Plain && self.purpose.is_none() {
            self.gather_inputs(gather, owned)
        } else {
            self.gather_by_need(gather, owned)
        }
    }

    #[inline(always)]
    fn gather_inputs(&self, gather: &mut Gather, owned: &mut Vec<Record>) -> Result<(), Error> {
        for &input in self.cx.wiring.recipes.inputs(self.recipe) {
            match self.cx.begin_injected(input, self.depth + 1, None, owned) {
                Ok(begun) => gather.push(begun),
                Err(error) => return Err(error.through(self.descriptor())),
            }
        }
        Ok(())
    }

    #[cold]
    fn gather_by_need(&self, gather: &mut Gather, owned: &mut Vec<Record>) -> Result<(), Error> {
        let descriptor = self.descriptor();
        let needs = if descriptor.is_relay() { &descriptor.needs()[..1] } else { descriptor.needs() };
        let asked = (needs, self.cx.wiring.plan.links(self.id));
        gather
            .begin((self.cx, self.depth + 1), asked, self.purpose, Some(owned))
            .map_err(|error| error.through(descriptor))
    }

    #[inline(always)]
    fn check_wanted(&self) -> Result<(), Error> {
        if self.cx.for_start && self.cx.core.lifecycle.is_stopping() { Err(Error::abandoned()) } else { Ok(()) }
    }

    /// Calls the provider and polls it once. With `keep`, even a bare instance gets a record.
    pub(super) fn provide(&self, gather: &mut Gather, keep: bool, owned: &mut Vec<Record>) -> Result<Value, Halt> {
        self.check_wanted()?;
        let (watch, mut other) = (self.watch(), None);
        let bare = {
            let _span = watch.as_ref().and_then(Watch::span).map(Span::enter);
            let frame = self.enter();
            let _descended = frame.descend(self.cx.lineage);
            self.call(gather, &mut other)
        };
        match bare {
            Some(value) if !keep && self.purpose.is_none() => {
                self.time(watch);
                Ok(value)
            }
            bare => self.proceed(bare, other, watch, keep, owned),
        }
    }

    #[inline(always)]
    fn enter(&self) -> frame::Entered {
        frame::enter(self.cx.core, Actor::Provider(self.attempt), self.depth + 1)
    }

    /// Returns as [`Source::start`](super::Source::start) does.
    #[inline(always)]
    fn call(&self, gather: &mut Gather, other: &mut Option<Started>) -> Option<Value> {
        let source = &*self.cx.wiring.definitions[self.recipe.token()].source;
        let mut resolved = Resolved::for_component(self, gather.values());
        catch_panic(|| source.start(&mut resolved, other)).unwrap_or_else(|panic| {
            *other = Some(Started::Ended(Err(self.panicked(&panic).into())));
            None
        })
    }

    /// Goes on from a first poll that left something to run, to log or to keep.
    #[inline(never)]
    fn proceed(
        &self,
        bare: Option<Value>,
        other: Option<Started>,
        watch: Option<Watch>,
        keep: bool,
        owned: &mut Vec<Record>,
    ) -> Result<Value, Halt> {
        let ended = match other {
            Some(Started::Running(future)) => return Err(Stage::Providing(future, watch).halt()),
            Some(Started::Ended(ended)) => ended,
            None => Ok(bare.map_or(Produced::NOTHING, |value| Produced::One(Raw::bare(value)))),
        };
        Ok(self.conclude(ended, watch, keep, owned)?)
    }

    /// Whether the listing and the start report will want to know how long it took.
    #[inline(always)]
    fn is_timed(&self) -> bool {
        self.cx.for_start || self.recipe.scope.is_singleton()
    }

    #[cold]
    pub(super) fn panicked(&self, panic: &Panic) -> Error {
        Error::panicked("the provider", self.descriptor().name(), &**panic)
    }

    pub(super) fn watch(&self) -> Option<Watch> {
        let (trace, began) = (Trace::activation(self.descriptor()), self.is_timed().then(|| self.cx.core.clock.now()));
        (trace.is_some() || began.is_some()).then_some(Watch { trace, began })
    }

    /// Takes charge of what the provider ended with.
    #[inline(always)]
    pub(super) fn conclude(
        &self,
        ended: Result<Produced, BoxError>,
        watch: Option<Watch>,
        keep: bool,
        owned: &mut Vec<Record>,
    ) -> Result<Value, Error> {
        let produced = ended.map_err(|source| self.returned(source))?;
        if watch.is_some() {
            self.time(watch);
        }
        // A relay's body always has a record, by which to see when a lookup's holder lets go.
        let keep = keep || self.purpose.is_some_and(|purpose| purpose.driver.is_some());
        let adoption = Adoption { core: self.cx.core, wiring: self.cx.wiring, id: self.id, root: self.root, keep };
        adoption.adopt(produced, owned).map_err(|error| self.fault(error))
    }

    pub(super) fn time(&self, watch: Option<Watch>) {
        let Some(Watch { trace, began }) = watch else { return };
        if let Some(trace) = trace {
            trace.end(self.descriptor(), "activated");
        }
        if let Some(began) = began {
            let ended = self.cx.core.clock.now();
            self.cx.wiring.node(self.id).state.lock().timing = Some((began, ended));
        }
    }

    #[cold]
    fn returned(&self, source: BoxError) -> Error {
        // A failed lookup that the provider passed on with `?` keeps its kind, and its path grows.
        self.fault(source.downcast::<Error>().map_or_else(
            |source| Error::failed(ErrorKind::Provider, "the provider", self.descriptor().name(), source),
            |error| *error,
        ))
    }

    /// A failure that begins here, as opposed to one of a dependency.
    #[cold]
    pub(super) fn fault(&self, error: Error) -> Error {
        let error = error.through(self.descriptor());
        if error.component().is_none_or(|name| name == self.descriptor().name()) {
            trace::failed(self.descriptor(), &error);
        }
        if self.cx.for_start {
            self.cx.core.fail_start(self.cx.wiring, self.id, error.clone());
        }
        error
    }

    /// Hands a looked-up `service` to its scope or the loose list. `Ok(true)` asks for a yield.
    pub(super) fn commit(&self, owned: &mut Vec<Record>) -> Result<bool, Error> {
        match self.cx.scope {
            _ if owned.is_empty() => Ok(false),
            Some(scope) => scope.keep(owned).map(|()| false),
            None => self.cx.core.keep_loose(self.cx.wiring.node(self.id), owned).map_err(|()| self.cx.closed(self.id)),
        }
    }

    /// Puts a shared instance in its slot, with all that it owns.
    #[inline(always)]
    pub(super) fn publish(&self, value: &Value, owned: &mut Vec<Record>) -> Result<(), Error> {
        match self.cx.scope {
            Some(scope) => scope.publish(self.id, value, owned),
            None => self.publish_singleton(value, owned),
        }
    }

    fn publish_singleton(&self, value: &Value, owned: &mut Vec<Record>) -> Result<(), Error> {
        let node = self.cx.wiring.node(self.id);
        let mut state = node.state.lock();
        if node.is_aborted() {
            return Err(self.cx.closed(self.id));
        }
        node.publish(value, self.cx.wiring.definition(self.id));
        state.records = std::mem::take(owned);
        state.records.shrink_to_fit();
        let waiters = state.slot.settle(Some(value));
        drop(state);
        self.cx.core.used.store(true, Relaxed);
        waiters.wake(None);
        Ok(())
    }

    /// Frees the slot after a failure.
    #[cold]
    pub(super) fn withdraw(&self, error: &Error) {
        let waiters = match self.cx.scope {
            Some(scope) => scope.withdraw(self.id),
            None => self.cx.wiring.node(self.id).state.lock().slot.settle(None),
        };
        waiters.wake(Some(error));
    }
}

async fn yielding(value: Value) -> Result<Delivery, Error> {
    rt::yield_now().await;
    Ok((value, None))
}
