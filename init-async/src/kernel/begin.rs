//! Getting an instance by its scope: from its slot, by joining a build, or by beginning one.

use std::sync::Arc;

use init_core::{ComponentId, Descriptor, Scope};
use tokio::sync::oneshot;

use super::{
    Core, RequestCore, Wiring,
    activate::{Activation, Halt},
    frame::{self, ActivationId, Lineage},
    gather::{Purpose, Wait},
    record::Record,
    slot::{Claim, Signal},
    waits::{self, Target},
};
use crate::{
    error::{Error, ErrorKind},
    rt,
    trail::Trail,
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

    #[inline(always)]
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
        let activation = Activation::new(cx, id, ActivationId::next(), purpose, false);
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
        let activation = Activation::new(cx, id, ActivationId::next(), purpose, true);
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
                Activation::new(cx, id, attempt, None, false).build_shared(self, lazy)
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
        Activation::new(cx, id, attempt, purpose.as_ref(), false).build_shared(self, lazy)
    }

    pub(super) fn follow(self, id: ComponentId, claim: Claim, lazy: bool) -> Result<Begun, Error> {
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
