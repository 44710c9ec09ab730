//! Whether an activation may begin, and what it holds until it ends.

use std::{borrow::Cow, sync::Arc};

use init_core::{ComponentId, Descriptor, Scope};

use super::{Activation, Asker, Begun, Inputs, Role, Wait, waiting};
use crate::{
    error::{Error, ErrorKind},
    instance::{Outcome, Value},
    kernel::{
        generation::Purpose,
        host::{Lineage, Target},
        scope_manager::{Orphans, Place, scope_closed},
        store::{ActivationId, Claim, Made},
    },
};

/// What makes others wait for an activation.
#[derive(Default)]
pub(super) struct Holds {
    /// The claim on its slot, which counts in the store too.
    pub(super) slot: bool,
    /// For a `service`, a count in the store of its request.
    store_count: bool,
    node_count: bool,
}

impl<'a> Activation<'a> {
    pub(super) fn new(
        asker: Asker<'a>,
        place: Place<'a>,
        id: ComponentId,
        purpose: Option<Arc<Purpose>>,
        has_owner: bool,
    ) -> Self {
        let role = match asker.generation.descriptor(id).scope() {
            Scope::Service if has_owner => Role::Owned,
            Scope::Service => Role::LookedUp,
            _ => Role::Shared,
        };
        Self {
            place,
            generation: Cow::Borrowed(asker.generation),
            id,
            attempt: ActivationId::next(),
            role,
            for_start: asker.for_start,
            purpose: purpose.filter(|_| role != Role::Shared),
            lineage: Lineage::EMPTY,
            inputs: Inputs::of_activation(),
            holds: Holds::default(),
        }
    }

    /// `None` lets it go ahead. Otherwise the instance is there, or another activation is making it.
    pub(super) fn admit(&mut self, asker: Asker<'_>) -> Result<Option<Begun>, Error> {
        // On the stack, a count on the owner or in the request's store covers the others.
        let is_counted = self.role == Role::LookedUp || (self.role == Role::Shared && self.place.is_registry());
        let others = if is_counted { self.count_on_node() } else { 0 };
        if self.node().is_closed() {
            return Err(self.shutting_down());
        }
        match self.role {
            Role::Shared => return self.claim(asker),
            Role::Owned => self.lineage = self.inherited_lineage(),
            Role::LookedUp => {
                self.enter_store()?;
                self.lineage = self.lineage_of_lookup(others > 0)?;
            }
        }
        Ok(None)
    }

    fn claim(&mut self, asker: Asker<'_>) -> Result<Option<Begun>, Error> {
        let claim = self.store().lock().claim(self.id, self.generation.turn(self.id), self.attempt);
        match claim {
            Claim::Activate => self.holds.slot = true,
            Claim::Ready(made) => return Ok(Some(Begun::Ready(asker.accept(self.id, made)))),
            Claim::Wait(activation, signal) => {
                return Ok(Some(Begun::Waiting(Wait::for_slot(Target { activation, component: self.id }, signal))));
            }
            Claim::Refused => return Err(self.refusal()),
        }
        if self.place.is_registry() {
            // Read after the claim, so that a change either sees the claim or has its replacement made.
            let current = self.host().generation();
            if current.number != self.generation.number {
                self.generation = Cow::Owned(Arc::clone(&current));
            }
            let point = self.descriptor().point().cloned();
            self.purpose = point.map(|point| Arc::new(Purpose { point: Some(point), driver: None }));
        }
        Ok(None)
    }

    fn enter_store(&mut self) -> Result<(), Error> {
        let Some(mut contents) = self.place.own_store().map(|store| store.lock()) else { return Ok(()) };
        if !contents.admits(self.generation.turn(self.id)) {
            return Err(scope_closed().through(self.descriptor()));
        }
        contents.activations += 1;
        self.holds.store_count = true;
        Ok(())
    }

    /// Says how many others are under way.
    fn count_on_node(&mut self) -> u64 {
        self.holds.node_count = true;
        self.node().begin_activation()
    }

    fn inherited_lineage(&self) -> Lineage {
        let above = self.host().lineage().filter(|lineage| !lineage.is_empty());
        above.map_or(Lineage::EMPTY, |lineage| lineage.with_front(self.id))
    }

    /// Fails if a provider looks up a `service` that it is itself being run for.
    fn lineage_of_lookup(&self, may_repeat: bool) -> Result<Lineage, Error> {
        let Some(above) = self.host().lineage() else { return Ok(Lineage::EMPTY) };
        if may_repeat && let Some(at) = above.iter().position(|&ancestor| ancestor == self.id) {
            let mut found: Vec<_> = above.iter().take(at + 1).copied().collect();
            found.reverse();
            return Err(waiting::cycle(&self.host().generation(), &found));
        }
        Ok(above.with_front(self.id))
    }

    /// Moves all that it has into an activation that borrows nothing, and is counted in its own right.
    pub(super) fn detach(&mut self) -> Activation<'static> {
        if !self.holds.node_count {
            self.count_on_node();
        }
        if let Some(store) = self.place.own_store().filter(|_| self.role == Role::Owned) {
            store.lock().activations += 1;
            self.holds.store_count = true;
        }
        Activation {
            place: self.place.owned(),
            generation: Cow::Owned(Arc::clone(&self.generation)),
            purpose: self.purpose.take(),
            lineage: self.lineage.clone(),
            inputs: std::mem::replace(&mut self.inputs, Inputs::of_activation()),
            holds: std::mem::take(&mut self.holds),
            ..*self
        }
    }

    /// Why its place, or the shutdown, turns it away.
    pub(super) fn refusal(&self) -> Error {
        let name = self.descriptor().name();
        let error = match &self.place {
            Place::Request(_) if self.node().is_aborted() => return self.shutting_down(),
            Place::Request(request) if request.is_open() => Error::about(
                ErrorKind::ScopeClosed,
                name,
                format!("`{name}` has already been finished in this request scope"),
            ),
            Place::Request(_) => scope_closed(),
            Place::Registry(_) => return self.shutting_down(),
        };
        error.through(self.descriptor())
    }

    pub(super) fn shutting_down(&self) -> Error {
        let name = self.descriptor().name();
        let message = format!("`{name}` is no longer available: the registry is shutting down");
        Error::about(ErrorKind::ShuttingDown, name, message).through(self.descriptor())
    }
}

impl Drop for Activation<'_> {
    fn drop(&mut self) {
        self.inputs.clear();
        // They are counted before the activation no longer is.
        if !self.inputs.owned.is_empty() {
            Orphans::new(&self.place, std::mem::take(&mut self.inputs.owned), Outcome::Failed).spawn();
        }
        if self.holds.slot {
            self.store().withdraw(self.id, &Error::runtime_gone(self.descriptor().name()).through(self.descriptor()));
        }
        if self.holds.store_count {
            self.store().end_activation();
        }
        if self.holds.node_count {
            self.node().end_activation();
        }
    }
}

impl Asker<'_> {
    /// A shared instance, in a form that this generation can cast even if other code made it.
    pub(super) fn accept(self, id: ComponentId, Made { value, maker }: Made) -> Value {
        if maker == self.generation.descriptor(id).token() {
            return value;
        }
        value.with_contracts(&self.place.host().generation().definitions[maker].extras().contracts)
    }
}

pub(super) fn no_scope(descriptor: &Descriptor) -> Error {
    let name = descriptor.name();
    let message = format!(
        "`{name}` is request-scoped, and there is no request here: ask a scope for it, or call `get_in(&scope)` on its supplier"
    );
    Error::about(ErrorKind::NoScope, name, message).through(descriptor)
}
