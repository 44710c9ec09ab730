//! The one way to make an instance, whatever its scope.
//!
//! [`activate`] admits an activation, gathers its inputs, calls its provider and publishes the result, all
//! on the caller's stack. If any step has to wait, the activation's [`Progress`] moves into a job, and goes
//! on from that step.

mod admission;
mod cache;
mod delivery;
mod inputs;
mod keyed;
mod lookup;
mod opening;
mod provider;
mod relay;
mod resume;
mod retry;
mod waiting;

use std::sync::Arc;

use admission::Admission;
use init_core::Scope;
use inputs::Inputs;
pub(crate) use lookup::{Fetch, Route, ask};
pub(crate) use opening::begin_on_open;
use provider::Running;
use relay::Relay;

use super::{
    generation::{Generation, Planned, Purpose},
    host::{Actor, Entered, Frame, Host, Lineage, trace},
    scope_manager::{Place, Site},
    store::{ActivationId, SlotId, Store},
};
use crate::{error::Error, instance::Value, rt::Boxed};

/// Activations nest on one stack at most this deep. A deeper one begins on a fresh task.
const MOST_NESTED: u32 = 16;

/// Where, and under which generation, something is asked for.
#[derive(Clone, Copy)]
pub(crate) struct Asker<'a> {
    place: Place<'a>,
    generation: &'a Arc<Generation>,
    host: &'a Arc<Host>,
    /// Only `start()` wants it, so its failure fails the start, and a shutdown gives it up.
    for_start: bool,
    /// Whether what is made often is logged or observed. Asking once for each lookup is enough.
    logs_all: bool,
}

impl<'a> Asker<'a> {
    #[inline]
    pub(crate) fn new(place: Place<'a>, generation: &'a Arc<Generation>) -> Self {
        let host = place.host();
        Self {
            place,
            generation,
            host,
            for_start: false,
            logs_all: trace::logs_all() || host.is_observed(),
        }
    }

    #[inline]
    fn resumed(site: &'a Site, for_start: bool, logs_all: bool) -> Self {
        Self {
            place: site.place(),
            generation: site.generation(),
            host: site.place().host(),
            for_start,
            logs_all,
        }
    }
}

/// Who gets the instance.
#[derive(Clone, Copy, PartialEq)]
enum Role {
    /// All who ask, through a slot.
    Shared,
    /// A `service` for the activation that injects it.
    Owned,
    /// A `service` for the caller of a lookup.
    LookedUp,
}

/// One attempt to make one instance, while a thread works on it.
struct Activation<'a> {
    /// How it asks for its inputs: in the place where the instance belongs.
    asker: &'a Asker<'a>,
    component: &'a Planned,
    progress: &'a mut Progress,
}

/// What an activation has got so far. It lies on the caller's stack or in a job, and whichever has it
/// last [ends](Activation::end) the activation.
struct Progress {
    attempt: ActivationId,
    role: Role,
    purpose: Option<Arc<Purpose>>,
    lineage: Lineage,
    inputs: Inputs,
    holds: admission::Holds,
    retry: Option<Box<retry::Retry>>,
}

/// Why an activation has no instance yet, and so where its job takes over.
enum Stage {
    /// It was not begun on the caller's stack.
    Deferred,
    AwaitingInputs,
    AwaitingProvider(Running),
    Relaying(Box<Relay>),
    /// Its provider has failed, and is called again if this times out.
    Pausing(Boxed<resume::GaveUp>),
    /// What it owns has yet to be disposed.
    Failed(Error),
    /// That is under way, and gives the error when it is done.
    Undoing(Boxed<Error>),
}

impl From<Error> for Stage {
    fn from(error: Error) -> Self {
        Self::Failed(error)
    }
}

