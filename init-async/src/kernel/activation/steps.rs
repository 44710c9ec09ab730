//! The steps of an activation, in their order. The caller's stack and a continuation take the same ones.

use init_core::Scope;

use super::{
    Activated, Activation, Admission, Asker, Attempt, Demand, Dependent, Failure, Inputs, Role,
    Stage,
    admission::{self, Admitted},
    failure, provider, suspended,
    waiting::{Arrival, Ended, Wait},
};
use crate::{
    error::Error,
    instance::{Outcome, Value},
    kernel::{
        generation::Planned,
        host::{Actor, Entered, Frame, Lineage, Subject, Target},
        scope_manager::{Kept, Orphans, Place},
        store::{ActivationId, Claimed, Made, SlotId, Store},
    },
    rt,
};

/// As [`activate`](super::activate), for an instance that belongs in the place of `asker`.
pub(super) fn activate_here(
    asker: &Asker<'_>,
    component: &Planned,
    mut demand: Demand<'_>,
) -> Result<Activated, Failure> {
    let mut attempt = Attempt::new(component, &mut demand);
    let OnStack(activation) = &mut OnStack(Activation {
        asker,
        component,
        attempt: &mut attempt,
    });
    let made = match admission::admit(activation, &demand)? {
        Admitted::Now => activation.make(),
        Admitted::OnTask => Err(Stage::Deferred),
        Admitted::Needless(activated) => return Ok(activated),
    };
    match made.and_then(|value| activation.hand_over(value, &mut demand)) {
        Ok(activated) => Ok(activated),
        // The owner fails too, and disposes what this owned.
        Err(Stage::Failed(failure)) if activation.attempt.role == Role::Owned => {
            demand.adopt(&mut activation.attempt.inputs.owned);
            Err(failure)
        }
        Err(Stage::Failed(failure)) if activation.attempt.inputs.owned.is_empty() => {
            Err(activation.withdraw(failure))
        }
        Err(stage) => Ok(Activated::Wait(suspended::suspend(
            activation, stage, &demand,
        ))),
    }
}

/// Ends an activation that no continuation has taken over.
struct OnStack<'a>(Activation<'a>);

impl Drop for OnStack<'_> {
    #[inline]
    fn drop(&mut self) {
        self.0.end();
    }
}

impl Attempt {
    #[inline]
    fn new(component: &Planned, demand: &mut Demand<'_>) -> Self {
        let (role, owner) = match (component.descriptor.scope(), demand.dependent) {
            (Scope::Service, Dependent::Lookup) => (Role::LookedUp, None),
            (Scope::Service, Dependent::Activation(owner)) => (Role::Owned, owner),
            _ => (Role::Shared, Some(component.id)),
        };
        Self {
            id: ActivationId::next(),
            role,
            // A shared instance is the same whoever asks first.
            purpose: demand.purpose.take().filter(|_| role != Role::Shared),
            lineage: Lineage::EMPTY,
            inputs: Inputs::new(Dependent::Activation(owner)),
            admission: Admission::default(),
            retry: None,
            needs_record: false,
        }
    }

    /// Leaves nothing behind that would need ending.
    pub(super) fn take(&mut self) -> Self {
        Self {
            purpose: self.purpose.take(),
            lineage: self.lineage.clone(),
            inputs: std::mem::replace(&mut self.inputs, Inputs::new(Dependent::Activation(None))),
            retry: self.retry.take(),
            admission: std::mem::take(&mut self.admission),
            ..*self
        }
    }
}

impl<'a> Activation<'a> {
    /// Gathers the inputs and calls the provider. Gives the stage at which it must go on if either has to wait.
    #[inline]
    fn make(&mut self) -> Result<Value, Stage> {
        let entered = self.enter();
        if entered.is_too_deep() {
            return Err(Stage::Deferred);
        }
        self.gather()?;
        // Its inputs may have taken long.
        if self.component.node.is_closed() {
            return Err(failure::unavailable(self).into());
        }
        if self.attempt.inputs.are_ready() && !self.component.descriptor.is_relay() {
            provider::call(self)
        } else {
            Err(Stage::AwaitingInputs)
        }
    }

    /// Makes this the activation that the thread is working on, until the guard is dropped.
    #[inline]
    pub(super) fn enter(&self) -> Entered {
        let frame = Frame::new(self.asker.host, Actor::Provider(self.attempt.id));
        frame
            .under(self.asker.generation.ordinal)
            .enter(&self.attempt.lineage)
    }

    /// Activates everything that the provider must be given.
    #[inline]
    pub(super) fn gather(&mut self) -> Result<(), Failure> {
        self.check_wanted()?;
        let descriptor = &self.component.descriptor;
        // A relay's second need is its body, which it runs itself.
        let needs = if descriptor.is_relay() {
            &descriptor.needs()[..1]
        } else {
            descriptor.needs()
        };
        let Attempt {
            purpose, inputs, ..
        } = &mut *self.attempt;
        inputs
            .gather(self.asker, needs, &self.component.links, purpose.as_ref())
            .map_err(|failure| failure.through(descriptor))
    }

    #[inline]
    pub(super) fn check_wanted(&self) -> Result<(), Failure> {
        if self.asker.for_start && self.asker.host.status.is_stopping() {
            Err(Failure::Abandoned)
        } else {
            Ok(())
        }
    }

