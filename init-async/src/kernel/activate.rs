//! The start of an activation, on the caller's stack. One that has to wait becomes a [`Job`].

use std::sync::{Arc, atomic::Ordering::Relaxed};

use init_core::{ComponentId, Descriptor, Link};
use tokio::sync::oneshot;

use super::{
    INLINE_DEPTH, Resolved, Started,
    begin::{Begun, Cx},
    clock::Tick,
    definition::ProviderFuture,
    frame::{self, ActivationId, Actor},
    gather::{Gather, Purpose, discard},
    job::{Job, Reply},
    record::{Adoption, Record},
    trace::{self, Trace},
    waits::{self, Target},
};
use crate::{
    error::{BoxError, Error, ErrorKind},
    instance::{Produced, Raw},
    unwind::{Panic, catch_panic},
    value::Value,
};

/// When a provider began, if that is recorded.
pub(super) type Moment = Option<Tick>;

/// Where an activation stood when it left the caller's stack.
pub(super) enum Stage {
    /// The stack was too deep to begin on.
    Deferred,
    Gathering(Gather),
    Providing(ProviderFuture, Option<Box<Trace>>, Moment),
    /// What it owns has yet to be disposed.
    Failed(Error),
}

/// Why an activation has no value yet.
pub(super) enum Halt {
    Stalled(Box<Stage>),
    Failed(Error),
}

impl From<Error> for Halt {
    fn from(error: Error) -> Self {
        Self::Failed(error)
    }
}

/// One attempt to build one instance.
#[derive(Clone, Copy)]
pub(super) struct Activation<'a> {
    pub(super) cx: Cx<'a>,
    pub(super) id: ComponentId,
    descriptor: &'a Descriptor,
    pub(super) links: &'a [Link],
    pub(super) attempt: ActivationId,
    pub(super) purpose: Option<&'a Arc<Purpose>>,
    /// Whether it is a `service` that a lookup asked for.
    pub(super) root: bool,
}

impl Halt {
    /// Where a job must take over, or the error if there is nothing left for one to do.
    pub(super) fn into_stage(self, owned: &[Record]) -> Result<Stage, Error> {
        match self {
            Self::Stalled(stage) => Ok(*stage),
            Self::Failed(error) if owned.is_empty() => Err(error),
            Self::Failed(error) => Ok(Stage::Failed(error)),
        }
    }
}

impl<'a> Activation<'a> {
    #[inline]
    pub(super) fn new(
        cx: Cx<'a>,
        id: ComponentId,
        attempt: ActivationId,
        purpose: Option<&'a Arc<Purpose>>,
        root: bool,
    ) -> Self {
        Self { cx, id, descriptor: cx.wiring.descriptor(id), links: cx.wiring.plan.links(id), attempt, purpose, root }
    }

