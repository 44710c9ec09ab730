//! Closing a request scope: layer by layer, as the registry stops, and without a task unless
//! something has to wait.

use std::{
    hint::cold_path,
    sync::{Arc, atomic::Ordering::Acquire},
};

use super::{
    RequestCore, State,
    background::Background,
    closed,
    life::Phase,
    slots::{Entry, keep_room},
};
use crate::{
    error::{Error, ErrorKind},
    instance::Outcome,
    kernel::{
        Core, Slot, Wiring,
        dispose::{Disposal, Unfinished},
        layered,
        recipe::Bit,
        record::{self, Record},
    },
    rt::{Boxed, MutexGuard},
};

/// What the closing has to wait for.
#[derive(Clone, Copy)]
pub(super) enum Pause {
    Guards,
    Activations,
    Disposers,
}

/// The one run of a scope's disposal.
pub(super) struct Closing {
    pub(super) outcome: Outcome,
    pub(super) errors: Vec<Error>,
    /// What is in the layers being disposed, last layer first.
    pub(super) slots: Vec<Entry>,
    pub(super) records: Vec<Record>,
    pub(super) waiting: Vec<Unfinished>,
    /// How many slots and records the scope had, in order, when the closing last looked.
    left: usize,
    /// Nobody awaits the result, so a shutdown under way should report the errors.
    unattended: bool,
}

impl RequestCore {
    /// Closes the scope unless that has begun. `None` if it closed well at once, and otherwise the wait for
    /// the result of the one closing.
    pub(crate) fn close(self: &Arc<Self>, outcome: Outcome) -> Option<Boxed<Result<(), Error>>> {
        (!self.begin_close(outcome, false)).then(|| self.await_result(outcome))
    }

    #[cold]
    fn await_result(self: &Arc<Self>, asked: Outcome) -> Boxed<Result<(), Error>> {
        let scope = self.clone();
        Box::pin(async move { scope.until(|state| scope.is_closed().then(|| state.result(asked))).await })
    }

    /// Closes it with nobody waiting: its last handle is gone.
    pub(super) fn abandon(self: &Arc<Self>) {
        self.close_unattended();
        let unwanted = self.unwanted_errors(&mut self.state.lock());
        drop(unwanted);
    }

    /// The errors of a closed scope, once no handle is left to ask for them. The scope stays listed,
    /// and a user's error must not live on with it.
    #[inline]
    fn unwanted_errors(&self, state: &mut State) -> Vec<Error> {
        if self.is_closed() && self.handles.load(Acquire) == 0 { std::mem::take(&mut state.errors) } else { Vec::new() }
    }

    /// Closes it in spite of guards. The work that it was opened for did not finish.
    pub(in crate::kernel) fn force_close(self: &Arc<Self>) {
        let mut state = self.state.lock();
        self.stop_claims(&mut state);
        if state.guards > 0 && state.outcome.is_some() && self.is_open() {
            state.outcome = Some(Outcome::Dropped);
        }
        self.reach(Phase::Sealed, &mut state);
        self.unlock(state);
        self.close_unattended();
    }

    pub(in crate::kernel) async fn closed(&self) {
        self.until(|_| self.is_closed().then_some(())).await;
    }

    /// Apart, so that [`begin_close`](Self::begin_close) is compiled once for both callers.
    #[inline(never)]
    fn close_unattended(self: &Arc<Self>) {
        self.begin_close(Outcome::Dropped, true);
    }

    /// Whether this call began the closing, and that ended with no waiting and no error.
    #[inline(always)]
    fn begin_close(self: &Arc<Self>, outcome: Outcome, unattended: bool) -> bool {
        let (errors, slots, records, waiting) = Default::default();
        let mut closing = Closing { outcome, errors, slots, records, waiting, left: 0, unattended };
        let mut state = self.state.lock();
        self.stop_claims(&mut state);
        if state.outcome.is_some() {
            cold_path();
            return false;
        }
        state.outcome = Some(outcome);
        // A drop may come at any point of the user's code, which is no place to run disposers.
        let pause = if unattended && state.records.iter().any(|it| it.bit == Bit::NONE || it.has_steps()) {
            drop(state);
            Pause::Guards
        } else {
            match closing.advance(self, state) {
                Ok(is_well) => {
                    if closing.is_hollow() {
                        std::mem::forget(closing);
                    }
                    return is_well;
                }
                Err(pause) => pause,
            }
        };
        Background { scope: self.clone(), closing, pause }.spawn();
        false
    }
}

pub(super) fn lost() -> Error {
    Error::new(ErrorKind::Runtime, "the request scope was not disposed: its Tokio runtime is gone")
}

pub(super) fn ended_otherwise(outcome: Outcome) -> Error {
    let why = if outcome == Outcome::Failed { "as failed" } else { "as dropped, by a shutdown or another handle" };
    Error::new(ErrorKind::ScopeClosed, format!("the request scope did not succeed: it had been closed {why}"))
}

impl State {
    fn result(&self, asked: Outcome) -> Result<(), Error> {
        match self.outcome {
            Some(outcome) if asked == Outcome::Succeeded && outcome != asked => {
                Err(ended_otherwise(outcome).followed_by(self.errors.clone()))
            }
            _ => Error::gather(self.errors.clone()),
        }
    }
}