    /// Gives a dependent that is still on the stack the instance that has been made.
    #[inline]
    fn hand_over(&mut self, value: Value, demand: &mut Demand<'_>) -> Result<Activated, Stage> {
        if self.attempt.role == Role::Owned {
            demand.adopt(&mut self.attempt.inputs.owned);
            return Ok(Activated::Instance(value));
        }
        let kept = self.publish(&value)?;
        if self.component.node.is_closed() {
            return Err(failure::unavailable(self).into());
        }
        if matches!(kept, Kept::ShouldYield) {
            let after_others = Box::pin(async {
                rt::yield_now().await;
                Ended::Service(value, None)
            });
            return Ok(Activated::Wait(Wait::new(
                self.target(),
                Arrival::Later(after_others),
            )));
        }
        Ok(Activated::Instance(value))
    }

    /// Puts the instance, and the records of all that it owns, where they stay. An owner takes them itself.
    #[inline]
    pub(super) fn publish(&mut self, value: &Value) -> Result<Kept, Failure> {
        if self.attempt.role == Role::Owned {
            return Ok(Kept::Yes);
        }
        if !self.asker.place.is_request() {
            let slot = self.component.slot();
            let owned = self.attempt.inputs.owned.iter_mut();
            owned.for_each(|record| record.owner = Some(slot));
        }
        let kept = match self.attempt.admission.claimed {
            Some(claimed) => self.fill_slot(claimed, value),
            None => self.keep_service(),
        };
        if matches!(kept, Kept::Refused) {
            Err(failure::turned_away(self))
        } else {
            Ok(kept)
        }
    }

    #[inline]
    fn fill_slot(&mut self, claimed: Claimed, value: &Value) -> Kept {
        let component = self.component;
        let made = Made {
            value: value.clone(),
            maker: component.descriptor.token(),
        };
        let is_wanted = || !component.node.is_aborted();
        let store = self.store();
        if !store.publish(claimed, made, &mut self.attempt.inputs.owned, is_wanted) {
            return Kept::Refused;
        }
        self.attempt.admission.claimed = None;
        if !self.asker.place.is_request() {
            self.announce(value);
        }
        Kept::Yes
    }

    /// Makes a new singleton or keyed instance known, and ends its trouble.
    fn announce(&self, value: &Value) {
        let Self {
            asker, component, ..
        } = *self;
        if let Place::Key(key) = asker.place {
            return key.note_made(component.slot());
        }
        let maker = component.descriptor.token();
        component.node.set_singleton(value, maker);
        let subject = Subject::Activation(component.id);
        asker.host.troubles.set(subject, None);
        asker.host.emit_singleton(component.id);
    }

    /// Gives the records of a `service` that was looked up to the request, or else to the list of those that are unowned.
    fn keep_service(&mut self) -> Kept {
        debug_assert!(self.attempt.role == Role::LookedUp);
        let Asker {
            place, generation, ..
        } = *self.asker;
        let store = self.store();
        let owned = &mut self.attempt.inputs.owned;
        if owned.is_empty() {
            Kept::Yes
        } else if place.is_request() {
            Kept::in_store(store, owned)
        } else {
            let manager = place.manager();
            manager.keep_unowned(place, generation, self.component.id, owned)
        }
    }

    /// Frees the slot after a failure. Those who wait for it get the error, or else ask again.
    pub(super) fn withdraw(&mut self, failure: Failure) -> Failure {
        debug_assert!(
            self.attempt.inputs.owned.is_empty(),
            "what it owned is disposed before anyone may try again"
        );
        if let Some(claimed) = self.attempt.admission.claimed.take() {
            let error = if let Failure::Error(error) = &failure {
                Some(error)
            } else {
                None
            };
            error
                .into_iter()
                .for_each(|error| failure::report_unmade(self, error));
            self.store().withdraw(claimed, error);
        }
        failure
    }

    /// Cleans up whatever it still has. This is the last step, however the others went.
    #[inline]
    pub(super) fn end(&mut self) {
        if self.attempt.admission.claimed.is_some() || !self.attempt.inputs.are_settled() {
            self.end_early();
        }
        admission::release(self);
    }

    /// What it owns is counted as being disposed before the activation stops counting itself.
    fn end_early(&mut self) {
        let inputs = &mut self.attempt.inputs;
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
        // Only a runtime that ends drops an activation which has neither published nor withdrawn.
        if let Some(claimed) = self.attempt.admission.claimed.take() {
            let descriptor = &self.component.descriptor;
            self.store().withdraw(
                claimed,
                Some(&Error::runtime_gone(descriptor.name()).through(descriptor)),
            );
        }
    }

    #[inline]
    pub(super) fn store(&self) -> &'a Store {
        self.asker.place.store(self.asker.generation)
    }

    #[inline]
    pub(super) fn slot(&self) -> SlotId {
        if self.asker.place.is_request() {
            self.component.id.into()
        } else {
            self.component.slot()
        }
    }

    pub(super) fn target(&self) -> Target {
        Target {
            activation: self.attempt.id,
            component: self.component.id,
        }
    }

    /// Whether it makes the singleton that lookups get, as opposed to one of a staged or retiring generation.
    pub(super) fn is_current_singleton(&self) -> bool {
        self.component.descriptor.scope().is_singleton()
            && self
                .asker
                .host
                .generation()
                .component(self.component.id)
                .node
                == self.component.node
    }
}
