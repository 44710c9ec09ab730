//! A closing that had to wait, on a task of its own.

use std::sync::Arc;

use init_core::Names;

use super::{
    RequestCore,
    closing::{Closing, Pause, lost},
    life::Phase,
    slots::Entry,
};
use crate::{
    error::{Error, ErrorKind},
    kernel::{
        Slot,
        clock::{self, SLACK},
        dispose::Disposal,
        record::{self, Record},
    },
    rt,
    unwind::discard,
};

pub(super) struct Background {
    pub(super) scope: Arc<RequestCore>,
    pub(super) closing: Closing,
    /// What it waits for next.
    pub(super) pause: Pause,
}

impl Background {
    #[cold]
    pub(super) fn spawn(self) {
        self.scope.core.clone().spawner.spawn(Box::pin(self.run()));
    }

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
                Pause::Disposers => {
                    let wiring = scope.core.wiring();
                    let disposal = Disposal {
                        core: &scope.core,
                        wiring: &wiring,
                        outcome: closing.outcome,
                        isolated: false,
                        waiter: None,
                    };
                    disposal.finish(std::mem::take(&mut closing.waiting), &mut closing.errors).await;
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
        while let Some(unfinished) = self.closing.waiting.pop() {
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
        self.closing.end(&self.scope, self.scope.state.lock());
    }
}
