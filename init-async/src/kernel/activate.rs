//! The start of an activation, on the caller's stack. One that has to wait becomes a [`Job`].

use std::{
    sync::{Arc, atomic::Ordering::Relaxed},
    task::{Context, Poll, Waker},
};

use init_core::{ComponentId, Descriptor, Scope};
use tokio::sync::oneshot;

use super::{
    Core, INLINE_DEPTH, RequestCore, Resolved, Started, Wiring,
    definition::ProviderFuture,
    frame::{self, ActivationId, Actor, Lineage},
    gather::{Gather, Purpose, Wait, discard},
    job::{Job, Reply},
    record::{Adoption, Record},
    slot::{Claim, Signal},
    trace::{self, Trace},
    waits::{self, Target},
};
use crate::{
    error::{BoxError, Error, ErrorKind},
    instance::Produced,
    rt,
    trail::Trail,
    unwind::{Panic, catch_panic},
    value::Value,
};

pub(super) static NO_LINEAGE: Lineage = Trail::EMPTY;

/// Where, and on whose behalf, something is being asked for.
#[derive(Clone, Copy)]
pub(super) struct Cx<'a> {
    pub(super) core: &'a Arc<Core>,
    pub(super) wiring: &'a Arc<Wiring>,
    pub(super) scope: Option<&'a Arc<RequestCore>>,
    pub(super) lineage: &'a Lineage,
    pub(super) depth: u32,
    /// Only `start()` wants it, so its failure fails the start, and a shutdown gives it up.
    pub(super) for_start: bool,
}

/// A [`Cx`] that can move to another task.
pub(super) struct OwnedCx {
    pub(super) core: Arc<Core>,
    pub(super) wiring: Arc<Wiring>,
    pub(super) scope: Option<Arc<RequestCore>>,
    pub(super) lineage: Lineage,
    for_start: bool,
}

impl OwnedCx {
    pub(super) fn borrow(&self) -> Cx<'_> {
        let Self { core, wiring, scope, lineage, for_start } = self;
        Cx { core, wiring, scope: scope.as_ref(), lineage, depth: frame::depth(), for_start: *for_start }
    }
}

pub(super) enum Begun {
    Ready(Value),
    Waiting(Wait),
}

/// Where an activation stood when it left the caller's stack.
pub(super) enum Stage {
    /// The stack was too deep to begin on.
    Deferred,
    Gathering(Gather),
    Providing(ProviderFuture, Option<Trace>),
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
    pub(super) attempt: ActivationId,
    pub(super) purpose: Option<&'a Arc<Purpose>>,
    /// Whether it is a `service` that a lookup asked for.
    pub(super) root: bool,
}

impl<'a> Cx<'a> {
    pub(super) fn to_owned(self) -> OwnedCx {
        let (core, wiring, scope) = (self.core.clone(), self.wiring.clone(), self.scope.cloned());
        OwnedCx { core, wiring, scope, lineage: self.lineage.clone(), for_start: self.for_start }
    }

    /// Gets an instance of `id`, or sets about it. `owned` is the list of the activation that
    /// injects it, and `None` for a lookup.
    #[inline]
    pub(super) fn begin(
        self,
        id: ComponentId,
        purpose: Option<&Arc<Purpose>>,
        owned: Option<&mut Vec<Record>>,
    ) -> Result<Begun, Error> {
        match (self.wiring.descriptor(id).scope(), owned) {
            (Scope::Service, Some(owned)) => self.begin_owned(id, purpose, owned),
            (Scope::Service, None) => self.begin_root(id, purpose),
            (Scope::Request, owned) => self.begin_request(id, owned.is_none()),
            (_, owned) => match self.wiring.node(id).value() {
                Some(value) => Ok(Begun::Ready(value)),
                None => self.begin_singleton(id, owned.is_none()),
            },
        }
    }

    fn begin_owned(
        self,
        id: ComponentId,
        purpose: Option<&Arc<Purpose>>,
        owned: &mut Vec<Record>,
    ) -> Result<Begun, Error> {
        if self.wiring.node(id).is_closed() {
            return Err(self.closed(id));
        }
        let longer = (!self.lineage.is_empty()).then(|| self.lineage.with_front(id));
        let cx = Cx { lineage: longer.as_ref().unwrap_or(self.lineage), ..self };
        let activation = Activation { cx, id, attempt: ActivationId::next(), purpose, root: false };
        let mark = owned.len();
        match activation.build(owned) {
            Ok(value) => Ok(Begun::Ready(value)),
            // The owner fails too, and disposes what this left in its list.
            Err(Halt::Failed(error)) => Err(error),
            Err(Halt::Stalled(stage)) => Ok(activation.detach(*stage, owned.split_off(mark))),
        }
    }

