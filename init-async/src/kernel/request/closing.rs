//! Closing a request scope: layer by layer, as the registry stops, and without a task unless
//! something has to wait.

use std::sync::{Arc, atomic::Ordering::Acquire};

use init_core::Names;

use super::{
    RequestCore, State, closed,
    life::Phase,
    slots::{Entry, keep_room},
};
use crate::{
    error::{Error, ErrorKind},
    instance::Outcome,
    kernel::{
        Fetch, Slot,
        clock::{self, SLACK},
        dispose::{Disposal, Unfinished},
        layered,
        record::{self, Record},
    },
    rt::{self, MutexGuard},
    unwind::discard,
    value::Value,
};

/// What the closing has to wait for.
enum Pause {
    Guards,
    Activations,
    Disposers(Vec<Unfinished>),
}

/// The one run of a scope's disposal.
struct Closing {
    outcome: Outcome,
    errors: Vec<Error>,
    /// What is in the layers being disposed, last layer first.
    slots: Vec<Entry>,
    records: Vec<Record>,
    /// How many slots and records the scope had, in order, when the closing last looked.
    left: usize,
    /// Nobody awaits the result, so a shutdown under way should report the errors.
    unattended: bool,
}

impl RequestCore {
    /// Closes the scope unless that has begun, and gives the result of the one closing.
    pub(crate) fn close(self: &Arc<Self>, outcome: Outcome) -> Result<Fetch<()>, Error> {
        if let Some(result) = self.begin_close(outcome, false) {
            return result.map(Fetch::Now);
        }
        let scope = self.clone();
        Ok(Fetch::Later(Box::pin(async move {
            scope.until(|state| scope.is_closed().then(|| state.result(outcome))).await
        })))
    }

    /// Closes it with nobody waiting: its last handle is gone.
    pub(super) fn abandon(self: &Arc<Self>) {
        self.begin_close(Outcome::Dropped, true);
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
        if state.guards > 0 && state.outcome.is_some() && self.is_open() {
            state.outcome = Some(Outcome::Dropped);
        }
        self.reach(Phase::Sealed, &mut state);
        self.unlock(state);
        self.begin_close(Outcome::Dropped, true);
    }

    pub(in crate::kernel) async fn closed(&self) {
        self.until(|_| self.is_closed().then_some(())).await;
    }

    /// The result, if this call began the closing and it needed no waiting.
    fn begin_close(self: &Arc<Self>, outcome: Outcome, unattended: bool) -> Option<Result<(), Error>> {
        let mut state = self.state.lock();
        if state.outcome.is_some() {
            return None;
        }
        state.outcome = Some(outcome);
        let mut closing =
            Closing { outcome, errors: Vec::new(), slots: Vec::new(), records: Vec::new(), left: 0, unattended };
        // A drop may come at any point of the user's code, which is no place to run disposers.
        let pause = if unattended && !state.records.is_empty() {
            drop(state);
            Pause::Guards
        } else {
            match closing.advance(self, state) {
                Ok(result) => return Some(result),
                Err(pause) => pause,
            }
        };
        self.core.spawner.spawn(Box::pin(Background { scope: self.clone(), closing, pause }.run()));
        None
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
    /// Disposes all that it can without waiting. When nothing is left, it ends the closing.
    fn advance<'a>(
        &mut self,
        scope: &'a Arc<RequestCore>,
        mut state: MutexGuard<'a, State>,
    ) -> Result<Result<(), Error>, Pause> {
        if scope.is_open() {
            if state.guards > 0 {
                return Err(Pause::Guards);
            }
            scope.reach(Phase::Sealed, &mut state);
        }
        loop {
            if state.finishing > 0 || (state.busy > 0 && !state.aborted) {
                return Err(Pause::Activations);
            }
            let held = state.records.len() + state.slots.list.len();
            if held == 0 {
                return Ok(self.end(scope, state));
            }
            let wiring = &*scope.core.wiring();
            let asked = state.outcome.unwrap_or(self.outcome);
            self.outcome =
                if state.errors.is_empty() && self.errors.is_empty() { asked } else { asked.after_failure() };
            if state.reached.follow(&scope.core, wiring) || held > self.left {
                state.slots.sort(wiring);
                record::sort(&mut state.records, wiring);
            }

            // Up to the first layer with something to run. Later layers stay available to it.
            let last = state.records.iter().rfind(|record| record.steps() > 0).map(|record| wiring.layer(record.id));
            let open = state.reached.advance(last.map_or(usize::MAX, |layer| layer + 1));
            layered::take_tail(&mut state.records, |record| wiring.layer(record.id) < open, &mut self.records);
            state.slots.take_before(open, wiring, &mut self.slots);
            self.left = held - self.records.len() - self.slots.len();
            drop(state);

            let disposal = Disposal { core: &scope.core, wiring, outcome: self.outcome, isolated: false, waiter: None };
            let mut waiting = Vec::new();
            while let Some(record) = self.records.pop() {
                let layer = wiring.layer(record.id);
                let spare = self.release_slots(&disposal, |it| wiring.layer(it.id) <= layer, Some(&record.value));
                if let Some(unfinished) = disposal.begin(record, spare, &mut self.errors) {
                    waiting.push(unfinished);
                }
            }
            self.release_slots(&disposal, |_| true, None);
            if !waiting.is_empty() {
                return Err(Pause::Disposers(waiting));
            }
            state = scope.state.lock();
        }
    }

