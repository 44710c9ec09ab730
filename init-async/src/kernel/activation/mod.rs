//! The one way to make an instance, whatever its scope.
//!
//! An *activation* is one attempt to make one instance. [`activate`] begins it, and returns either the instance or a
//! [`Wait`] for it. A lookup ([`lookup`]) calls that for what was asked, and an activation calls it for each of its
//! dependencies. Both collect the results in [`Inputs`].
//!
//! # The stages
//!
//! ```text
//! admit ──▶ gather inputs ──▶ call the provider ──▶ publish
//!   │            │                  │  ▲
//!   ▼            ▼                  ▼  │ retry
//! Deferred   AwaitingInputs   AwaitingProvider, Pausing      any failure ──▶ Failed ──▶ Undoing
//! ```
//!
//! The upper row runs on the caller's stack ([`steps`]), and most activations never leave it. Where a step cannot
//! finish, the activation's [`Attempt`] moves to the heap with the [`Stage`] of the lower row that it has reached
//! ([`suspended`]). It goes on from there through the same steps, as a
//! [`Continuation`](super::scope_manager::Continuation).
//!
//! # Who moves it, and why that is safe
//!
//! - Exactly one party has the [`Attempt`] at a time: the stack frame, and then the continuation. Whichever has it
//!   last *ends* it, also when it is dropped halfway, so nothing that the attempt has [taken](admission) stays taken.
//! - A shared instance is made by the activation that has claimed its slot. All others wait for the slot's signal, and
//!   then ask again. So there is one instance, however many race.
//! - A caller only waits. If it drops its [`Wait`], or stops polling it, the continuation moves to a task.
//! - An activation is counted before it checks that its node is open. A shutdown or a change closes the node before it
//!   reads the count. So either the activation sees that the node is closed, or it is waited for.
//! - An activation that a change has overtaken ends with [`Failure::Overtaken`], and the lookup is made again under the
//!   new generation. Users see nothing of that.

mod admission;
mod cache;
mod failure;
mod inputs;
mod keyed;
mod lookup;
mod opening;
mod provider;
mod relay;
mod retry;
mod route;
mod stage_limit;
mod steps;
mod suspended;
mod waiting;

use std::sync::Arc;

use admission::Admission;
use failure::Failure;
use init_core::{ComponentId, Scope};
use inputs::Inputs;
pub(crate) use lookup::{Fetch, ask};
pub(crate) use opening::begin_on_open;
pub(crate) use route::Route;
use waiting::{Wait, Waits};

use super::{
    generation::{Generation, Planned, Purpose},
    host::{Host, Lineage, trace},
    scope_manager::{Place, Site},
    store::{ActivationId, Record},
};
use crate::{instance::Value, rt::Boxed};

/// Where, and under which generation, something is asked for.
#[derive(Clone, Copy)]
pub(crate) struct Asker<'a> {
    place: Place<'a>,
    generation: &'a Arc<Generation>,
    host: &'a Arc<Host>,
    /// Only `start()` wants the instance, so a failure fails the start, and a shutdown gives the activation up.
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

    pub(crate) fn for_start(place: Place<'a>, generation: &'a Arc<Generation>) -> Self {
        Self {
            for_start: true,
            ..Self::new(place, generation)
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

    /// The same place and generation, for work that outlives this stack frame.
    fn site(&self) -> Site {
        Site::new(self.place, self.generation)
    }
}

/// Who wants an instance.
struct Demand<'a> {
    dependent: Dependent,
    /// Set only where a factory must know what it is being run for.
    purpose: Option<Arc<Purpose>>,
    /// What the dependent is waiting for already.
    siblings: Option<&'a Waits>,
    /// The dependent's list of the records that it owns. Those of a `service` that is made for it are added.
    owned: &'a mut Vec<Record>,
}

#[derive(Clone, Copy, PartialEq)]
enum Dependent {
    /// A lookup owns nothing, and its caller may never poll it again.
    Lookup,
    /// Another activation. All that it owns will belong to this shared component, if there is one.
    Activation(Option<ComponentId>),
}

/// What [`activate`] gives.
enum Activated {
    Instance(Value),
    Wait(Wait),
}

/// Gets an instance of `component`, as far as that can be done without waiting.
///
/// This only decides in which place the instance belongs. [`steps::activate_here`] does the rest.
#[inline]
fn activate(
    asker: &Asker<'_>,
    component: &Planned,
    demand: Demand<'_>,
) -> Result<Activated, Failure> {
    match (component.descriptor.scope(), asker.place) {
        // A `service` goes with whoever asks for it.
        (Scope::Service | Scope::Request, Place::Request(_)) => {
            steps::activate_here(asker, component, demand)
        }
        _ => match component.singleton() {
            Some(made) => Ok(Activated::Instance(asker.accept(component, made))),
            None => activate_outside_requests(asker, component, demand),
        },
    }
}

/// For an instance that belongs to the registry or to a key.
fn activate_outside_requests(
    asker: &Asker<'_>,
    component: &Planned,
    demand: Demand<'_>,
) -> Result<Activated, Failure> {
    match (component.descriptor.scope(), asker.place) {
        // A keyed instance is given the store's copy of its key.
        (Scope::Request | Scope::Keyed, Place::Key(key))
            if component.descriptor.provides(key.ty) =>
        {
            Ok(Activated::Instance(key.value.clone()))
        }
        (Scope::Keyed, _) => keyed::activate_keyed(asker, component, demand),
        (Scope::Request, _) => Err(failure::no_scope(component)),
        (scope, place) => {
            // The registry's work must belong to its runtime. A dependent outside a request has entered that already.
            let is_from_outside = demand.dependent == Dependent::Lookup || place.is_request();
            let place = if scope.is_singleton() {
                Place::Registry(place.manager())
            } else {
                place
            };
            let activate = || steps::activate_here(&Asker { place, ..*asker }, component, demand);
            if is_from_outside {
                asker.host.runtime.enter(activate)
            } else {
                activate()
            }
        }
    }
}

/// An activation while a thread works on it. Its methods are in [`steps`].
struct Activation<'a> {
    /// How it asks for its inputs: in the place where the instance belongs.
    asker: &'a Asker<'a>,
    component: &'a Planned,
    attempt: &'a mut Attempt,
}

/// What an activation has got so far.
struct Attempt {
    id: ActivationId,
    role: Role,
    purpose: Option<Arc<Purpose>>,
    lineage: Lineage,
    inputs: Inputs,
    admission: Admission,
    retry: Option<Box<retry::Retry>>,
    /// Whether even an instance with no hooks gets a record. A chain of `service` instances that was too deep for
    /// one stack must also be dropped link by link.
    needs_record: bool,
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

/// Why an activation has no instance yet, and so where its continuation takes over.
enum Stage {
    /// It was not begun on the caller's stack.
    Deferred,
    AwaitingInputs,
    AwaitingProvider(provider::Running),
    /// It is a [`relay`], and waits for the runs of its body.
    Relaying(Box<relay::Relay>),
    /// Its provider has failed, and is called again if this times out.
    Pausing(Boxed<stage_limit::GaveUp>),
    /// What it owns has yet to be disposed.
    Failed(Failure),
    /// That is under way, and gives the failure when it is done.
    Undoing(Boxed<Failure>),
}

impl<F: Into<Failure>> From<F> for Stage {
    fn from(failure: F) -> Self {
        Self::Failed(failure.into())
    }
}
