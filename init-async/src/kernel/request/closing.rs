//! Closing a request scope: layer by layer, as the registry stops, and without a task unless
//! something has to wait.

use std::sync::{Arc, atomic::Ordering::Release};

use init_core::ComponentId;

use super::{RequestCore, State};
use crate::{
    error::{Error, ErrorKind},
    instance::Outcome,
    kernel::{
        Fetch, Wiring,
        clock::{self, SLACK},
        dispose::{Disposal, Unfinished},
        record::Record,
    },
    rt::{self, MutexGuard},
    value::Value,
};

/// What the closing has to wait for.
enum Pause {
    Guards,
    Activations,
    Disposers(Vec<Unfinished>),
}

enum Item {
    Record(Record),
    /// The slot at this position, which stays in use until its layer comes.
    Slot(usize),
    Value(ComponentId, Option<Value>),
}

/// The one run of a scope's disposal.
struct Closing {
    outcome: Outcome,
    errors: Vec<Error>,
    /// What is left to dispose, with its layer, last layer first.
    queue: Vec<(usize, Item)>,
    /// How many of the scope's slots have been queued.
    slots_queued: usize,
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
        Ok(Fetch::Later(Box::pin(
            async move { scope.until(|state| state.closed.then(|| state.result(outcome))).await },
        )))
    }

    /// Closes it with nobody waiting: its last handle is gone.
    pub(crate) fn abandon(self: &Arc<Self>) {
        self.begin_close(Outcome::Dropped, true);
    }

    /// Closes it in spite of guards. The work that it was opened for did not finish.
    pub(in crate::kernel) fn force_close(self: &Arc<Self>) {
        let mut state = self.state.lock();
        if state.guards > 0 && state.outcome.is_some() && self.is_open() {
            state.outcome = Some(Outcome::Dropped);
        }
        self.sealed.store(true, Release);
        self.unlock(state);
        self.begin_close(Outcome::Dropped, true);
    }

    pub(in crate::kernel) async fn closed(&self) {
        self.until(|state| state.closed.then_some(())).await;
    }

    /// The result, if this call began the closing and it needed no waiting.
    fn begin_close(self: &Arc<Self>, outcome: Outcome, unattended: bool) -> Option<Result<(), Error>> {
        let mut state = self.state.lock();
        if state.outcome.is_some() {
            return None;
        }
        state.outcome = Some(outcome);
        let mut closing = Closing { outcome, errors: Vec::new(), queue: Vec::new(), slots_queued: 0, unattended };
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
        self.core.spawner.spawn(Background { scope: self.clone(), closing }.run(pause));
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
            scope.sealed.store(true, Release);
        }
        loop {
            if state.finishing > 0 || (state.busy > 0 && !state.aborted) {
                return Err(Pause::Activations);
            }
            if self.queue.is_empty() && state.records.is_empty() && self.slots_queued == state.slots.list.len() {
                return Ok(self.end(scope, state));
            }
            let wiring = &*scope.core.wiring();
            let asked = state.outcome.unwrap_or(self.outcome);
            self.outcome =
                if state.errors.is_empty() && self.errors.is_empty() { asked } else { asked.after_failure() };
            self.enqueue(&mut state, wiring);

            // Up to the first layer with something to run. Later layers stay available to it.
            let has_steps = |(_, item): &&(usize, Item)| matches!(item, Item::Record(record) if record.steps() > 0);
            let last = self.queue.iter().rfind(has_steps).map(|(layer, _)| *layer);
            state.first_open_layer = last.map_or(usize::MAX, |layer| layer + 1).max(state.first_open_layer);
            let due = self.queue.partition_point(|(layer, _)| *layer >= state.first_open_layer);
            for (_, item) in &mut self.queue[due..] {
                if let Item::Slot(at) = *item {
                    let entry = &mut state.slots.list[at];
                    *item = Item::Value(entry.id, entry.slot.retire());
                }
            }
            drop(state);

            let disposal = Disposal { core: &scope.core, wiring, outcome: self.outcome, isolated: false, waiter: None };
            let mut waiting = Vec::new();
            for (_, item) in self.queue.drain(due..).rev() {
                match item {
                    Item::Record(record) => waiting.extend(disposal.begin(record, &mut self.errors)),
                    Item::Value(id, value) => disposal.discard(id, value, &mut self.errors),
                    Item::Slot(_) => {}
                }
            }
            if !waiting.is_empty() {
                return Err(Pause::Disposers(waiting));
            }
            state = scope.state.lock();
        }
    }

    /// Queues what the scope has gained since the last look.
    #[inline]
    fn enqueue(&mut self, state: &mut State, wiring: &Wiring) {
        let before = self.queue.len();
        self.queue.reserve(state.records.len() + state.slots.list.len() - self.slots_queued);
        self.queue.extend(state.records.drain(..).map(|record| (wiring.layer(record.id), Item::Record(record))));
        let slots = state.slots.list.iter().enumerate().skip(self.slots_queued);
        self.queue.extend(slots.map(|(at, it)| (wiring.layer(it.id), Item::Slot(at))));
        self.slots_queued = state.slots.list.len();
        if self.queue.len() > before {
            self.queue.sort_by_key(|(layer, _)| std::cmp::Reverse(*layer));
        }
    }

    #[inline]
    fn end(&mut self, scope: &RequestCore, mut state: MutexGuard<'_, State>) -> Result<(), Error> {
        // Under the scope's lock, so that a shutdown which waits for it cannot finish without these.
        self.errors.iter().filter(|_| self.unattended).for_each(|error| scope.core.lifecycle.note(error));
        state.errors.append(&mut self.errors);
        (state.closed, state.first_open_layer) = (true, usize::MAX);
        let result = if state.errors.is_empty() { Ok(()) } else { Error::gather(state.errors.clone()) };
        scope.unlock(state);
        scope.core.forget_scope(scope.key);
        result
    }
}

