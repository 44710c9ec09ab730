//! Closing a request scope: layer by layer, as the registry stops, and without a task or an
//! allocation unless something has to wait.

use std::sync::{Arc, atomic::Ordering::Release};

use init_core::{ComponentId, Need, Scope};
use smallvec::SmallVec;
use tokio::sync::oneshot;

use super::{RequestCore, Slot, State};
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
    queue: SmallVec<[(usize, Item); 4]>,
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
        let mut closing = Closing { outcome, errors: Vec::new(), queue: SmallVec::new(), slots_queued: 0, unattended };
        // A drop may come at any point of the user's code, which is no place to run disposers.
        let pause = if unattended && !state.records.is_empty() {
            drop(state);
            Some(Pause::Guards)
        } else {
            closing.advance(self, state)
        };
        let Some(pause) = pause else { return Some(closing.end(self)) };
        self.core.spawner.spawn(Background { scope: self.clone(), closing }.run(pause));
        None
    }

    /// Disposes, as succeeded, what `need` resolves to and all in the scope that depends on it.
    pub(crate) async fn finish(self: &Arc<Self>, need: &Need) -> Result<(), Error> {
        self.check_open()?;
        let wiring = self.core.wiring().into_owned();
        let link = wiring.plan.resolve(need)?;
        if let Some(id) = link.targets().iter().find(|id| wiring.descriptor(**id).scope() != Scope::Request) {
            let (name, scope) = (wiring.name(*id), wiring.descriptor(*id).scope());
            let message = format!("only a request-scoped component can be finished early, and `{name}` is a {scope}");
            return Err(Error::about(ErrorKind::Invalid, name, message, None));
        }
        let marked = wiring.plan.with_dependents(link.targets());
        let is_marked = |id: ComponentId| marked.get(id.index()) == Some(&true);
        let is_building = |state: &State| {
            state.slots.list.iter().any(|(id, slot)| is_marked(*id) && matches!(slot, Slot::Building(..)))
        };
        self.state.lock().watches_slots = true;
        let (records, outcome) = loop {
            self.until(|state| (state.finishing == 0 && !is_building(state)).then_some(())).await;
            let mut state = self.state.lock();
            self.check_open()?;
            if state.finishing > 0 || is_building(&state) {
                continue;
            }
            let slots = state.slots.list.iter_mut().filter(|(id, _)| is_marked(*id));
            let mut records: Vec<_> = slots.filter_map(|(id, slot)| Some(Record::inert(*id, slot.retire()?))).collect();
            records.extend(state.records.extract_if(.., |record| is_marked(record.id)));
            state.finishing += 1;
            let asked = state.outcome.unwrap_or(Outcome::Succeeded);
            break (records, if state.errors.is_empty() { asked } else { asked.after_failure() });
        };
        let (orphans, finishing) = (self.core.orphans(records, outcome), Finishing(self.clone()));
        let (report, done) = oneshot::channel();
        self.core.spawner.drive(async move {
            let errors = orphans.dispose().await;
            let mut state = finishing.0.state.lock();
            state.errors.extend(errors);
            let _ = report.send(Error::gather(state.errors.clone()));
        });
        done.await.unwrap_or_else(|_| Err(lost()))?;
        if outcome == Outcome::Succeeded { Ok(()) } else { Err(ended_otherwise(outcome)) }
    }
}

/// A disposal that the closing must wait for.
pub(in crate::kernel) struct Finishing(Arc<RequestCore>);

impl Finishing {
    pub(in crate::kernel) fn begin(scope: &Arc<RequestCore>) -> Self {
        scope.state.lock().finishing += 1;
        Self(scope.clone())
    }
}

impl Drop for Finishing {
    fn drop(&mut self) {
        let mut state = self.0.state.lock();
        state.finishing -= 1;
        self.0.unlock(state);
    }
}

fn lost() -> Error {
    Error::new(ErrorKind::Runtime, "the request scope was not disposed: its Tokio runtime is gone")
}

fn ended_otherwise(outcome: Outcome) -> Error {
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
    /// Disposes all that it can without waiting. `None` when nothing is left.
    fn advance<'a>(&mut self, scope: &'a Arc<RequestCore>, mut state: MutexGuard<'a, State>) -> Option<Pause> {
        if scope.is_open() {
            if state.guards > 0 {
                return Some(Pause::Guards);
            }
            scope.sealed.store(true, Release);
        }
        loop {
            if state.finishing > 0 || (state.busy > 0 && !state.aborted) {
                return Some(Pause::Activations);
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
                    let (id, slot) = &mut state.slots.list[at];
                    *item = Item::Value(*id, slot.retire());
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
                return Some(Pause::Disposers(waiting));
            }
            last?;
            state = scope.state.lock();
        }
    }

    /// Queues what the scope has gained since the last look.
    #[inline]
    fn enqueue(&mut self, state: &mut State, wiring: &Wiring) {
        let before = self.queue.len();
        self.queue.extend(state.records.drain(..).map(|record| (wiring.layer(record.id), Item::Record(record))));
        let slots = state.slots.list.iter().enumerate().skip(self.slots_queued);
        self.queue.extend(slots.map(|(at, (id, _))| (wiring.layer(*id), Item::Slot(at))));
        self.slots_queued = state.slots.list.len();
        if self.queue.len() > before {
            self.queue.sort_by_key(|(layer, _)| std::cmp::Reverse(*layer));
        }
    }

    fn end(&mut self, scope: &RequestCore) -> Result<(), Error> {
        if self.unattended {
            self.errors.iter().for_each(|error| scope.core.lifecycle.note(error));
        }
        let mut state = scope.state.lock();
        state.errors.append(&mut self.errors);
        state.closed = true;
        let result = Error::gather(state.errors.clone());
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
                Some(next) => pause = next,
                None => return drop(closing.end(scope)),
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
        let building =
            state.slots.list.iter().filter(|(_, slot)| matches!(slot, Slot::Building(..))).map(|(id, _)| *id).collect();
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
        let values: Vec<_> = state.slots.list.iter_mut().filter_map(|(_, slot)| slot.retire()).collect();
        let records = std::mem::take(&mut state.records);
        drop(state);
        drop((values, records));
        self.closing.errors.push(lost());
        drop(self.closing.end(&self.scope));
    }
}