impl Closing {
    /// Disposes all that it can without waiting. When nothing is left, it ends the closing, and says whether
    /// that was without errors.
    #[inline(always)]
    pub(super) fn advance<'a>(
        &mut self,
        scope: &'a RequestCore,
        mut state: MutexGuard<'a, State>,
    ) -> Result<bool, Pause> {
        if scope.is_open() {
            if state.guards > 0 {
                cold_path();
                return Err(Pause::Guards);
            }
            scope.reach(Phase::Sealed, &mut state);
        }
        loop {
            if state.finishing > 0 || (state.busy > 0 && !state.aborted) {
                cold_path();
                return Err(Pause::Activations);
            }
            if state.records.is_empty() && state.slots.list.is_empty() {
                return Ok(self.end(scope, state));
            }
            match scope.core.unchanged_wiring() {
                Some(wiring) => self.dispose_due(&scope.core, wiring, state),
                None => self.follow_change(&scope.core, state),
            }
            if !self.waiting.is_empty() {
                cold_path();
                return Err(Pause::Disposers);
            }
            state = scope.state.lock();
        }
    }

    #[cold]
    fn follow_change(&mut self, core: &Arc<Core>, mut state: MutexGuard<'_, State>) {
        let wiring = core.wiring();
        if state.reached.follow(core, &wiring) {
            self.left = 0;
        }
        self.dispose_due(core, &wiring, state);
    }

    /// Disposes up to the first layer with something to run. Later layers stay available to it.
    #[inline(never)]
    fn dispose_due(&mut self, core: &Arc<Core>, wiring: &Wiring, mut guard: MutexGuard<'_, State>) {
        let state = &mut *guard;
        let asked = state.outcome.unwrap_or(self.outcome);
        self.outcome = if state.errors.is_empty() && self.errors.is_empty() { asked } else { asked.after_failure() };
        if state.records.len() + state.slots.list.len() > self.left {
            state.slots.sort(wiring);
            record::sort(&mut state.records, wiring);
        }
        let last = state.records.iter().rfind(|record| record.has_steps()).map(|record| wiring.layer(record.id));
        let open = state.reached.advance(last.map_or(usize::MAX, |layer| layer + 1));
        layered::take_tail(&mut state.records, |record| wiring.layer(record.id) < open, &mut self.records);
        state.slots.take_before(open, wiring, &mut self.slots);
        self.left = state.records.len() + state.slots.list.len();
        drop(guard);

        let disposal = Disposal { core, wiring, outcome: self.outcome, isolated: false, waiter: None };
        while let Some(record) = self.records.last() {
            if !self.slots.is_empty() {
                self.release_slots(&disposal, wiring.layer(record.id));
            }
            if let Some(unfinished) = disposal.begin_last(&mut self.records, &mut self.errors) {
                self.waiting.push(unfinished);
            }
        }
        if !self.slots.is_empty() {
            self.release_slots(&disposal, usize::MAX);
        }
    }

    /// Drops the values of the slots up to the `last` layer.
    #[inline(never)]
    fn release_slots(&mut self, disposal: &Disposal<'_>, last: usize) {
        while let Some(Entry { id, slot, .. }) = self.slots.pop_if(|it| disposal.wiring.layer(it.id) <= last) {
            match slot {
                Slot::Active(value) => disposal.discard(id, value, &mut self.errors),
                // Its provider blocks its thread, and was given up.
                Slot::Building(_, waiters) => waiters.wake(Some(&closed())),
                Slot::Idle | Slot::Gone => {}
            }
        }
    }

    #[inline(always)]
    pub(super) fn end(&mut self, scope: &RequestCore, mut state: MutexGuard<'_, State>) -> bool {
        let is_well = self.errors.is_empty() && state.errors.is_empty();
        state.slots.reset(&mut self.slots);
        keep_room(&mut state.records, &mut self.records);
        if state.reached.end() && is_well {
            scope.reach(Phase::Closed, &mut state);
            scope.unlock(state);
        } else {
            self.end_with_more(scope, state);
        }
        if let Some(shard) = scope.surplus_in {
            scope.core.surplus_scope_closed(shard);
        }
        is_well
    }

    /// Ends one that has errors, or has followed changes.
    #[cold]
    fn end_with_more(&mut self, scope: &RequestCore, mut state: MutexGuard<'_, State>) {
        // Under the scope's lock, so that a shutdown which waits for it cannot finish without these.
        if self.unattended {
            for error in &self.errors {
                scope.core.lifecycle.note(error);
            }
        }
        state.errors.append(&mut self.errors);
        scope.reach(if state.errors.is_empty() { Phase::Closed } else { Phase::Failed }, &mut state);
        let _dropped_unlocked = (state.reached.take_changes(), scope.unwanted_errors(&mut state));
        scope.unlock(state);
    }

    /// Whether there is nothing to drop, as is usual once its lists have gone back to the scope.
    #[inline(always)]
    fn is_hollow(&self) -> bool {
        self.errors.capacity() | self.slots.capacity() | self.records.capacity() | self.waiting.capacity() == 0
    }
}
