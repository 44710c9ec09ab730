//! The one way to make an instance, whatever its scope.
//!
//! [`begin`] admits an activation, gathers its inputs, calls its provider and publishes the result, all
//! on the caller's stack. If any step has to wait, the same [`Activation`] moves into a job, and goes on
//! from that step.

mod admission;
mod cache;
mod delivery;
mod inputs;
mod lookup;
mod provider;
mod relay;
mod waiting;

use std::{borrow::Cow, sync::Arc};

use init_core::{ComponentId, Descriptor};
use inputs::Inputs;
pub(crate) use lookup::{Fetch, Route};
use provider::Running;
pub(crate) use waiting::Wait;

use super::{
    generation::{Generation, Node, Purpose, Question},
    host::{Actor, Frame, Host, Lineage},
    scope_manager::Place,
    store::{ActivationId, Store},
};
use crate::{error::Error, instance::Value};

/// Activations nest on one stack at most this deep. A deeper one begins on a fresh task.
const MOST_NESTED: u32 = 16;

/// Where, and under which generation, something is asked for.
#[derive(Clone, Copy)]
pub(crate) struct Asker<'a> {
    pub(crate) place: &'a Place<'a>,
    pub(crate) generation: &'a Arc<Generation>,
    /// Only `start()` wants it, so its failure fails the start, and a shutdown gives it up.
    pub(crate) for_start: bool,
}

pub(crate) enum Begun {
    Ready(Value),
    Waiting(Wait),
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

/// One attempt to make one instance. Whatever it still holds when it is dropped is cleaned up.
struct Activation<'a> {
    /// Where the instance belongs.
    place: Place<'a>,
    generation: Cow<'a, Arc<Generation>>,
    id: ComponentId,
    attempt: ActivationId,
    role: Role,
    for_start: bool,
    purpose: Option<Arc<Purpose>>,
    lineage: Lineage,
    inputs: Inputs,
    holds: admission::Holds,
}

/// Why an activation has no instance yet, and so where its job takes over.
enum Stage {
    /// It was not begun on the caller's stack.
    Deferred,
    AwaitingInputs,
    AwaitingProvider(Running),
    /// What it owns has yet to be disposed.
    Failed(Error),
}

impl From<Error> for Stage {
    fn from(error: Error) -> Self {
        Self::Failed(error)
    }
}

impl Asker<'_> {
    /// Gets an instance for a lookup or the start, or sets about it.
    pub(crate) fn look_up(self, id: ComponentId) -> Result<Begun, Error> {
        begin(self, id, None, None)
    }
}

/// Gets an instance of `id`, or sets about it. `owner` is the inputs of the activation that injects it.
fn begin(
    asker: Asker<'_>,
    id: ComponentId,
    purpose: Option<Arc<Purpose>>,
    owner: Option<&mut Inputs>,
) -> Result<Begun, Error> {
    let descriptor = asker.generation.descriptor(id);
    let scope = descriptor.scope();
    if scope.is_singleton()
        && let Some(made) = asker.generation.node(id).singleton()
    {
        return Ok(Begun::Ready(asker.accept(id, made)));
    }
    let place = asker.place.for_scope(scope).ok_or_else(|| admission::no_scope(descriptor))?;
    let mut activation = Activation::new(asker, place, id, purpose, owner.is_some());
    if let Some(begun) = activation.admit(asker)? {
        return Ok(begun);
    }
    // What the registry owns runs on its runtime, where an owner in the same place is already.
    let must_enter = activation.place.is_registry() && (owner.is_none() || !asker.place.is_registry());
    // The start gives each component a task, and so uses all the runtime's threads.
    let is_deferred = (asker.for_start && owner.is_none()) || Frame::depth() >= MOST_NESTED;
    let run = || {
        let made = if is_deferred { Err(Stage::Deferred) } else { activation.make() };
        activation.hand_over(made, asker, owner)
    };
    if must_enter { asker.place.host().runtime.enter(run) } else { run() }
}

impl Activation<'_> {
    /// Goes as far as it can without waiting.
    fn make(&mut self) -> Result<Value, Stage> {
        let _entered = self.frame().enter();
        self.gather()?;
        if !self.inputs.are_ready() || self.descriptor().is_relay() {
            return Err(Stage::AwaitingInputs);
        }
        self.provide(false)
    }

    /// Goes on from `stage` to the end, in a job.
    async fn resume(&mut self, mut stage: Stage) -> Result<Value, Error> {
        // A chain of `service` instances deep enough to be deferred must also be dropped link by link.
        let needs_record = matches!(stage, Stage::Deferred);
        loop {
            stage = match stage {
                Stage::Deferred => self.gather().map(|()| Stage::AwaitingInputs)?,
                Stage::AwaitingInputs => {
                    self.await_inputs().await?;
                    if self.descriptor().is_relay() {
                        return Box::pin(self.relay()).await;
                    }
                    match self.provide(needs_record) {
                        Ok(value) => return Ok(value),
                        Err(stage) => stage,
                    }
                }
                Stage::AwaitingProvider(running) => return self.await_provider(running, needs_record).await,
                Stage::Failed(error) => return Err(error),
            }
        }
    }

    /// Sets about everything that the provider must be given.
    fn gather(&mut self) -> Result<(), Error> {
        self.check_wanted()?;
        let Self { place, generation, id, for_start, purpose, inputs, .. } = self;
        let (descriptor, mut question) = (generation.descriptor(*id), question(generation, *id, purpose));
        if descriptor.is_relay() {
            // Its second need is the body, which it runs itself.
            question.needs = &question.needs[..1];
        }
        let asker = Asker { place, generation, for_start: *for_start };
        inputs.gather(asker, question).map_err(|error| error.through(descriptor))
    }

    fn check_wanted(&self) -> Result<(), Error> {
        if self.for_start && self.host().status.is_stopping() { Err(Error::abandoned()) } else { Ok(()) }
    }

    fn frame(&self) -> Frame {
        Frame::new(self.host(), Actor::Provider(self.attempt), self.lineage.clone())
    }

    fn host(&self) -> &Arc<Host> {
        self.place.host()
    }

    fn store(&self) -> &Store {
        self.place.store(&self.generation)
    }

    fn node(&self) -> &Node {
        self.generation.node(self.id)
    }

    fn descriptor(&self) -> &Descriptor {
        self.generation.descriptor(self.id)
    }
}

/// What the component `id` needs.
fn question<'a>(generation: &'a Generation, id: ComponentId, purpose: &'a Option<Arc<Purpose>>) -> Question<'a> {
    let (needs, links) = (generation.descriptor(id).needs(), generation.plan.links(id));
    Question { asker: Some(id), needs, links, purpose: purpose.as_ref() }
}
