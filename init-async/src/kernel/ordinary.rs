//! What a `service` or a request-scoped component usually costs: an activation with few inputs, all of
//! them at hand, and no clock, log, lineage or purpose. At anything else it joins the general way.
//!
//! Until then there is no [`Activation`], and what is not a value comes back through a parameter, so
//! that the usual case stays in registers.

use std::mem::forget;

use init_core::{ComponentId, Scope};

use super::{
    CLOSING, Ending, INLINE_DEPTH, RequestCore, Resolved, Wiring,
    activate::{Activation, Halt},
    begin::{Begun, Cx},
    frame::{self, ActivationId, Actor},
    gather::Gather,
    provide::call,
    recipe::{Form, Input, Kind, MOST_INPUTS, Recipe},
    record::{self, Record},
    request::Permit,
    trace::Trace,
};
use crate::{error::Error, unwind::discard, value::Value};

/// Set if no value is returned.
pub(super) type Otherwise = Option<Result<Begun, Error>>;

/// Where a `service` is built.
#[derive(Clone, Copy)]
pub(super) struct Level {
    pub(super) depth: u32,
    /// Whether a lookup asked for it.
    pub(super) root: bool,
}

/// How far an ordinary activation has got.
#[derive(Default)]
struct Progress {
    /// The values of a first part of the inputs, until the provider takes them.
    inputs: [Option<Value>; MOST_INPUTS],
    /// The input after those, if it was not at hand.
    next: Otherwise,
    ended: Ending,
}

impl Drop for Progress {
    fn drop(&mut self) {
        for value in &mut self.inputs {
            discard(value.take());
        }
    }
}

/// Gives `begun` in the form that this module's functions return.
pub(super) fn split(begun: Result<Begun, Error>, otherwise: &mut Otherwise) -> Option<Value> {
    match begun {
        Ok(Begun::Ready(value)) => Some(value),
        other => {
            *otherwise = Some(other);
            None
        }
    }
}

/// The reverse of [`split`].
#[inline(always)]
pub(super) fn joined(build: impl FnOnce(&mut Otherwise) -> Option<Value>) -> Result<Begun, Error> {
    let mut otherwise = None;
    match build(&mut otherwise) {
        Some(value) => {
            forget(otherwise);
            Ok(Begun::Ready(value))
        }
        None => otherwise.expect("it is set if there is no value"),
    }
}

/// Whether an activation at this `depth` can be ordinary.
#[inline(always)]
pub(super) fn allowed(depth: u32) -> bool {
    depth < INLINE_DEPTH && !Trace::is_logged(Scope::Service)
}

impl Cx<'_> {
    /// Whether the component can be built as an ordinary one here.
    #[inline(always)]
    pub(super) fn takes_as_ordinary(&self, recipe: &Recipe, depth: u32) -> bool {
        recipe.form == Form::Ordinary && self.lineage.is_empty() && !self.for_start && allowed(depth)
    }

    /// Builds a `service`. `wiring` is this one's own, which as a parameter stays in a register.
    #[inline(never)]
    pub(super) fn ordinary_service(
        &self,
        wiring: &Wiring,
        recipe: &Recipe,
        Level { depth, root }: Level,
        owned: &mut Vec<Record>,
        otherwise: &mut Otherwise,
    ) -> Option<Value> {
        let (mut progress, mark, attempt) = (Progress::default(), owned.len(), ActivationId::next());
        if let Some(value) = progress.run(self, wiring, recipe, (attempt, depth), (owned, mark)) {
            if progress.ended.disposer.is_none() {
                forget(progress);
                return Some(value);
            }
            progress.set_aside(value);
        }
        let activation = Activation { cx: self, id: recipe.id, depth, recipe, attempt, purpose: None, root };
        split(activation.resume_service(&mut progress, mark, owned), otherwise)
    }

    /// Builds the instance of a slot that has been claimed.
    #[inline(always)]
    pub(super) fn ordinary_request(
        &self,
        wiring: &Wiring,
        recipe: &Recipe,
        (scope, permit): (&RequestCore, Permit),
        (depth, lazy): (u32, bool),
        otherwise: &mut Otherwise,
    ) -> Option<Value> {
        let (mut progress, mut owned) = (Progress::default(), Vec::new());
        if let Some(value) = progress.run(self, wiring, recipe, (permit.attempt, depth), (&mut owned, 0)) {
            if scope.fill(recipe, permit, &value, &mut progress.ended.disposer) {
                forget(progress);
                record::drop_empty(owned);
                return Some(value);
            }
            progress.set_aside(value);
        }
        let activation =
            Activation { cx: self, id: recipe.id, depth, recipe, attempt: permit.attempt, purpose: None, root: false };
        split(activation.resume_request(&mut progress, owned, lazy), otherwise)
    }
}