/// Adds an instance to the values of `taker` or, if it is not there yet, a gap and a wait for the value `at`.
#[inline]
fn activate(
    asker: &Asker<'_>,
    component: &Planned,
    purpose: Option<Arc<Purpose>>,
    taker: &mut Inputs,
    at: usize,
) -> Result<(), Error> {
    let is_from_outside = taker.is_lookup() || asker.place.is_request();
    match (component.descriptor.scope(), asker.place) {
        // A `service` goes with whoever asks for it.
        (Scope::Service | Scope::Request, Place::Request(_)) => {
            activate_in_place(asker, component, purpose, taker, at)
        }
        (Scope::Request | Scope::Keyed, Place::Key(key))
            if component.descriptor.provides(key.ty) =>
        {
            taker.put(key.value.clone());
            Ok(())
        }
        (Scope::Keyed, _) => keyed::activate_keyed(asker, component, taker, at),
        (Scope::Request, _) => Err(admission::no_scope(&component.descriptor)),
        (scope, place) => {
            let place = if scope.is_singleton() {
                Place::Registry(place.manager())
            } else {
                place
            };
            let activate =
                || activate_in_place(&Asker { place, ..*asker }, component, purpose, taker, at);
            // The registry's work must belong to its runtime. A dependent outside a request has entered that already.
            if is_from_outside {
                asker.host.runtime.enter(activate)
            } else {
                activate()
            }
        }
    }
}

/// Goes as far as it can without waiting. The instance belongs in the place of `asker`.
fn activate_in_place(
    asker: &Asker<'_>,
    component: &Planned,
    purpose: Option<Arc<Purpose>>,
    taker: &mut Inputs,
    at: usize,
) -> Result<(), Error> {
    let mut progress = Progress::new(component, purpose, taker);
    let OnStack(activation) = &mut OnStack(Activation {
        asker,
        component,
        progress: &mut progress,
    });
    let made = match activation.admit(taker, at)? {
        Admission::Now => activation.make(),
        Admission::OnTask => Err(Stage::Deferred),
        Admission::Needless => return Ok(()),
    };
    match made {
        Ok(value) if activation.progress.role == Role::Owned => {
            taker.own(value, &mut activation.progress.inputs.owned);
            Ok(())
        }
        Ok(value) => activation.publish_for(value, taker, at),
        Err(stage) => activation.fail_or_go_on(stage, taker, at),
    }
}

/// Ends an activation that no job has taken over.
struct OnStack<'a>(Activation<'a>);

impl Drop for OnStack<'_> {
    fn drop(&mut self) {
        self.0.end();
    }
}

impl<'a> Activation<'a> {
    #[inline]
    fn make(&mut self) -> Result<Value, Stage> {
        let entered = self.enter();
        if entered.depth() > MOST_NESTED {
            return Err(Stage::Deferred);
        }
        self.gather()?;
        // Its inputs may have taken long.
        if self.component.node.is_closed() {
            return Err(self.shutting_down().into());
        }
        if self.progress.inputs.are_ready() && !self.component.descriptor.is_relay() {
            self.provide(false)
        } else {
            Err(Stage::AwaitingInputs)
        }
    }

    /// Sets about everything that the provider must be given.
    #[inline]
    fn gather(&mut self) -> Result<(), Error> {
        self.check_wanted()?;
        // A relay's second need is the body, which it runs itself.
        let needs = if self.component.descriptor.is_relay() {
            &self.component.descriptor.needs()[..1]
        } else {
            self.component.descriptor.needs()
        };
        let Progress {
            purpose, inputs, ..
        } = &mut *self.progress;
        inputs
            .gather(self.asker, needs, &self.component.links, purpose.as_ref())
            .map_err(|error| error.through(&self.component.descriptor))
    }

    #[inline]
    fn check_wanted(&self) -> Result<(), Error> {
        if self.asker.for_start && self.asker.host.status.is_stopping() {
            Err(Error::abandoned())
        } else {
            Ok(())
        }
    }

    #[inline]
    fn enter(&self) -> Entered {
        Frame::new(self.asker.host, Actor::Provider(self.progress.attempt))
            .under(self.asker.generation.ordinal)
            .enter(&self.progress.lineage)
    }

    #[inline]
    fn store(&self) -> &'a Store {
        self.asker.place.store(self.asker.generation)
    }

    #[inline]
    fn slot(&self) -> SlotId {
        if self.asker.place.is_request() {
            self.component.id.into()
        } else {
            self.component.slot()
        }
    }

    /// Whether it makes the singleton that lookups get, as opposed to one of a staged or retiring generation.
    fn is_current_singleton(&self) -> bool {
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
