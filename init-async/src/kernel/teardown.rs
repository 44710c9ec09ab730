//! The shutdown itself: the drain, then the layers.

use std::sync::Arc;

use init_core::{ComponentId, Names, Scope};

use super::{
    Core, Wiring, clock,
    dispose::Disposal,
    lifecycle::Stop,
    record::{self, Record},
    stops::{await_node, dispose, timed},
};
use crate::{
    error::{Error, ErrorKind},
    instance::Outcome,
    rt,
    unwind::{OneByOne, discard, log},
};

pub(super) struct Teardown {
    core: Arc<Core>,
    wiring: Arc<Wiring>,
    reason: Outcome,
    was_running: bool,
    /// Records taken from their owners, by the id of their component, until its layer comes.
    waiting: Vec<Vec<Record>>,
    stops: Vec<Stop>,
    finished: bool,
}

impl Teardown {
    pub(super) fn new(core: Arc<Core>, reason: Outcome, was_running: bool) -> Self {
        core.clock.begin_shutdown();
        let wiring = core.freeze();
        let waiting = wiring.plan.ids().map(|_| Vec::new()).collect();
        Self { core, wiring, reason, was_running, waiting, stops: Vec::new(), finished: false }
    }

    pub(super) async fn run(mut self) {
        let (core, wiring) = (self.core.clone(), self.wiring.clone());
        let delay = core.clock.limits.drain_delay;
        if self.was_running && self.reason != Outcome::Dropped && !delay.is_zero() {
            log(&|| tracing::info!(?delay, "shutting down after the drain delay"));
            rt::sleep_until(clock::earliest(clock::after(Some(delay)), core.clock.begin_shutdown())).await;
        }
        let (mut layers, mut later) = (Vec::new(), 0);
        for layer in wiring.plan.stop().layers() {
            layers.push(layer);
        }
        let has_work = self.layers_with_work(layers.len());
        for &has_work in &has_work {
            later += usize::from(has_work);
        }
        core.clock.set_later_layers(later);

        Box::pin(self.drain_openers(&layers)).await;
        self.drain_scopes(0).await;
        core.end_caching();
        for (number, layer) in layers.iter().enumerate() {
            if has_work[number] {
                later -= 1;
                core.clock.set_later_layers(later);
            }
            self.stop(layer).await;
            // A disposer may have opened scopes of its own.
            if let Some(opener) = layer.iter().find(|id| wiring.plan.stop().opens_scopes(**id)) {
                self.drain_scopes(wiring.layer(*opener) + 1).await;
            }
        }
        // Owners and what they own swap layers only where changes left no order that suits both.
        self.collect_loose();
        let mut late = Vec::new();
        for records in &mut self.waiting {
            late.append(records);
        }
        core.orphans(late, self.reason).dispose().await;
        self.finished = true;
    }

    async fn drain_scopes(&mut self, first_open_layer: usize) {
        self.core.limit_openers(first_open_layer);
        let error = self.core.drain_scopes(&|_| true).await;
        self.note(error);
    }

    fn note(&self, error: Option<Error>) {
        if let Some(error) = &error {
            self.core.lifecycle.note(error);
        }
    }

    fn layers_with_work(&self, count: usize) -> Vec<bool> {
        let mut has_work = vec![false; count];
        let mut mark = |id| has_work[self.wiring.layer(id)] = true;
        if self.core.hooked.load(std::sync::atomic::Ordering::Relaxed) {
            self.each_record(&mut |record| {
                if record.steps() > 0 {
                    mark(record.id)
                }
            });
        }
        for id in self.wiring.plan.ids() {
            if self.wiring.node(id).is_busy() {
                mark(id);
            }
        }
        has_work
    }

    /// Visits, under locks, the records that are still with their owners.
    fn each_record(&self, visit: &mut dyn FnMut(&Record)) {
        for id in self.wiring.plan.ids() {
            self.wiring.node(id).state.lock().records.iter().for_each(&mut *visit);
        }
        for group in &self.core.loose.lock().groups {
            group.iter().for_each(&mut *visit);
        }
    }

    /// Stops the tasks of the components that open request scopes, while all that a scope may use
    /// is still there. What depends on them, and no scope needs, stops before them as usual.
    async fn drain_openers(&mut self, layers: &[&[ComponentId]]) {
        let (core, wiring) = (self.core.clone(), self.wiring.clone());
        let (plan, mut openers) = (&wiring.plan, Vec::new());
        if !core.has_opened_scopes() && plan.components().all(|(_, it)| it.scope() != Scope::Request) {
            return;
        }
        self.each_record(&mut |record| {
            if record.tasks.is_some() && plan.stop().opens_scopes(record.id) {
                openers.push(record.id);
            }
        });
        if openers.is_empty() {
            return;
        }
        let early = plan.stopping_before(&openers);
        // One that gets its tasks from here on keeps its turn, since its dependents are not in `early`.
        let (mut is_opener, mut last) = (vec![false; early.len()], 0);
        for &id in &openers {
            is_opener[id.index()] = true;
            last = last.max(wiring.layer(id));
        }
        for (number, layer) in layers[..=last].iter().enumerate() {
            self.collect_loose();
            let mut stopping = Vec::new();
            for &id in *layer {
                if is_opener[id.index()] {
                    self.collect(id);
                    for record in &mut self.waiting[id.index()] {
                        if let Some(tasks) = record.tasks.take() {
                            stopping.push((id, record.name(&wiring), tasks));
                        }
                    }
                }
            }
            let disposal = self.disposal();
            let mut stops = rt::Concurrent::new();
            for (id, name, tasks) in stopping {
                stops.add(Box::pin(async move {
                    let limit = disposal.core.clock.stop_limit(disposal.timeout(id), 1);
                    let errors = async {
                        let mut errors = Vec::new();
                        for error in tasks.stop(&name, limit).await {
                            errors.push(disposal.attribute(id, error));
                        }
                        errors
                    };
                    Stop { is_drain: true, ..timed(disposal, id, || errors).await }
                }));
            }
            let mut stops = stops.collect().await;
            self.stops.append(&mut stops);

            let mut due = Vec::new();
            for &id in *layer {
                if early[id.index()] {
                    due.push(id);
                }
            }
            if !due.is_empty() {
                let error = core.drain_scopes(&|scope| scope.opener.is_none_or(|id| wiring.layer(id) <= number)).await;
                self.note(error);
                core.end_caching();
                self.stop(&due).await;
            }
        }
    }