    fn begin_root(self, id: ComponentId, purpose: Option<&Arc<Purpose>>) -> Result<Begun, Error> {
        let (_entered, contended) = self.wiring.node(id).enter().ok_or_else(|| self.closed(id))?;
        let _in_scope = self.scope.map(|scope| scope.enter(self.wiring, id)).transpose()?;
        let lineage = frame::activation(self.core).map(|_| self.descend(id, contended)).transpose()?;
        let cx = Cx { lineage: lineage.as_ref().unwrap_or(&NO_LINEAGE), ..self };
        let activation = Activation { cx, id, attempt: ActivationId::next(), purpose, root: true };
        let mut owned = Vec::new();
        let halt = match activation.build(&mut owned) {
            Ok(value) if owned.is_empty() => return Ok(Begun::Ready(value)),
            Ok(value) => match activation.commit(&mut owned) {
                Ok(false) => return Ok(Begun::Ready(value)),
                Ok(true) => return Ok(Begun::Waiting(Box::pin(yielding(value)))),
                Err(error) => Halt::Failed(error),
            },
            Err(halt) => halt,
        };
        Ok(activation.detach(halt.into_stage(&owned)?, owned))
    }

    /// The lineage of a `service` that a provider looks up.
    #[cold]
    fn descend(self, id: ComponentId, contended: bool) -> Result<Lineage, Error> {
        let lineage = frame::lineage();
        if contended && let Some(at) = lineage.iter().position(|ancestor| *ancestor == id) {
            let mut found: Vec<_> = lineage.iter().take(at + 1).copied().collect();
            found.reverse();
            return Err(waits::cycle(&self.core.wiring(), &found));
        }
        Ok(lineage.with_front(id))
    }

    fn begin_request(self, id: ComponentId, lazy: bool) -> Result<Begun, Error> {
        let scope = self.scope.ok_or_else(|| no_scope(self.wiring.descriptor(id)))?;
        if self.wiring.node(id).is_closed() {
            return Err(self.closed(id));
        }
        let attempt = ActivationId::next();
        match scope.claim(self.wiring, id, attempt)? {
            Claim::Build => {
                let cx = Cx { lineage: &NO_LINEAGE, ..self };
                Activation { cx, id, attempt, purpose: None, root: false }.build_shared(self, lazy)
            }
            claim => self.follow(id, claim, lazy),
        }
    }

    #[inline(never)]
    fn begin_singleton(self, id: ComponentId, lazy: bool) -> Result<Begun, Error> {
        let node = self.wiring.node(id);
        let _entered = node.enter().ok_or_else(|| self.closed(id))?;
        let attempt = ActivationId::next();
        let claim = node.state.lock().slot.claim(attempt);
        if !matches!(claim, Claim::Build) {
            return self.follow(id, claim, lazy);
        }
        // Read after the claim, which a change relies on. A singleton belongs to no request.
        let wiring = self.core.wiring();
        let cx = Cx { wiring: &wiring, scope: None, lineage: &NO_LINEAGE, ..self };
        let point = wiring.descriptor(id).point();
        let purpose = point.map(|point| Arc::new(Purpose { point: Some(point.clone()), driver: None }));
        Activation { cx, id, attempt, purpose: purpose.as_ref(), root: false }.build_shared(self, lazy)
    }

    fn follow(self, id: ComponentId, claim: Claim, lazy: bool) -> Result<Begun, Error> {
        match claim {
            Claim::Ready(value) => Ok(Begun::Ready(value)),
            Claim::Join(activation, signal) => {
                Ok(Begun::Waiting(Box::pin(join(self.to_owned(), Target { activation, component: id, lazy }, signal))))
            }
            Claim::Build | Claim::Gone => Err(self.closed(id)),
        }
    }

    #[cold]
    pub(super) fn closed(self, id: ComponentId) -> Error {
        let name = self.wiring.name(id);
        let message = format!("`{name}` is no longer available: the registry is shutting down");
        Error::about(ErrorKind::ShuttingDown, name, message, None).through(self.wiring.descriptor(id))
    }
}

impl Halt {
    /// Where a job must take over, or the error if there is nothing left for one to do.
    fn into_stage(self, owned: &[Record]) -> Result<Stage, Error> {
        match self {
            Self::Stalled(stage) => Ok(*stage),
            Self::Failed(error) if owned.is_empty() => Err(error),
            Self::Failed(error) => Ok(Stage::Failed(error)),
        }
    }
}

async fn yielding(value: Value) -> Result<super::gather::Delivery, Error> {
    rt::yield_now().await;
    Ok((value, None))
}