impl Progress {
    /// Gives the value if it is all there is: it owns nothing, and `self` is left empty.
    #[inline(always)]
    fn run(
        &mut self,
        cx: &Cx<'_>,
        wiring: &Wiring,
        recipe: &Recipe,
        (attempt, depth): (ActivationId, u32),
        (owned, mark): (&mut Vec<Record>, usize),
    ) -> Option<Value> {
        let inputs = wiring.recipes.inputs(recipe);
        let places = &mut self.inputs[..inputs.len()];
        for at in 0..inputs.len() {
            let Input { id, kind } = inputs[at];
            let value = if kind == Kind::Singleton
                && let Some(value) = wiring.node(id).value()
            {
                value
            } else if kind == Kind::OrdinaryService && depth + 1 < INLINE_DEPTH && cx.core.epoch() != CLOSING {
                let level = Level { depth: depth + 1, root: false };
                cx.ordinary_service(wiring, wiring.recipes.of(id), level, owned, &mut self.next)?
            } else {
                std::hint::cold_path();
                cx.other_input(id, depth + 1, owned, &mut self.next)?
            };
            // The place is empty, which the compiler cannot know.
            forget(places[at].replace(value));
        }
        let mut resolved = Resolved::for_ordinary(cx, recipe, places);
        let frame = frame::enter(cx.core, Actor::Provider(attempt), depth + 1);
        let value = call(wiring, recipe, &mut resolved, &mut self.ended);
        drop(frame);
        let Some(value) = value else {
            std::hint::cold_path();
            return None;
        };
        if resolved.is_spent() && owned.len() == mark {
            return Some(value);
        }
        self.set_aside(value);
        None
    }

    #[cold]
    fn set_aside(&mut self, value: Value) {
        self.ended.other = Some(std::mem::take(&mut self.ended).with(Some(value)));
    }
}

impl Cx<'_> {
    #[inline(never)]
    fn other_input(
        &self,
        id: ComponentId,
        depth: u32,
        owned: &mut Vec<Record>,
        otherwise: &mut Otherwise,
    ) -> Option<Value> {
        split(self.begin_injected(id, depth, None, owned), otherwise)
    }
}

impl Activation<'_> {
    #[cold]
    fn resume_service(&self, progress: &mut Progress, mark: usize, owned: &mut Vec<Record>) -> Result<Begun, Error> {
        let built = self.resume(progress, mark, owned);
        if self.root { self.hand_out(built, std::mem::take(owned)) } else { self.hand_over(built, owned, mark) }
    }

    #[cold]
    fn resume_request(&self, progress: &mut Progress, mut owned: Vec<Record>, lazy: bool) -> Result<Begun, Error> {
        self.share(self.resume(progress, 0, &mut owned), owned, self.cx, lazy)
    }

    /// Goes on the general way.
    fn resume(&self, progress: &mut Progress, mark: usize, owned: &mut Vec<Record>) -> Result<Value, Halt> {
        let mut gather = Gather::default();
        for value in &mut progress.inputs {
            if let Some(value) = value.take() {
                gather.push(Begun::Ready(value));
            }
        }
        let Some(next) = progress.next.take() else {
            return self.proceed(std::mem::take(&mut progress.ended).with(None), None, owned.len() > mark, owned);
        };
        gather.push(next.map_err(|error| error.through(self.descriptor()))?);
        self.gather_inputs(&mut gather, owned)?;
        self.build_from(gather, mark, owned)
    }
}
