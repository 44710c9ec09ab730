//! What a `service` or a request-scoped component usually costs: an activation with few inputs, all of
//! them at hand, and no clock, log, lineage or purpose. At anything else it joins the general way.
//!
//! Until then there is no [`Activation`], and what is not a value comes back through a parameter, so
//! that the usual case stays in registers.

use std::{hint::cold_path, mem::forget};

use init_core::{ComponentId, Scope};

use super::{
    CLOSING, Ending, INLINE_DEPTH, Resolved, Wiring,
    activate::{Activation, Halt},
    begin::{Begun, Cx},
    frame::{self, ActivationId, Actor},
    gather::Gather,
    provide::call,
    recipe::{Bit, Form, Input, Kind, MOST_INPUTS, Recipe},
    record::{self, Record, push_in_place},
    trace::Trace,
};
use crate::{error::Error, instance::Disposer, unwind::discard, value::Value};

/// Set if no value is returned.
pub(super) type Otherwise = Option<Result<Begun, Error>>;

/// Where an instance is asked for.
#[derive(Clone, Copy)]
pub(super) struct Level {
    pub(super) depth: u32,
    /// Whether by a lookup, and not for injection.
    pub(super) lookup: bool,
}

/// How far an ordinary activation has got. It ends up empty, and is then forgotten, to save looking.
#[derive(Default)]
struct Progress {
    /// The values of a first part of the inputs, until the provider takes them.
    inputs: [Option<Value>; MOST_INPUTS],
    /// The input after those, if it was not at hand.
    next: Otherwise,
    ended: Ending,
}

impl Drop for Progress {
    /// Runs only while a `tracing` subscriber's panic unwinds, when a second would abort the process.
    fn drop(&mut self) {
        for value in &mut self.inputs {
            discard(value.take());
        }
    }
}

