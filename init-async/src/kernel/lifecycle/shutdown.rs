//! The one shutdown: the drain, then the layers.

use std::{collections::BTreeSet, convert::Infallible, sync::Arc};

use futures_util::future::join;
use init_core::{ComponentId, Names, Scope};

use super::work::await_work;
use crate::{
    error::{Error, ErrorKind},
    instance::Outcome,
    kernel::{
        disposal::{Disposal, Occasion, Reported, drop_in_order},
        generation::{Closure, Generation},
        host::{Event, Host, State, after, earliest},
        scope_manager::{Request, ScopeManager, UserKind},
        store::{Record, Records, Store},
    },
    rt::{self, Instant, log},
};

/// The registry counts as stopped once this is dropped.
pub(super) struct Shutdown {
    manager: Arc<ScopeManager>,
    /// From the end of the drain delay on, the last one.
    generation: Arc<Generation>,
    reason: Outcome,
    was_running: bool,
    is_finished: bool,
}

impl Shutdown {
    /// `None` unless a shutdown has been asked for, and nobody has claimed it yet.
    pub(super) fn claim(manager: &Arc<ScopeManager>) -> Option<Self> {
        let host = &manager.host;
        let mut progress = host.status.lock();
        let reason = progress.reason.filter(|_| !progress.has_shutdown_begun)?;
        progress.has_shutdown_begun = true;
        let was_running = progress.start_ended.is_some();
        drop(progress);
        host.clock.begin_shutdown();
        let generation = Arc::clone(&host.generation());
        let mut shutdown = Self {
            manager: manager.clone(),
            generation,
            reason,
            was_running,
            is_finished: false,
        };
        if !shutdown.has_drain_delay() {
            shutdown.freeze();
        }
        Some(shutdown)
    }

    fn has_drain_delay(&self) -> bool {
        self.was_running
            && self.reason != Outcome::Dropped
            && !self.host().clock.limits.drain_delay.is_zero()
    }

    /// Allows no more switches, and takes the generation that is then the last.
    fn freeze(&mut self) {
        self.host().changes.update(|ledger| ledger.is_frozen = true);
        self.generation = Arc::clone(&self.host().generation());
    }

    pub(super) async fn run(mut self) {
        self.host().emit(Event::State(State::Stopping));
        self.serve_through_drain_delay().await;
        self.freeze();
        self.stop_everything().await;
        self.is_finished = true;
    }

    async fn serve_through_drain_delay(&self) {
        let clock = &self.host().clock;
        let delay = clock.limits.drain_delay;
        if self.has_drain_delay() {
            log(|| tracing::info!(?delay, "shutting down after the drain delay"));
            rt::sleep_until(earliest(after(Some(delay)), clock.begin_shutdown())).await;
        }
    }

    async fn stop_everything(&self) {
        let host = self.host();
        let order = self.generation.plan.stop();
        let _alert = host.patrol.alert();
        self.await_changes().await;
        let has_work = self.layers_with_work();
        let mut later_layers = has_work.iter().filter(|has_work| **has_work).count();
        host.clock.set_later_layers(later_layers);

        Box::pin(self.drain_openers()).await;
        self.drain_requests_of_layers_before(0).await;
        for ((number, layer), has_work) in order.layers().enumerate().zip(has_work) {
            later_layers -= usize::from(has_work);
            host.clock.set_later_layers(later_layers);
            self.stop(layer).await;
            // A disposer may have opened scopes of its own.
            if layer.iter().any(|&id| order.opens_scopes(id)) {
                self.drain_requests_of_layers_before(number + 1).await;
            }
        }
        // Anything is left only of a change that ran out of time, or where changes gave no order that suits both an
        // owner and what it owns.
        for lease in self.manager.hold_keys().await {
            self.dispose_the_rest(&lease.key.store).await;
        }
        if !self.manager.keys_in_disposal().is_empty() {
            let message = "an evicted key was still being disposed at the shutdown deadline";
            host.status.note(&Error::new(ErrorKind::Timeout, message));
        }
        self.manager.adopt_unowned();
        self.dispose_the_rest(&self.generation.singletons).await;
    }

    /// A disposal that began before the shutdown has its own limit, so it is awaited only up to the deadline.
    async fn dispose_the_rest(&self, store: &Store) {
        store.abort();
        let limit = self.host().clock.stop_deadline(None, 1).with_slack();
        if rt::within(limit, store.until(|contents| contents.disposals == 0)).await {
            self.disposal().store(store).await;
            return;
        }
        let mut records = Records::new();
        let slots: Vec<_> = store.lock().slots().collect();
        for slot in slots {
            store.lock().take(slot, &mut records);
        }
        self.disposal().by_layers(records, &self.generation).await;
    }

