//! Ending the instances that a change has replaced or stopped, or has made in vain.

use std::sync::Arc;

use futures_util::FutureExt;
use init_core::ComponentId;

use super::work::await_work;
use crate::{
    error::Error,
    instance::Outcome,
    kernel::{
        disposal::{Disposal, Occasion},
        generation::{Closure, Generation, Node},
        host::{Host, earliest},
        scope_manager::{Request, ScopeManager},
        store::{ActivationId, Record, Records, SlotId},
    },
    rt::{self, Instant},
};

/// The lists of flags are by component index.
pub(super) struct Retirement<'a> {
    pub(super) manager: &'a Arc<ScopeManager>,
    pub(super) generation: &'a Generation,
    /// The components that end.
    pub(super) ending: &'a [bool],
    /// Those that stay, while what they own ends.
    pub(super) spent: &'a [bool],
    /// Its tasks wait for those that end here.
    pub(super) successor: Option<&'a Generation>,
    pub(super) outcome: Outcome,
}

/// How the disposal went.
#[derive(Default)]
pub(super) struct Retired {
    pub(super) errors: Vec<Error>,
    /// The singletons that had an instance.
    pub(super) singletons: Vec<ComponentId>,
}

impl Retirement<'_> {
    /// Stops the tasks of the components that open request scopes, since requests may last as long as those run.
    pub(super) async fn stop_openers(&self) -> Vec<Error> {
        let generation = self.generation;
        let is_opener =
            |&id: &ComponentId| self.ending[id.index()] && generation.plan.stop().opens_scopes(id);
        let stop = |id| async move {
            let owner = generation.component(id);
            if generation
                .singletons
                .lock()
                .instance(owner.slot())
                .is_none()
            {
                return Vec::new();
            }
            // Its own predecessor's tasks must not be left running when its successor's begin.
            owner.node.until(Node::lets_tasks_run).await;
            let mut all = generation
                .singletons
                .lock()
                .take_tasks(|record| record.owner == Some(owner.slot()));
            let mut errors = Vec::new();
            while let Some(first) = all
                .iter()
                .map(|(label, _)| generation.layer(label.component))
                .min()
            {
                let layer = all
                    .extract_if(.., |(label, _)| generation.layer(label.component) == first)
                    .collect();
                let stop = |(label, tasks): (_, Box<_>)| async move {
                    self.disposal().stop_tasks(&label, *tasks, 1).await
                };
                errors.extend(rt::in_order(layer, stop).await.concat());
            }
            self.let_successor_run(id);
            errors
        };
        rt::in_order(generation.plan.ids().filter(is_opener).collect(), stop)
            .await
            .concat()
    }

    /// Waits until no request is under the generation. At `limit`, those that have used what ends are closed, and
    /// the others move on to the next.
    pub(super) async fn await_requests(&self, limit: Option<Instant>, renewed: &[bool]) {
        let (ordinal, mut due) = (self.generation.ordinal, self.manager.open_requests());
        due.retain(|request| request.is_under(ordinal));
        let all_closed = async {
            for request in &due {
                request.closed().await;
            }
        };
        // A shutdown need not wait for those that can move on.
        rt::within(
            limit,
            rt::unless(all_closed, self.host().status.stopping()).map(drop),
        )
        .await;
        let clock = &self.host().clock;
        let limit = || earliest(limit, clock.stop_deadline(None, 2).limit);
        self.manager
            .drain_requests_by(limit, |request: &Request| {
                !request.move_on(ordinal, renewed)
            })
            .await;
    }

    /// Disposes them layer by layer. Each is available until its turn, and then closed for this reason.
    pub(super) async fn dispose(&self, why: Closure) -> Retired {
        let (generation, mut retired) = (self.generation, Retired::default());
        let mut is_closed = vec![false; self.ending.len()];
        for layer in generation.plan.stop().layers() {
            let ending: Vec<_> = layer
                .iter()
                .copied()
                .filter(|id| self.ending[id.index()])
                .collect();
            for &id in &ending {
                generation.node(id).close(why);
                is_closed[id.index()] = true;
            }
            if self.successor.is_none() && !ending.is_empty() && self.outcome == Outcome::Succeeded
            {
                // A server that stops first goes on opening scopes until it has drained.
                self.manager
                    .drain_requests(|request| request.has_used(&is_closed))
                    .await;
            }
            let busy = ending
                .iter()
                .copied()
                .filter(|&id| generation.node(id).is_busy())
                .collect();
            retired.errors.extend(
                rt::in_order(busy, |id| await_work(self.disposal(), generation, id))
                    .await
                    .concat(),
            );
            self.dispose_layer(layer, &mut retired).await;
        }
        // Only now, since the tasks of what an instance owns end in later layers than its own.
        generation
            .plan
            .ids()
            .filter(|id| self.ending[id.index()])
            .for_each(|id| self.let_successor_run(id));
        retired
            .errors
            .iter()
            .for_each(|error| self.host().status.note(error));
        retired
    }

    async fn dispose_layer(&self, layer: &[ComponentId], retired: &mut Retired) {
        let generation = self.generation;
        let is_due = |owner: SlotId| {
            let at = owner.component.index();
            self.ending
                .get(at)
                .is_some_and(|&ends| (ends || self.spent[at]) && generation.has_slot(owner))
        };
        self.manager.adopt_unowned_of(|owner| {
            is_due(owner) && generation.node(owner.component).is_closed()
        });
        let (keys, mut records) = (self.manager.hold_keys().await, Records::new());
        for (at, store) in std::iter::once(&*generation.singletons)
            .chain(keys.iter().map(|it| &it.key.store))
            .enumerate()
        {
            let mut contents = store.lock();
            for &id in layer {
                if self.ending[id.index()]
                    && contents.retire(generation.component(id).slot(), &mut records)
                    && at == 0
                {
                    retired.singletons.push(id);
                }
                contents.take_owned(id, is_due, &mut records);
            }
        }
        self.disposal()
            .layer(&mut records, &mut retired.errors)
            .await;
    }

    /// The tasks of the instances that end.
    pub(super) fn tasks(&self) -> Vec<ActivationId> {
        let is_due = |record: &&Record| {
            record
                .owner
                .is_some_and(|owner| self.ending[owner.component.index()])
        };
        let (keys, mut tasks) = (self.manager.key_stores(), Vec::new());
        for store in
            std::iter::once(&*self.generation.singletons).chain(keys.iter().map(|key| &key.store))
        {
            tasks.extend(
                store
                    .lock()
                    .records()
                    .filter(is_due)
                    .filter_map(|record| Some(record.tasks.as_ref()?.id)),
            );
        }
        tasks
    }

    fn let_successor_run(&self, id: ComponentId) {
        self.successor
            .into_iter()
            .for_each(|successor| successor.node(id).release_tasks());
    }

    fn host(&self) -> &Arc<Host> {
        &self.manager.host
    }

    fn disposal(&self) -> Disposal<'_> {
        Disposal::new(self.host(), self.outcome, Occasion::Change)
    }
}
