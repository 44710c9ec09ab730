//! Whether an activation may begin, and what it holds until it ends.

use std::sync::Arc;

use init_core::{Descriptor, Scope};

use super::{
    Activation, Asker, Inputs, Progress, Role,
    waiting::{self, Source},
};
use crate::{
    error::{Error, ErrorKind},
    instance::{Outcome, Value},
    kernel::{
        generation::{Closure, Mark, Planned, Purpose},
        host::{Frame, Lineage, Target},
        scope_manager::{Orphans, Place, scope_closed},
        store::{ActivationId, Claim, Made},
    },
};

/// When an activation is to go ahead.
pub(super) enum Admission {
    Now,
    OnTask,
    /// Another has claimed the slot. The taker has been given its instance, or a wait for it.
    Needless,
}

/// What makes others wait for an activation.
#[derive(Default)]
pub(super) struct Holds {
    /// The claim on its slot, which counts in the store too.
    pub(super) slot: bool,
    /// For a `service`, a count in the store of its request.
    store_count: bool,
    node_count: bool,
}

impl Progress {
    #[inline]
    pub(super) fn new(component: &Planned, purpose: Option<Arc<Purpose>>, taker: &Inputs) -> Self {
        let role = match component.descriptor.scope() {
            Scope::Service if taker.is_lookup() => Role::LookedUp,
            Scope::Service => Role::Owned,
            _ => Role::Shared,
        };
        Self {
            attempt: ActivationId::next(),
            role,
            purpose: purpose.filter(|_| role != Role::Shared),
            lineage: Lineage::EMPTY,
            inputs: Inputs::of_activation(if role == Role::Shared {
                Some(component.id)
            } else {
                taker.owner
            }),
            holds: Holds::default(),
            retry: None,
        }
    }

    /// Leaves nothing behind that would need ending.
    pub(super) fn take(&mut self) -> Self {
        Self {
            purpose: self.purpose.take(),
            lineage: self.lineage.clone(),
            inputs: std::mem::replace(&mut self.inputs, Inputs::of_activation(None)),
            retry: self.retry.take(),
            holds: std::mem::take(&mut self.holds),
            ..*self
        }
    }
}

