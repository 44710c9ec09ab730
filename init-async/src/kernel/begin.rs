//! Getting an instance by its scope: from its slot, by joining a build, or by beginning one.

use std::sync::Arc;

use init_core::{ComponentId, Descriptor, Scope};
use tokio::sync::oneshot;

use super::{
    Core, RequestCore, Wiring,
    activate::Activation,
    frame::{self, ActivationId, Lineage},
    gather::{Purpose, Wait},
    ordinary::{Level, joined},
    recipe::Recipe,
    record::Record,
    request::Permit,
    slot::{Claim, Signal},
    waits::{self, Target},
};
use crate::{
    error::{Error, ErrorKind},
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
        Cx { core, wiring, scope: scope.as_ref(), lineage, for_start: *for_start }
    }
}

pub(super) enum Begun {
    Ready(Value),
    Waiting(Wait),
}

/// The right to build a request-scoped instance, or else the answer to the request for it.
type Claimed<'a> = Result<(&'a Arc<RequestCore>, Permit), Result<Begun, Error>>;

impl<'a> Cx<'a> {
    pub(super) fn owned(&self) -> OwnedCx {
        let (core, wiring, scope) = (self.core.clone(), self.wiring.clone(), self.scope.cloned());
        OwnedCx { core, wiring, scope, lineage: self.lineage.clone(), for_start: self.for_start }
    }

    /// Gets an instance of `id`, or sets about it. `owned` is the list of the activation that
    /// injects it, and `None` for a lookup.
    pub(super) fn begin(
        &self,
        id: ComponentId,
        depth: u32,
        purpose: Option<&Arc<Purpose>>,
        owned: Option<&mut Vec<Record>>,
    ) -> Result<Begun, Error> {
        match owned {
            Some(owned) => self.begin_injected(id, depth, purpose, owned),
            None => self.begin_lookup(id, depth, purpose),
        }
    }

    #[inline(never)]
    pub(super) fn begin_injected(
        &self,
        id: ComponentId,
        depth: u32,
        purpose: Option<&Arc<Purpose>>,
        owned: &mut Vec<Record>,
    ) -> Result<Begun, Error> {
        let recipe = self.wiring.recipes.of(id);
        match recipe.scope {
            Scope::Service if self.wiring.node(id).is_closed() => Err(self.closed(id)),
            Scope::Service if purpose.is_none() && self.takes_as_ordinary(recipe, depth) => joined(|otherwise| {
                self.ordinary_service(self.wiring, recipe, Level { depth, lookup: false }, owned, otherwise)
            }),
            Scope::Service if self.lineage.is_empty() => {
                Activation { purpose, ..Activation::new(self, id, recipe, depth) }.build_owned(owned)
            }
            Scope::Service => self.begin_descendant(id, depth, purpose, owned),
            Scope::Request => self.begin_request(id, recipe, depth, false),
            _ => self.singleton(id, depth, false),
        }
    }

    pub(super) fn begin_lookup(
        &self,
        id: ComponentId,
        depth: u32,
        purpose: Option<&Arc<Purpose>>,
    ) -> Result<Begun, Error> {
        let recipe = self.wiring.recipes.of(id);
        match recipe.scope {
            Scope::Service => self.begin_root(id, recipe, depth, purpose),
            Scope::Request => self.begin_request(id, recipe, depth, true),
            _ => self.singleton(id, depth, true),
        }
    }

    #[cold]
    fn begin_descendant(
        &self,
        id: ComponentId,
        depth: u32,
        purpose: Option<&Arc<Purpose>>,
        owned: &mut Vec<Record>,
    ) -> Result<Begun, Error> {
        let cx = Cx { lineage: &self.lineage.with_front(id), ..*self };
        Activation { purpose, ..Activation::new(&cx, id, self.wiring.recipes.of(id), depth) }.build_owned(owned)
    }

    fn begin_root(
        &self,
        id: ComponentId,
        recipe: &Recipe,
        depth: u32,
        purpose: Option<&Arc<Purpose>>,
    ) -> Result<Begun, Error> {
        let (_entered, contended) = self.wiring.node(id).enter().ok_or_else(|| self.closed(id))?;
        let _in_scope = self.scope.map(|scope| scope.enter(self.wiring, id)).transpose()?;
        if frame::activation(self.core).is_some() || !self.lineage.is_empty() {
            return self.build_nested_root(id, depth, purpose, contended);
        }
        if purpose.is_none() && self.takes_as_ordinary(recipe, depth) {
            let level = Level { depth, lookup: true };
            return joined(|otherwise| self.ordinary_service(self.wiring, recipe, level, &mut Vec::new(), otherwise));
        }
        Activation { purpose, root: true, ..Activation::new(self, id, recipe, depth) }.build_root()
    }