/// Waits for another's build of a shared instance, then asks for it again.
async fn join(
    cx: OwnedCx,
    target: Target,
    signal: oneshot::Receiver<Signal>,
) -> Result<super::gather::Delivery, Error> {
    match waits::wait(&cx.core, target, signal).await {
        // A start that gave up says nothing to others who want it.
        Err(error) if cx.for_start || !error.is_abandoned() => return Err(error),
        _ => {}
    }
    let mut none = Vec::new();
    match cx.borrow().begin(target.component, None, (!target.lazy).then_some(&mut none))? {
        Begun::Ready(value) => Ok((value, None)),
        Begun::Waiting(wait) => wait.await,
    }
}

#[cold]
fn no_scope(descriptor: &Descriptor) -> Error {
    let name = descriptor.name();
    let message = format!(
        "`{name}` is request-scoped, and there is no request here: ask a scope for it, or call `get_in(&scope)` on its supplier"
    );
    Error::about(ErrorKind::NoScope, name, message, None).through(descriptor)
}

impl Activation<'_> {
    #[inline]
    pub(super) fn descriptor(&self) -> &Descriptor {
        self.cx.wiring.descriptor(self.id)
    }

    /// Builds the instance of a slot that `caller` has claimed.
    #[inline]
    fn build_shared(&self, caller: Cx<'_>, lazy: bool) -> Result<Begun, Error> {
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
    fn detach(&self, stage: Stage, owned: Vec<Record>) -> Begun {
        let (sender, receiver) = oneshot::channel();
        Job::spawn(self, stage, owned, Reply::Caller(sender));
        let (core, target) =
            (self.cx.core.clone(), Target { activation: self.attempt, component: self.id, lazy: self.root });
        Begun::Waiting(Box::pin(async move { waits::wait(&core, target, receiver).await }))
    }

    /// Goes as far as it can without waiting. What it builds for itself is added to `owned`.
    fn build(&self, owned: &mut Vec<Record>) -> Result<Value, Halt> {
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
        self.provide(&mut gather, keep, owned)
    }

    #[inline]
    pub(super) fn gather(&self, gather: &mut Gather, owned: &mut Vec<Record>) -> Result<(), Error> {
        self.check_wanted()?;
        let descriptor = self.descriptor();
        let needs = if descriptor.is_relay() { &descriptor.needs()[..1] } else { descriptor.needs() };
        let cx = Cx { depth: self.cx.depth + 1, ..self.cx };
        let links = self.cx.wiring.plan.links(self.id);
        gather.begin(cx, (needs, links), self.purpose, Some(owned)).map_err(|error| error.through(descriptor))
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
        let trace = (cx.for_start || Trace::is_wanted(descriptor)).then(|| Trace::activation(descriptor));
        let entered = trace.as_ref().map(|trace| trace.span.enter());
        let mut pending = None;
        let polled = frame::enter(cx.core, Actor::Provider(self.attempt), cx.depth + 1, cx.lineage, || {
            catch_panic(|| {
                let mut resolved = Resolved::for_component(self, &mut gather.values);
                match cx.wiring.definitions[descriptor.token()].source.start(&mut resolved)? {
                    Started::Done(produced) => Ok(produced),
                    Started::Running(mut future) => match future.as_mut().poll(&mut Context::from_waker(Waker::noop()))
                    {
                        Poll::Ready(result) => result,
                        Poll::Pending => {
                            pending = Some(future);
                            Ok(Produced::NOTHING)
                        }
                    },
                }
            })
        });
        drop(entered);
        match pending {
            Some(future) => Err(Halt::Stalled(Box::new(Stage::Providing(future, trace)))),
            None => Ok(self.conclude(polled, trace, keep, owned)?),
        }
    }

    /// Takes charge of what the provider ended with.
    #[inline]
    pub(super) fn conclude(
        &self,
        ended: Result<Result<Produced, BoxError>, Panic>,
        trace: Option<Trace>,
        keep: bool,
        owned: &mut Vec<Record>,
    ) -> Result<Value, Error> {
        let produced = match ended {
            Ok(Ok(produced)) => produced,
            Ok(Err(source)) => return Err(self.returned(source)),
            Err(panic) => return Err(self.fault(Error::panicked("the provider", self.descriptor().name(), &*panic))),
        };
        if let Some(trace) = trace {
            self.time(&trace);
        }
        // A relay's body always has a record, by which to see when a lookup's holder lets go.
        let keep = keep || self.purpose.is_some_and(|purpose| purpose.driver.is_some());
        let adoption = Adoption { core: self.cx.core, wiring: self.cx.wiring, id: self.id, root: self.root, keep };
        adoption.adopt(produced, owned).map_err(|error| self.fault(error))
    }

    pub(super) fn time(&self, trace: &Trace) {
        let ended = trace.activated(self.descriptor());
        if self.cx.for_start || self.descriptor().scope().is_singleton() {
            self.cx.wiring.node(self.id).state.lock().timing = Some((trace.began, ended));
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