/// Gives `begun` in the form that this module's functions return.
#[inline]
fn split(begun: Result<Begun, Error>, otherwise: &mut Otherwise) -> Option<Value> {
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

impl Cx<'_> {
    /// Whether the component can be built as an ordinary one here.
    #[inline(always)]
    pub(super) fn takes_as_ordinary(&self, recipe: &Recipe, depth: u32) -> bool {
        recipe.form == Form::Ordinary
            && self.lineage.is_empty()
            && !self.for_start
            && depth < INLINE_DEPTH
            && !Trace::is_logged(Scope::Service)
    }

    /// Builds a `service`. `wiring` is this one's own, which as a parameter stays in a register.
    #[inline(never)]
    pub(super) fn ordinary_service(
        &self,
        wiring: &Wiring,
        recipe: &Recipe,
        Level { depth, lookup }: Level,
        owned: &mut Vec<Record>,
        otherwise: &mut Otherwise,
    ) -> Option<Value> {
        let (mut progress, mark, attempt) = (Progress::default(), owned.len(), ActivationId::next());
        let activation = || Activation { cx: self, id: recipe.id, depth, recipe, attempt, purpose: None, root: lookup };
        let built = match progress.run(self, wiring, recipe, (attempt, depth), owned) {
            Some(value) if progress.ended.disposer.is_none() && owned.len() == mark => {
                forget(progress);
                return Some(value);
            }
            value => activation().resume(value, &mut progress, mark, owned),
        };
        forget(progress);
        let it = activation();
        split(
            if lookup { it.hand_out(built, std::mem::take(owned)) } else { it.hand_over(built, owned, mark) },
            otherwise,
        )
    }

    /// Gets the instance of a request-scoped component that has not closed.
    #[inline(always)]
    pub(super) fn ordinary_request(
        &self,
        wiring: &Wiring,
        recipe: &Recipe,
        Level { depth, lookup }: Level,
        otherwise: &mut Otherwise,
    ) -> Option<Value> {
        let (scope, permit) = match self.claim_in_scope(recipe, lookup) {
            Ok(claimed) => claimed,
            Err(begun) => return split(begun, otherwise),
        };
        let (mut progress, mut owned, attempt) = (Progress::default(), Vec::new(), permit.attempt);
        match progress.run(self, wiring, recipe, (attempt, depth), &mut owned) {
            Some(value) if owned.is_empty() && scope.fill(recipe.id, permit, &value, &mut progress.ended.disposer) => {
                forget(progress);
                record::drop_empty(owned);
                Some(value)
            }
            value => {
                cold_path();
                let it = Activation { cx: self, id: recipe.id, depth, recipe, attempt, purpose: None, root: false };
                let built = it.resume(value, &mut progress, 0, &mut owned);
                forget(progress);
                split(it.share(built, owned, self, lookup), otherwise)
            }
        }
    }

    /// The same, compiled once for all but the most frequent caller.
    #[inline(never)]
    pub(super) fn call_ordinary_request(
        &self,
        wiring: &Wiring,
        recipe: &Recipe,
        level: Level,
        otherwise: &mut Otherwise,
    ) -> Option<Value> {
        self.ordinary_request(wiring, recipe, level, otherwise)
    }

    #[cold]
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

impl Progress {
    /// Gives the value if the provider has taken all its inputs and ended with no more than a disposer.
    #[inline(always)]
    fn run(
        &mut self,
        cx: &Cx<'_>,
        wiring: &Wiring,
        recipe: &Recipe,
        (attempt, depth): (ActivationId, u32),
        owned: &mut Vec<Record>,
    ) -> Option<Value> {
        let (inputs, level) = (wiring.recipes.inputs(recipe), Level { depth: depth + 1, lookup: false });
        let places = &mut self.inputs[..inputs.len()];
        for at in 0..inputs.len() {
            let (Input { id, kind }, next) = (inputs[at], &mut self.next);
            let value = if kind == Kind::Singleton
                && let Some(value) = wiring.node(id).value()
            {
                value
            } else if kind != Kind::Ordinary || level.depth >= INLINE_DEPTH || cx.core.epoch() == CLOSING {
                cx.other_input(id, level.depth, owned, next)?
            } else {
                let recipe = wiring.recipes.of(id);
                if recipe.scope == Scope::Service {
                    cx.ordinary_service(wiring, recipe, level, owned, next)?
                } else {
                    cx.call_ordinary_request(wiring, recipe, level, next)?
                }
            };
            // The place is empty, which the compiler cannot know.
            forget(places[at].replace(value));
        }
        let mut resolved = Resolved::for_ordinary(cx, recipe, places);
        let frame = frame::enter(cx.core, Actor::Provider(attempt), level.depth);
        let value = call(wiring, recipe, &mut resolved, &mut self.ended);
        drop(frame);
        if value.is_some() && resolved.is_spent() {
            return value;
        }
        self.set_aside(value);
        None
    }

    #[cold]
    fn set_aside(&mut self, value: Option<Value>) {
        self.ended.other = Some(std::mem::take(&mut self.ended).with(value));
    }
}

impl Activation<'_> {
    /// Goes on the general way from what [`Progress::run`] gave. `mark` is the length that `owned` had before.
    #[inline(always)]
    fn resume(
        &self,
        value: Option<Value>,
        progress: &mut Progress,
        mark: usize,
        owned: &mut Vec<Record>,
    ) -> Result<Value, Halt> {
        let Some(value) = value else { return self.resume_halted(progress, mark, owned) };
        let disposer = progress.ended.disposer.take();
        if disposer.is_some() || owned.len() > mark {
            self.keep(&value, disposer, owned);
        }
        Ok(value)
    }

    #[inline(never)]
    fn keep(&self, value: &Value, disposer: Option<Disposer>, owned: &mut Vec<Record>) {
        if disposer.is_some() {
            self.cx.core.note_hooks();
        }
        let value = value.clone();
        push_in_place(owned, || Record::simple(self.id, (self.root, Bit::NONE), value, disposer));
    }

    #[cold]
    fn resume_halted(&self, progress: &mut Progress, mark: usize, owned: &mut Vec<Record>) -> Result<Value, Halt> {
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