    #[cold]
    fn build_nested_root(
        &self,
        id: ComponentId,
        depth: u32,
        purpose: Option<&Arc<Purpose>>,
        contended: bool,
    ) -> Result<Begun, Error> {
        let lineage = frame::activation(self.core).map(|_| self.descend(id, contended)).transpose()?;
        let cx = Cx { lineage: lineage.as_ref().unwrap_or(&NO_LINEAGE), ..*self };
        Activation { purpose, root: true, ..Activation::new(&cx, id, self.wiring.recipes.of(id), depth) }.build_root()
    }

    /// The lineage of a `service` that a provider looks up.
    #[cold]
    fn descend(&self, id: ComponentId, contended: bool) -> Result<Lineage, Error> {
        let lineage = frame::lineage();
        if contended && let Some(at) = lineage.iter().position(|ancestor| *ancestor == id) {
            let mut found = Vec::new();
            for &ancestor in lineage.iter() {
                found.push(ancestor);
            }
            found.truncate(at + 1);
            found.reverse();
            return Err(waits::cycle(&self.core.wiring(), &found));
        }
        Ok(lineage.with_front(id))
    }

    fn begin_request(&self, id: ComponentId, recipe: &Recipe, depth: u32, lazy: bool) -> Result<Begun, Error> {
        if self.scope.is_some() && self.wiring.node(id).is_closed() {
            return Err(self.closed(id));
        }
        if self.takes_as_ordinary(recipe, depth) {
            return joined(|otherwise| {
                self.call_ordinary_request(self.wiring, recipe, Level { depth, lookup: lazy }, otherwise)
            });
        }
        let attempt = match self.claim_in_scope(recipe, lazy) {
            Ok((_, permit)) => permit.attempt,
            Err(begun) => return begun,
        };
        let cx = Cx { lineage: &NO_LINEAGE, ..*self };
        Activation { cx: &cx, id, depth, recipe, attempt, purpose: None, root: false }.build_shared(self, lazy)
    }

    #[inline(always)]
    pub(super) fn claim_in_scope(&self, recipe: &Recipe, lazy: bool) -> Claimed<'a> {
        if let Some(scope) = self.scope
            && let Some(permit) = scope.claim_first(recipe)
        {
            return Ok((scope, permit));
        }
        std::hint::cold_path();
        self.claim_under_lock(recipe, lazy)
    }

    #[inline(never)]
    fn claim_under_lock(&self, recipe: &Recipe, lazy: bool) -> Claimed<'a> {
        let scope = self.scope.ok_or_else(|| Err(no_scope(self.wiring.descriptor(recipe.id))))?;
        match scope.claim(self.wiring, recipe).map_err(Err)? {
            Ok(permit) => Ok((scope, permit)),
            Err(Claim::Ready(value)) => Err(Ok(Begun::Ready(value))),
            Err(claim) => Err(self.follow(recipe.id, claim, lazy)),
        }
    }

    #[inline(always)]
    fn singleton(&self, id: ComponentId, depth: u32, lazy: bool) -> Result<Begun, Error> {
        match self.wiring.node(id).value() {
            Some(value) => Ok(Begun::Ready(value)),
            None => self.begin_singleton(id, depth, lazy),
        }
    }

    #[inline(never)]
    fn begin_singleton(&self, id: ComponentId, depth: u32, lazy: bool) -> Result<Begun, Error> {
        let node = self.wiring.node(id);
        let _entered = node.enter().ok_or_else(|| self.closed(id))?;
        let attempt = ActivationId::next();
        let claim = node.state.lock().slot.claim(attempt);
        if let Some(claim) = claim {
            return self.follow(id, claim, lazy);
        }
        // Read after the claim, which a change relies on. A singleton belongs to no request.
        let wiring = self.core.wiring();
        let cx = Cx { wiring: &wiring, scope: None, lineage: &NO_LINEAGE, ..*self };
        let point = wiring.descriptor(id).point();
        let purpose = point.map(|point| Arc::new(Purpose { point: Some(point.clone()), driver: None }));
        let (recipe, purpose) = (wiring.recipes.of(id), purpose.as_ref());
        Activation { cx: &cx, id, depth, recipe, attempt, purpose, root: false }.build_shared(self, lazy)
    }

    pub(super) fn follow(&self, id: ComponentId, claim: Claim, lazy: bool) -> Result<Begun, Error> {
        match claim {
            Claim::Ready(value) => Ok(Begun::Ready(value)),
            Claim::Join(activation, signal) => {
                Ok(Begun::Waiting(Box::pin(join(self.owned(), Target { activation, component: id, lazy }, signal))))
            }
            Claim::Gone => Err(self.closed(id)),
        }
    }

    #[cold]
    pub(super) fn closed(&self, id: ComponentId) -> Error {
        let name = self.wiring.name(id);
        let message = format!("`{name}` is no longer available: the registry is shutting down");
        Error::about(ErrorKind::ShuttingDown, name, message, None).through(self.wiring.descriptor(id))
    }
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
    let begun = cx.borrow().begin(target.component, frame::depth(), None, (!target.lazy).then_some(&mut none))?;
    match begun {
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