/// A closing that had to wait, on a task of its own.
struct Background {
    scope: Arc<RequestCore>,
    closing: Closing,
}

impl Background {
    async fn run(mut self, mut pause: Pause) {
        let Self { scope, closing } = &mut self;
        loop {
            match pause {
                Pause::Guards => scope.until(|state| (state.guards == 0 || !scope.is_open()).then_some(())).await,
                Pause::Activations => closing.errors.extend(await_activations(scope).await),
                Pause::Disposers(waiting) => {
                    let wiring = scope.core.wiring();
                    let disposal = Disposal {
                        core: &scope.core,
                        wiring: &wiring,
                        outcome: closing.outcome,
                        isolated: false,
                        waiter: None,
                    };
                    disposal.finish(waiting, &mut closing.errors).await;
                }
            }
            match closing.advance(scope, scope.state.lock()) {
                Err(next) => pause = next,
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
    let building: Vec<_> = {
        let mut state = scope.state.lock();
        state.aborted = true;
        let building = state.slots.building().collect();
        scope.unlock(state);
        building
    };
    rt::within(clock::after(Some(SLACK)), idle()).await;
    let wiring = scope.core.wiring();
    let names: Vec<_> = building.iter().map(|id| format!("`{}`", wiring.name(*id))).collect();
    let who = if names.is_empty() { "a `service`".into() } else { names.join(", ") };
    Some(Error::new(ErrorKind::Timeout, format!("the request scope gave up waiting for {who} to be activated")))
}

impl Drop for Background {
    fn drop(&mut self) {
        let mut state = self.scope.state.lock();
        if state.closed {
            return;
        }
        self.scope.sealed.store(true, Release);
        state.aborted = true;
        let values: Vec<_> = state.slots.list.iter_mut().filter_map(|it| it.slot.retire()).collect();
        let records = std::mem::take(&mut state.records);
        drop(state);
        drop((values, records));
        self.closing.errors.push(lost());
        drop(self.closing.end(&self.scope, self.scope.state.lock()));
    }
}