    /// A change gives up at a shutdown, and has then only to dispose. Old instances may hold any of the current ones.
    async fn await_changes(&self) {
        let host = self.host();
        let finished = host.changes.until(|ledger| ledger.unfinished == 0);
        if !rt::within(host.clock.stop_deadline(None, 2).with_slack(), finished).await {
            host.status.note(&Error::new(
                ErrorKind::Timeout,
                "a change was still under way at the shutdown deadline",
            ));
        }
    }

    /// For each layer, whether it may take time.
    fn layers_with_work(&self) -> Vec<bool> {
        let generation = &self.generation;
        let mut has_work = vec![false; generation.plan.stop().layers().count()];
        self.manager.adopt_unowned();
        let keys = self.manager.key_stores();
        for store in
            std::iter::once(&*generation.singletons).chain(keys.iter().map(|key| &key.store))
        {
            let contents = store.lock();
            let with_steps = contents.records().filter(|record| record.steps() > 0);
            with_steps.for_each(|record| has_work[generation.layer(record.component())] = true);
        }
        let busy = generation
            .plan
            .ids()
            .filter(|&id| generation.node(id).is_busy());
        busy.for_each(|id| has_work[generation.layer(id)] = true);
        has_work
    }

    /// Leaves the opening of scopes to the components from `layer` on, and waits for all that are open.
    async fn drain_requests_of_layers_before(&self, layer: usize) {
        self.manager.limit_openers(layer);
        self.manager.drain_requests(|_| true).await;
    }

    /// Stops the tasks of the components that open request scopes, while all that a scope may use
    /// is still there. What depends on them, and no scope needs, stops before them as usual. An outermost
    /// component keeps its tasks until its own layer.
    async fn drain_openers(&self) {
        let generation = &self.generation;
        let plan = &self.generation.plan;
        let mut openers = self.openers_with_tasks();
        let Some(last_layer) = openers.iter().map(|&id| generation.layer(id)).max() else {
            return;
        };
        // A component that gets its tasks from here on stops with its layer, since its dependents are not in `is_early`.
        let is_early = plan.stopping_before(&openers);
        openers.sort_unstable();
        for (number, layer) in plan.stop().layers().enumerate().take(last_layer + 1) {
            self.stop_tasks(
                layer
                    .iter()
                    .copied()
                    .filter(|id| openers.binary_search(id).is_ok()),
            )
            .await;
            let early: Vec<_> = layer
                .iter()
                .copied()
                .filter(|id| is_early[id.index()])
                .collect();
            if !early.is_empty() {
                let has_drained = |request: &Request| {
                    request
                        .opener
                        .is_none_or(|id| generation.layer(id) <= number)
                };
                self.manager.drain_requests(has_drained).await;
                self.stop(&early).await;
            }
        }
    }

    fn openers_with_tasks(&self) -> Vec<ComponentId> {
        let plan = &self.generation.plan;
        if !self.manager.has_opened_any()
            && plan
                .components()
                .all(|(_, it)| it.scope() != Scope::Request)
        {
            return Vec::new();
        }
        let singletons = self.generation.singletons.lock();
        let with_tasks = singletons
            .records()
            .filter(|record| record.tasks.is_some())
            .map(Record::component);
        with_tasks
            .filter(|&id| plan.stop().opens_scopes(id) && !plan.stop().is_outer(id))
            .collect()
    }

    /// Stops the tasks of these components, and leaves the rest of them for their layer.
    async fn stop_tasks(&self, ids: impl Iterator<Item = ComponentId>) {
        self.manager.adopt_unowned();
        let ids: BTreeSet<_> = ids.collect();
        if ids.is_empty() {
            return;
        }
        let all = self
            .generation
            .singletons
            .lock()
            .take_tasks(|record| ids.contains(&record.component()));
        rt::in_order(all, |(label, tasks)| async move {
            let reported = Reported::begin(self.host(), label.component);
            let errors = self.disposal().stop_tasks(&label, *tasks, 1).await;
            self.host()
                .status
                .report(label.component, reported.began.elapsed(), &errors, true);
        })
        .await;
    }