    #[inline]
    pub(super) fn descriptor(&self) -> &'a Descriptor {
        self.descriptor
    }

    /// Builds the instance of a slot that `caller` has claimed.
    #[inline]
    pub(super) fn build_shared(&self, caller: Cx<'_>, lazy: bool) -> Result<Begun, Error> {
        let mut owned = Vec::new();
        let halt = match self.build(&mut owned) {
            Ok(value) => match self.publish(&value, &mut owned) {
                Ok(()) => return Ok(Begun::Ready(value)),
                Err(error) => {
                    discard(value);
                    Halt::Failed(error)
                }
            },
            Err(halt) => halt,
        };
        let stage = halt.into_stage(&owned).inspect_err(|error| self.withdraw(error))?;
        // Joined before the job can settle, so that a failure is seen instead of retried.
        let claim = match self.cx.scope {
            Some(scope) => scope.rejoin(self.id, self.attempt),
            None => self.cx.wiring.node(self.id).state.lock().slot.claim(self.attempt),
        };
        Job::spawn(self, stage, owned, Reply::Slot);
        caller.follow(self.id, claim, lazy)
    }

    #[cold]
    pub(super) fn detach(&self, stage: Stage, owned: Vec<Record>) -> Begun {
        let (sender, receiver) = oneshot::channel();
        Job::spawn(self, stage, owned, Reply::Caller(sender));
        let (core, target) =
            (self.cx.core.clone(), Target { activation: self.attempt, component: self.id, lazy: self.root });
        Begun::Waiting(Box::pin(async move { waits::wait(&core, target, receiver).await }))
    }

    /// Goes as far as it can without waiting. What it builds for itself is added to `owned`.
    pub(super) fn build(&self, owned: &mut Vec<Record>) -> Result<Value, Halt> {
        if self.cx.depth >= INLINE_DEPTH || self.descriptor().is_relay() {
            return Err(Halt::Stalled(Box::new(Stage::Deferred)));
        }
        let mark = owned.len();
        let mut gather = Gather::default();
        self.gather(&mut gather, owned)?;
        if !gather.is_complete() {
            return Err(Halt::Stalled(Box::new(Stage::Gathering(gather))));
        }
        let keep = owned.len() > mark;
        let built = self.provide(&mut gather, keep, owned);
        gather.finish();
        built
    }

    #[inline]
    pub(super) fn gather(&self, gather: &mut Gather, owned: &mut Vec<Record>) -> Result<(), Error> {
        self.check_wanted()?;
        let descriptor = self.descriptor();
        let needs = if descriptor.is_relay() { &descriptor.needs()[..1] } else { descriptor.needs() };
        let cx = Cx { depth: self.cx.depth + 1, ..self.cx };
        gather.begin(cx, (needs, self.links), self.purpose, Some(owned)).map_err(|error| error.through(descriptor))
    }

    #[inline]
    fn check_wanted(&self) -> Result<(), Error> {
        if self.cx.for_start && self.cx.core.lifecycle.is_stopping() { Err(Error::abandoned()) } else { Ok(()) }
    }

    /// Calls the provider and polls it once.
    #[inline]
    pub(super) fn provide(&self, gather: &mut Gather, keep: bool, owned: &mut Vec<Record>) -> Result<Value, Halt> {
        self.check_wanted()?;
        let (cx, descriptor) = (self.cx, self.descriptor());
        let (trace, began) = (Trace::activation(descriptor), self.began());
        let entered = trace.as_ref().map(|trace| trace.span.enter());
        let source = &*cx.wiring.definitions[descriptor.token()].source;
        let mut other = None;
        let bare = frame::enter(cx.core, Actor::Provider(self.attempt), cx.depth + 1, cx.lineage, || {
            let mut resolved = Resolved::for_component(self, gather.values());
            let start = || source.start(&mut resolved, &mut other);
            catch_panic(start).unwrap_or_else(|panic| {
                other = Some(Started::Ended(Err(self.panicked(&panic).into())));
                None
            })
        });
        drop(entered);
        let ended = match (bare, other) {
            // Nothing to run, to log or to keep.
            (Some(value), None) if !keep && trace.is_none() && self.purpose.is_none() => {
                self.time(None, began);
                return Ok(value);
            }
            (_, Some(Started::Running(future))) => {
                return Err(Halt::Stalled(Box::new(Stage::Providing(future, trace, began))));
            }
            (_, Some(Started::Ended(ended))) => ended,
            (bare, None) => Ok(bare.map_or(Produced::NOTHING, |value| Produced::One(Raw::bare(value)))),
        };
        Ok(self.conclude(ended, (trace, began), keep, owned)?)
    }

    #[cold]
    pub(super) fn panicked(&self, panic: &Panic) -> Error {
        Error::panicked("the provider", self.descriptor().name(), &**panic)
    }

    /// Now, if the listing and the start report will want to know how long it took.
    #[inline]
    pub(super) fn began(&self) -> Moment {
        (self.cx.for_start || self.descriptor().scope().is_singleton()).then(|| self.cx.core.clock.now())
    }

    /// Takes charge of what the provider ended with.
    #[inline(never)]
    pub(super) fn conclude(
        &self,
        ended: Result<Produced, BoxError>,
        (trace, began): (Option<Box<Trace>>, Moment),
        keep: bool,
        owned: &mut Vec<Record>,
    ) -> Result<Value, Error> {
        let produced = ended.map_err(|source| self.returned(source))?;
        self.time(trace, began);
        // A relay's body always has a record, by which to see when a lookup's holder lets go.
        let keep = keep || self.purpose.is_some_and(|purpose| purpose.driver.is_some());
        let adoption = Adoption { core: self.cx.core, wiring: self.cx.wiring, id: self.id, root: self.root, keep };
        adoption.adopt(produced, owned).map_err(|error| self.fault(error))
    }

    #[inline]
    pub(super) fn time(&self, trace: Option<Box<Trace>>, began: Moment) {
        if let Some(trace) = trace {
            trace.activated(self.descriptor());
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
    #[inline]
    pub(super) fn publish(&self, value: &Value, owned: &mut Vec<Record>) -> Result<(), Error> {
        if let Some(scope) = self.cx.scope {
            return scope.publish(self.id, value, owned);
        }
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