impl Activation<'_> {
    #[inline]
    pub(super) fn admit(&mut self, taker: &mut Inputs, at: usize) -> Result<Admission, Error> {
        let role = self.progress.role;
        // Until it has a job, the count of its owner covers it.
        if role != Role::Owned {
            return self.admit_unowned(taker, at);
        }
        if self.component.node.is_closed() {
            return Err(self.shutting_down());
        }
        if Frame::has_lineage() {
            let above = self
                .asker
                .host
                .lineage()
                .filter(|lineage| !lineage.is_empty());
            self.progress.lineage =
                above.map_or(Lineage::EMPTY, |above| above.with_front(self.component.id));
        }
        Ok(Admission::Now)
    }

    fn admit_unowned(&mut self, taker: &mut Inputs, at: usize) -> Result<Admission, Error> {
        // The claim in a request's store covers a shared instance there.
        let is_shared = self.progress.role == Role::Shared;
        let others = if !is_shared || !self.asker.place.is_request() {
            self.count_on_node()
        } else {
            0
        };
        if self.component.node.is_closed() {
            return Err(self.shutting_down());
        }
        if !is_shared {
            self.enter_store()?;
            self.progress.lineage = self.lineage_of_lookup(others > 0)?;
        } else if !self.claim(taker, at)? {
            return Ok(Admission::Needless);
        } else if !self.asker.place.is_request() {
            return Ok(self.admit_lasting(taker));
        }
        Ok(Admission::Now)
    }

    /// Says whether the slot is now this activation's.
    fn claim(&mut self, taker: &mut Inputs, at: usize) -> Result<bool, Error> {
        let (id, mut contents) = (self.component.id, self.store().lock());
        match contents.claim(
            self.slot(),
            self.asker.generation.turn(id),
            self.progress.attempt,
        ) {
            Claim::Activate => self.progress.holds.slot = true,
            Claim::Ready(made) => {
                drop(contents);
                taker.put(self.asker.accept(self.component, made));
            }
            Claim::Wait(activation, _) if taker.job_needs(activation) => {
                taker.ask_after_job(at, id)
            }
            Claim::Wait(activation, waiters) => {
                let signal = waiters.join();
                drop(contents);
                taker.wait_for(
                    self.asker,
                    at,
                    Target {
                        activation,
                        component: id,
                    },
                    Source::Slot(signal),
                );
            }
            Claim::Refused => {
                drop(contents);
                return Err(self.refusal());
            }
        }
        Ok(self.progress.holds.slot)
    }

    /// For a singleton or a keyed instance. The generation is read after the claim, so that a change either sees the claim or has its replacement
    /// made. That takes a job, which is [under the newer generation](super::resume::Detached::new).
    fn admit_lasting(&mut self, taker: &Inputs) -> Admission {
        let Asker {
            host,
            generation,
            for_start,
            ..
        } = *self.asker;
        let is_outdated = host.newer_with(generation, self.component).is_some();
        // The start gives each component a task, and so uses all the runtime's threads.
        if is_outdated || (for_start && taker.is_lookup()) {
            return Admission::OnTask;
        }
        self.progress.purpose = Purpose::of_singleton(&self.component.descriptor);
        Admission::Now
    }

    fn enter_store(&mut self) -> Result<(), Error> {
        let Some(mut contents) = self.asker.place.own_store().map(|store| store.lock()) else {
            return Ok(());
        };
        if !contents.admits(self.asker.generation.turn(self.component.id)) {
            return Err(scope_closed().through(&self.component.descriptor));
        }
        contents.begin_service(self.component.id);
        self.progress.holds.store_count = true;
        Ok(())
    }

    /// Counts it, unless it is counted already, and says how many others were under way.
    pub(super) fn count_on_node(&mut self) -> u64 {
        if std::mem::replace(&mut self.progress.holds.node_count, true) {
            0
        } else {
            self.component.node.begin_activation()
        }
    }

    /// Counts it in its own right, since a job may outlive its owner. In a request, the node has no
    /// count of it until it is noticed, so that short waits write to nothing that threads share.
    pub(super) fn count_as_job(&mut self) {
        if !self.asker.place.is_request() {
            self.count_on_node();
        }
        if let Some(store) = self
            .asker
            .place
            .own_store()
            .filter(|_| self.progress.role == Role::Owned)
        {
            store.lock().begin_service(self.component.id);
            self.progress.holds.store_count = true;
        }
    }

    /// Fails if a provider looks up a `service` that it is itself being run for.
    fn lineage_of_lookup(&self, may_repeat: bool) -> Result<Lineage, Error> {
        let Some(above) = self.asker.host.lineage() else {
            return Ok(Lineage::EMPTY);
        };
        if may_repeat
            && let Some(at) = above
                .iter()
                .position(|&ancestor| ancestor == self.component.id)
        {
            let mut found: Vec<_> = above.iter().take(at + 1).copied().collect();
            found.reverse();
            return Err(waiting::cycle(&self.asker.host.generation(), &found));
        }
        Ok(above.with_front(self.component.id))
    }

    /// Cleans up whatever it still holds.
    #[inline]
    pub(super) fn end(&mut self) {
        let Holds {
            slot,
            store_count,
            node_count,
        } = std::mem::take(&mut self.progress.holds);
        if slot || !self.progress.inputs.are_empty() {
            self.give_back(slot);
        }
        if store_count {
            self.store().end_service(self.component.id);
        }
        if node_count {
            self.component.node.end_activation();
        }
    }

    /// For one that was cut short. What it owns is counted as being disposed before it stops counting itself.
    fn give_back(&mut self, holds_slot: bool) {
        let inputs = &mut self.progress.inputs;
        inputs.clear();
        if !inputs.owned.is_empty() {
            Orphans::new(
                self.asker.place,
                self.asker.generation,
                std::mem::take(&mut inputs.owned),
                Outcome::Failed,
            )
            .spawn();
        }
        if holds_slot {
            self.store().withdraw(
                self.slot(),
                &Error::runtime_gone(self.component.descriptor.name())
                    .through(&self.component.descriptor),
            );
        }
    }

    /// Why a wait was interrupted.
    pub(super) fn interruption(&self) -> Error {
        if self.component.node.is_closed() {
            self.shutting_down()
        } else {
            self.refusal()
        }
    }

    /// Why its place, or the shutdown, turns it away.
    pub(super) fn refusal(&self) -> Error {
        let name = self.component.descriptor.name();
        let error = match self.asker.place {
            Place::Request(_) if self.component.node.is_aborted() => return self.shutting_down(),
            Place::Request(request) if request.is_open() => Error::about(
                ErrorKind::ScopeClosed,
                name,
                format!("`{name}` has already been finished in this request scope"),
            ),
            Place::Request(_) => scope_closed(),
            // The key's old instances have gone ahead of their node.
            Place::Key(_)
                if self.component.node.is(Mark::Replaced) && !self.component.node.is_closed() =>
            {
                Error::outdated(self.asker.generation.number)
            }
            Place::Key(_)
                if !self.component.node.is_closed() && !self.asker.host.status.is_stopping() =>
            {
                Error::about(
                    ErrorKind::ScopeClosed,
                    name,
                    format!("the key of `{name}` has been evicted"),
                )
            }
            Place::Registry(_) | Place::Key(_) => return self.shutting_down(),
        };
        error.through(&self.component.descriptor)
    }

    /// Why its node is closed.
    pub(super) fn shutting_down(&self) -> Error {
        let name = self.component.descriptor.name();
        let (kind, why) = match self.component.node.closure() {
            Closure::Superseded => {
                return Error::outdated(self.asker.generation.number)
                    .through(&self.component.descriptor);
            }
            Closure::Stopped if self.asker.generation.plan.has_removed(self.component.id) => {
                (ErrorKind::Stopped, "a change has removed it")
            }
            Closure::Stopped
                if self
                    .asker
                    .generation
                    .stopped
                    .get(&self.component.id)
                    .is_some_and(|it| it.broken_by.is_some()) =>
            {
                (
                    ErrorKind::Stopped,
                    "its restart has failed, and will be tried again",
                )
            }
            Closure::Stopped => (ErrorKind::Stopped, "it has been stopped, until a `restart`"),
            Closure::Shutdown => (ErrorKind::ShuttingDown, "the registry is shutting down"),
        };
        Error::about(
            kind,
            name,
            format!("`{name}` is no longer available: {why}"),
        )
        .through(&self.component.descriptor)
    }
}

impl Asker<'_> {
    /// A shared instance, in a form that this generation can cast even if other code made it.
    #[inline]
    pub(super) fn accept(&self, component: &Planned, Made { value, maker }: Made) -> Value {
        if maker == component.descriptor.token() {
            value
        } else {
            self.accept_foreign(value, maker)
        }
    }

    fn accept_foreign(&self, value: Value, maker: usize) -> Value {
        value.with_contracts(&self.host.generation().definitions[maker].extras().contracts)
    }
}

pub(super) fn no_scope(descriptor: &Descriptor) -> Error {
    let (name, kind) = (
        descriptor.name(),
        if descriptor.scope() == Scope::Keyed {
            "keyed"
        } else {
            "request-scoped"
        },
    );
    let message = format!(
        "`{name}` is {kind}, and there is no request here: ask a scope for it, or call `get_in(&scope)` on its supplier"
    );
    Error::about(ErrorKind::NoScope, name, message).through(descriptor)
}
