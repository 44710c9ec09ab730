//! The start of an activation, on the caller's stack. One that has to wait becomes a [`Job`](super::job::Job).

use std::sync::Arc;

use init_core::{ComponentId, Descriptor};

use super::{
    INLINE_DEPTH,
    begin::Cx,
    definition::ProviderFuture,
    frame::ActivationId,
    gather::{Gather, Purpose},
    provide::Watch,
    recipe::{Form, Recipe},
    record::Record,
};
use crate::{error::Error, value::Value};

/// Where an activation stood when it left the caller's stack.
pub(super) enum Stage {
    /// The stack was too deep to begin on.
    Deferred,
    Gathering(Gather),
    Providing(ProviderFuture, Option<Watch>),
    /// What it owns has yet to be disposed.
    Failed(Error),
}

/// Why an activation has no value yet. Boxed, so that a result fits in two registers.
pub(super) type Halt = Box<Stage>;

impl From<Error> for Halt {
    #[cold]
    fn from(error: Error) -> Self {
        Box::new(Stage::Failed(error))
    }
}

impl Stage {
    #[cold]
    pub(super) fn halt(self) -> Halt {
        Box::new(self)
    }

    /// Where a job must take over, or the error if there is nothing left for one to do.
    pub(super) fn for_job(self, owned: &[Record]) -> Result<Self, Error> {
        match self {
            Self::Failed(error) if owned.is_empty() => Err(error),
            stage => Ok(stage),
        }
    }
}

/// One attempt to build one instance.
pub(super) struct Activation<'a> {
    pub(super) cx: &'a Cx<'a>,
    pub(super) id: ComponentId,
    /// How many activations are below it on this stack.
    pub(super) depth: u32,
    pub(super) recipe: &'a Recipe,
    pub(super) attempt: ActivationId,
    pub(super) purpose: Option<&'a Arc<Purpose>>,
    /// Whether it is a `service` that a lookup asked for.
    pub(super) root: bool,
}

impl<'a> Activation<'a> {
    /// A new attempt, for no particular purpose.
    #[inline(always)]
    pub(super) fn new(cx: &'a Cx<'a>, id: ComponentId, recipe: &'a Recipe, depth: u32) -> Self {
        Self { cx, id, depth, recipe, attempt: ActivationId::next(), purpose: None, root: false }
    }

    pub(super) fn descriptor(&self) -> &'a Descriptor {
        self.cx.wiring.descriptor(self.id)
    }

    /// Goes as far as it can without waiting. What it builds for itself is added to `owned`.
    pub(super) fn build(&self, owned: &mut Vec<Record>) -> Result<Value, Halt> {
        if self.depth >= INLINE_DEPTH || self.recipe.form == Form::Relay {
            return Err(Stage::Deferred.halt());
        }
        let (mark, mut gather) = (owned.len(), Gather::default());
        self.gather(&mut gather, owned)?;
        self.build_from(gather, mark, owned)
    }

    /// Goes on once every input has been set about. `mark` is the length that `owned` had before.
    #[inline(always)]
    pub(super) fn build_from(&self, mut gather: Gather, mark: usize, owned: &mut Vec<Record>) -> Result<Value, Halt> {
        if !gather.is_complete() {
            return Err(Stage::Gathering(gather).halt());
        }
        let built = self.provide(&mut gather, owned.len() > mark, owned);
        gather.finish();
        built
    }

    /// Sets about everything that the provider must be given.
    pub(super) fn gather(&self, gather: &mut Gather, owned: &mut Vec<Record>) -> Result<(), Error> {
        self.check_wanted()?;
        if matches!(self.recipe.form, Form::Ordinary | Form::Plain) && self.purpose.is_none() {
            self.gather_inputs(gather, owned)
        } else {
            self.gather_by_need(gather, owned)
        }
    }

    /// Sets about those that `gather` does not have yet.
    pub(super) fn gather_inputs(&self, gather: &mut Gather, owned: &mut Vec<Record>) -> Result<(), Error> {
        for input in &self.cx.wiring.recipes.inputs(self.recipe)[gather.len()..] {
            match self.cx.begin_injected(input.id, self.depth + 1, None, owned) {
                Ok(begun) => gather.push(begun),
                Err(error) => return Err(error.through(self.descriptor())),
            }
        }
        Ok(())
    }

    #[cold]
    fn gather_by_need(&self, gather: &mut Gather, owned: &mut Vec<Record>) -> Result<(), Error> {
        let descriptor = self.descriptor();
        let needs = if descriptor.is_relay() { &descriptor.needs()[..1] } else { descriptor.needs() };
        let asked = (needs, self.cx.wiring.plan.links(self.id));
        gather
            .begin((self.cx, self.depth + 1), asked, self.purpose, Some(owned))
            .map_err(|error| error.through(descriptor))
    }

    #[inline(always)]
    pub(super) fn check_wanted(&self) -> Result<(), Error> {
        if self.cx.for_start && self.cx.core.lifecycle.is_stopping() { Err(Error::abandoned()) } else { Ok(()) }
    }
}