    /// Drops the values of the slots that are due, but returns the one that is `wanted`.
    #[inline(always)]
    fn release_slots(
        &mut self,
        disposal: &Disposal<'_>,
        is_due: impl Fn(&Entry) -> bool,
        wanted: Option<&Value>,
    ) -> Option<Value> {
        let mut found = None;
        while let Some(Entry { id, slot, .. }) = self.slots.pop_if(|it| is_due(it)) {
            match slot {
                Slot::Active(value) if wanted.is_some_and(|wanted| wanted.is(&value)) => found = Some(value),
                Slot::Active(value) => disposal.discard(id, value, &mut self.errors),
                // Its provider blocks its thread, and was given up.
                Slot::Building(_, waiters) => waiters.wake(Some(&closed())),
                Slot::Idle | Slot::Gone => {}
            }
        }
        found
    }

    #[inline]
    fn end(&mut self, scope: &RequestCore, mut state: MutexGuard<'_, State>) -> Result<(), Error> {
        // Under the scope's lock, so that a shutdown which waits for it cannot finish without these.
        if !self.errors.is_empty() {
            if self.unattended {
                for error in &self.errors {
                    scope.core.lifecycle.note(error);
                }
            }
            state.errors.append(&mut self.errors);
        }
        let wirings = state.reached.end();
        state.slots.reset(&mut self.slots);
        keep_room(&mut state.records, &mut self.records);
        let result = if state.errors.is_empty() {
            scope.reach(Phase::Closed, &mut state);
            scope.unlock(state);
            Ok(())
        } else {
            scope.reach(Phase::Failed, &mut state);
            let (result, _unwanted) = (Error::gather(state.errors.clone()), scope.unwanted_errors(&mut state));
            scope.unlock(state);
            result
        };
        drop(wirings);
        if let Some(shard) = scope.surplus_in {
            scope.core.surplus_scope_closed(shard);
        }
        result
    }
}

/// A closing that had to wait, on a task of its own.
struct Background {
    scope: Arc<RequestCore>,
    closing: Closing,
    /// What it waits for next.
    pause: Pause,
}

impl Background {
    async fn run(mut self) {
        let Self { scope, closing, pause } = &mut self;
        loop {
            match pause {
                Pause::Guards => scope.until(|state| (state.guards == 0 || !scope.is_open()).then_some(())).await,
                Pause::Activations => {
                    if let Some(error) = await_activations(scope).await {
                        closing.errors.push(error);
                    }
                }
                Pause::Disposers(waiting) => {
                    let wiring = scope.core.wiring();
                    let disposal = Disposal {
                        core: &scope.core,
                        wiring: &wiring,
                        outcome: closing.outcome,
                        isolated: false,
                        waiter: None,
                    };
                    disposal.finish(std::mem::take(waiting), &mut closing.errors).await;
                }
            }
            match closing.advance(scope, scope.state.lock()) {
                Err(next) => *pause = next,
                Ok(_) => return,
            }
        }
    }
}

async fn await_activations(scope: &RequestCore) -> Option<Error> {
    scope.until(|state| (state.finishing == 0).then_some(())).await;
    let idle = || scope.until(|state| (state.busy == 0).then_some(()));
    if rt::within(scope.core.clock.stop_limit(scope.core.clock.limits.dispose, 2), idle()).await {
        return None;
    }
    let mut building = Vec::new();
    {
        let mut state = scope.state.lock();
        state.aborted = true;
        for id in state.slots.building() {
            building.push(id);
        }
        scope.unlock(state);
    }
    rt::within(clock::after(Some(SLACK)), idle()).await;
    let (wiring, mut names) = (scope.core.wiring(), Names::joined_by(", "));
    for &id in &building {
        names.push(wiring.name(id));
    }
    let who = names.or("a `service`");
    Some(Error::new(ErrorKind::Timeout, format!("the request scope gave up waiting for {who} to be activated")))
}

impl Drop for Background {
    fn drop(&mut self) {
        let mut state = self.scope.state.lock();
        if self.scope.is_closed() {
            return;
        }
        self.scope.reach(Phase::Sealed, &mut state);
        state.aborted = true;
        let mut slots = std::mem::take(&mut state.slots).list;
        let mut records = std::mem::take(&mut state.records);
        drop(state);
        // Those that were begun are of the earliest layer that is left.
        while let Pause::Disposers(waiting) = &mut self.pause
            && let Some(unfinished) = waiting.pop()
        {
            discard(unfinished);
        }
        slots.append(&mut self.closing.slots);
        records.append(&mut self.closing.records);
        while let Some(Entry { id, slot, .. }) = slots.pop() {
            if let Slot::Active(value) = slot {
                records.push(Record::inert(id, value));
            }
        }
        record::drop_in_order(records, &self.scope.core.wiring());
        self.closing.errors.push(lost());
        drop(self.closing.end(&self.scope, self.scope.state.lock()));
    }
}