    fn disposal(&self) -> Disposal<'_> {
        Disposal { core: &self.core, wiring: &self.wiring, outcome: self.reason, isolated: true, waiter: None }
    }

    fn set_aside(&mut self, records: Vec<Record>) {
        for record in records {
            self.waiting[record.id.index()].push(record);
        }
    }

    fn collect(&mut self, id: ComponentId) {
        let records = std::mem::take(&mut self.wiring.node(id).state.lock().records);
        self.set_aside(records);
    }

    fn collect_loose(&mut self) {
        let groups = std::mem::take(&mut self.core.loose.lock().groups);
        for group in groups {
            self.set_aside(group);
        }
    }

    /// Takes all that there is of a closed component.
    fn take(&mut self, id: ComponentId, into: &mut Vec<Record>) {
        let mut state = self.wiring.node(id).state.lock();
        let (value, records) = (state.slot.retire(), std::mem::take(&mut state.records));
        drop(state);
        self.set_aside(records);
        let mut own = std::mem::take(&mut self.waiting[id.index()]);
        // A `Component::value` that was never asked for is dropped in its turn too.
        let constant = self.wiring.definition(id).source.release();
        let value = value.or(constant);
        match value {
            Some(value) if own.is_empty() => into.push(Record::inert(id, value)),
            _ => into.append(&mut own),
        }
    }

    /// Stops components of one layer, concurrently.
    async fn stop(&mut self, ids: &[ComponentId]) {
        let (core, wiring) = (self.core.clone(), self.wiring.clone());
        let mut was_busy = Vec::with_capacity(ids.len());
        for &id in ids {
            was_busy.push(wiring.node(id).close());
        }
        self.collect_loose();
        // A sweep that saw a node open may have counted on it since. The loose list's lock is past that.
        let mut busy = Vec::new();
        for (at, &id) in ids.iter().enumerate() {
            if was_busy[at] || wiring.node(id).is_busy() {
                busy.push(id);
            }
        }
        let mut records = OneByOne(Vec::with_capacity(ids.len()));
        for &id in ids {
            self.take(id, &mut records.0);
        }
        let disposal = Disposal { core: &core, wiring: &wiring, outcome: self.reason, isolated: true, waiter: None };
        let mut stops = if busy.is_empty() {
            dispose(disposal, records).await
        } else {
            let late = async {
                let (mut waits, mut records) = (rt::Concurrent::new(), OneByOne(Vec::new()));
                for id in busy {
                    waits.add(Box::pin(await_node(disposal, id)));
                }
                while let Some((_, stop)) = waits.next().await {
                    self.collect_loose();
                    self.take(stop.id, &mut records.0);
                    if stop.error.is_some() {
                        self.stops.push(stop);
                    }
                }
                dispose(disposal, records).await
            };
            let (mut both, mut stops) = (rt::Concurrent::new(), Vec::new());
            both.add(Box::pin(dispose(disposal, records)));
            both.add(Box::pin(late));
            while let Some((_, mut more)) = both.next().await {
                stops.append(&mut more);
            }
            stops
        };
        self.stops.append(&mut stops);
        // Components of later layers still open scopes, and instances of this one may be in them.
        let error = core.drain_scopes(&|scope| scope.holds_closed(&wiring)).await;
        self.note(error);
    }
}

impl Drop for Teardown {
    /// Ends the shutdown. If its runtime dropped it halfway, all that can still be done is to drop.
    fn drop(&mut self) {
        let scopes = self.core.end_scopes();
        if !self.finished {
            self.core.end_caching();
            scopes.iter().for_each(|scope| scope.force_close());
            self.collect_loose();
            let (wiring, mut skipped) = (self.wiring.clone(), Names::joined_by(", "));
            for &id in wiring.plan.stop().layers().flatten() {
                let mut records = Vec::new();
                wiring.node(id).abort();
                self.take(id, &mut records);
                if records.iter().any(|record| record.steps() > 0) {
                    skipped.push(wiring.name(id));
                }
                record::drop_in_order(records, &wiring);
            }
            let mut message = "the shutdown could not finish, because its Tokio runtime is gone".to_owned();
            if !skipped.is_empty() {
                message += &format!("; dropped without being disposed: {skipped}");
            }
            log(&|| tracing::error!("{message}"));
            self.core.lifecycle.note(&Error::new(ErrorKind::Runtime, message));
        }
        // Those of components that were replaced or left out.
        for definition in self.wiring.definitions.iter() {
            discard(definition.source.release());
        }
        self.core.lifecycle.finish(std::mem::take(&mut self.stops));
    }
}
