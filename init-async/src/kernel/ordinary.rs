//! What a `service` or a request-scoped component usually costs: an activation with few inputs, all of
//! them at hand, and no clock, log, lineage or purpose. At anything else it joins the general way.

use init_core::Scope;

use super::{
    INLINE_DEPTH, Resolved, Wiring,
    activate::{Activation, Halt},
    begin::Begun,
    gather::Gather,
    recipe::{Form, MOST_INPUTS},
    record::Record,
    trace::Trace,
};
use crate::{error::Error, unwind::discard, value::Value};

/// The values of a first part of the inputs.
#[derive(Default)]
struct Inputs([Option<Value>; MOST_INPUTS]);

impl Drop for Inputs {
    fn drop(&mut self) {
        for value in &mut self.0 {
            discard(value.take());
        }
    }
}

impl Activation<'_> {
    #[inline(always)]
    pub(super) fn is_ordinary(&self) -> bool {
        self.recipe.form == Form::Ordinary
            && self.depth < INLINE_DEPTH
            && self.purpose.is_none()
            && self.cx.lineage.is_empty()
            && !self.cx.for_start
            && !Trace::is_logged(Scope::Service)
    }

    /// `wiring` is its own, which as a parameter stays in a register.
    #[inline(never)]
    pub(super) fn build_ordinary(&self, wiring: &Wiring, owned: &mut Vec<Record>) -> Result<Value, Halt> {
        let (mark, mut inputs, mut count) = (owned.len(), Inputs::default(), 0);
        for &id in wiring.recipes.inputs(self.recipe) {
            let (recipe, node, depth) = (wiring.recipes.of(id), wiring.node(id), self.depth + 1);
            let value = if recipe.scope.is_singleton()
                && let Some(value) = node.value()
            {
                value
            } else if recipe.scope == Scope::Service
                && recipe.form == Form::Ordinary
                && depth < INLINE_DEPTH
                && !node.is_closed()
            {
                let (input, its_mark) = (Activation::new(self.cx, id, recipe, depth), owned.len());
                match input.build_ordinary(wiring, owned) {
                    Ok(value) => value,
                    Err(halt) => {
                        return self.leave(&mut inputs, input.detach_owned(*halt, owned, its_mark), mark, owned);
                    }
                }
            } else {
                match self.cx.begin_injected(id, depth, None, owned) {
                    Ok(Begun::Ready(value)) => value,
                    other => return self.leave(&mut inputs, other, mark, owned),
                }
            };
            // The place is empty, which the compiler cannot know.
            std::mem::forget(inputs.0[count].replace(value));
            count += 1;
        }
        let mut resolved = Resolved::for_component(self, &mut inputs.0[..count]);
        let (frame, mut other) = (self.enter(), None);
        let bare = self.call(wiring, &mut resolved, &mut other);
        drop(frame);
        let is_spent = resolved.is_spent();
        match bare {
            Some(value) if owned.len() == mark && is_spent => {
                // Both are empty too.
                std::mem::forget(other);
                std::mem::forget(inputs);
                Ok(value)
            }
            bare => {
                let built = self.proceed(bare, other, None, owned.len() > mark, owned);
                if is_spent {
                    std::mem::forget(inputs);
                }
                built
            }
        }
    }

    /// Goes on the general way, from the first input that is not at hand.
    #[cold]
    fn leave(
        &self,
        inputs: &mut Inputs,
        next: Result<Begun, Error>,
        mark: usize,
        owned: &mut Vec<Record>,
    ) -> Result<Value, Halt> {
        let mut gather = Gather::default();
        for value in &mut inputs.0 {
            if let Some(value) = value.take() {
                gather.push(Begun::Ready(value));
            }
        }
        gather.push(next.map_err(|error| error.through(self.descriptor()))?);
        self.gather_inputs(&mut gather, owned)?;
        self.build_from(gather, mark, owned)
    }
}