    /// Stops components of one layer, concurrently.
    async fn stop(&self, ids: &[ComponentId]) {
        let generation = &self.generation;
        self.host().end_caching();
        let were_busy: Vec<_> = ids
            .iter()
            .map(|&id| generation.node(id).close(Closure::Shutdown))
            .collect();
        ids.iter().for_each(|&id| self.host().emit_singleton(id));
        // The health checks that began before the close still use these instances.
        self.manager
            .drain_requests(|request| request.kind == UserKind::HealthCheck)
            .await;
        self.manager.adopt_unowned();
        // A sweep of unowned services may have begun a disposal just after the close, so the counts are read again.
        let is_busy = |(&id, was_busy)| (was_busy || generation.node(id).is_busy()).then_some(id);
        let busy: Vec<_> = ids.iter().zip(were_busy).filter_map(is_busy).collect();
        let latecomers = async {
            if !busy.is_empty() {
                let Ok(()) =
                    rt::concurrently(&busy, |&id| self.await_work(id), Ok::<_, Infallible>).await;
                self.manager.adopt_unowned();
                self.dispose(&busy).await;
            }
        };
        join(self.dispose(ids), latecomers).await;
        // Components of later layers still open scopes, and instances of this one may be in them.
        self.manager
            .drain_requests(|request| request.holds_closed(generation))
            .await;
    }

    async fn dispose(&self, ids: &[ComponentId]) {
        let keys = self.manager.hold_keys().await;
        let mut records = Records::new();
        ids.iter().for_each(|&id| self.take(id, &mut records));
        for mut contents in keys.iter().map(|lease| lease.key.store.lock()) {
            ids.iter()
                .for_each(|&id| contents.take(self.generation.component(id).slot(), &mut records));
        }
        // The errors are in the report and the outcome already.
        self.disposal().layer(&mut records, &mut Vec::new()).await;
    }

    /// Takes all that the registry has of a closed component.
    fn take(&self, id: ComponentId, records: &mut Records) {
        let before = records.len();
        self.generation
            .singletons
            .lock()
            .take(self.generation.component(id).slot(), records);
        // A `Component::value` that was never asked for is dropped with its layer too.
        // The token of a removed component may be another's by now.
        let code = (!self.generation.plan.has_removed(id)).then(|| self.generation.definition(id));
        let unused = code
            .and_then(|code| code.source.release())
            .filter(|_| records.len() == before);
        records.extend(unused.map(|value| Record::bare(id, value)));
    }

    async fn await_work(&self, id: ComponentId) {
        let began = Instant::now();
        let errors = await_work(self.disposal(), &self.generation, id).await;
        if !errors.is_empty() {
            self.host()
                .status
                .report(id, began.elapsed(), &errors, true);
        }
    }

    /// If the runtime dropped the shutdown halfway, all that can still be done is to drop, in order.
    fn drop_the_rest(&self) {
        let host = self.host();
        let generation = &self.generation;
        host.end_caching();
        self.manager
            .open_requests()
            .iter()
            .for_each(Request::force_close);
        generation
            .plan
            .ids()
            .for_each(|id| generation.node(id).abort());
        self.manager.forget_keys();
        self.manager.adopt_unowned();
        let mut records = Records::new();
        generation
            .plan
            .ids()
            .for_each(|id| self.take(id, &mut records));
        generation.singletons.lock().keep(records);
        let skipped = drop_in_order(host, &generation.singletons);
        let mut message =
            "the shutdown could not finish, because its Tokio runtime is gone".to_owned();
        if !skipped.is_empty() {
            let names = Names::of(skipped.iter().map(|&id| generation.name(id)), ", ");
            message += &format!("; dropped without being disposed: {names}");
        }
        report!(error, "{message}");
        host.status.note(&Error::new(ErrorKind::Runtime, message));
    }

    fn host(&self) -> &Arc<Host> {
        &self.manager.host
    }

    fn disposal(&self) -> Disposal<'_> {
        Disposal::new(self.host(), self.reason, Occasion::Shutdown)
    }
}

impl Drop for Shutdown {
    fn drop(&mut self) {
        self.manager.limit_openers(usize::MAX);
        if !self.is_finished {
            self.freeze();
            self.drop_the_rest();
        }
        self.manager.forget_keys();
        // The values of components that were replaced or left out.
        self.generation
            .definitions
            .iter()
            .for_each(|definition| drop(definition.source.release()));
        self.host().runtime.leave();
        self.host().emit(Event::State(State::Stopped));
        self.host().status.mark_stopped();
    }
}
