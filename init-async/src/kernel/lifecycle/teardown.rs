//! Disposing the instances of the nodes that a change ends.
//!
//! Each node goes by itself, once nobody has a [`Hold`] on it. Until it is gone it has holds on what its instances were
//! given, so holders go before what they hold, also where different changes replaced them.

use std::sync::Arc;

use init_core::{ComponentId, Scope};

use super::work::await_work;
use crate::{
    error::Error,
    instance::Outcome,
    kernel::{
        disposal::{Disposal, Occasion},
        generation::{Closure, Hold, Leaving, Mark, Planned, Slots},
        scope_manager::{KeyStore, ScopeManager},
        store::{ActivationId, Contents, Records, SlotId, Store},
    },
    rt,
};

pub(super) struct Teardown<'a> {
    pub(super) manager: &'a Arc<ScopeManager>,
    pub(super) leaving: &'a Leaving,
    /// What the nodes are closed for.
    why: Closure,
    outcome: Outcome,
    occasion: Occasion,
}

/// How it went.
#[derive(Default)]
pub(super) struct Torn {
    pub(super) errors: Vec<Error>,
    /// The singletons that had an instance.
    pub(super) singletons: Vec<ComponentId>,
}

impl<'a> Teardown<'a> {
    pub(super) fn new(
        manager: &'a Arc<ScopeManager>,
        leaving: &'a Leaving,
        why: Closure,
        outcome: Outcome,
        occasion: Occasion,
    ) -> Self {
        Self {
            manager,
            leaving,
            why,
            outcome,
            occasion,
        }
    }

    /// Tells the tasks that open request scopes to stop, since requests may keep coming for as long as those run.
    pub(super) fn tell_openers(&self) {
        let order = self.leaving.generation.plan.stop();
        let openers = self
            .leaving
            .components()
            .filter(|it| order.opens_scopes(it.id));
        openers.for_each(|it| it.node.mark(Mark::TasksTold));
    }

    /// The tasks of the instances whose owners `is_due` accepts.
    pub(super) fn tasks_of(&self, is_due: impl Fn(SlotId) -> bool) -> Vec<ActivationId> {
        let keys = self.manager.key_stores();
        let mut tasks = Vec::new();
        for store in std::iter::once(&*self.leaving.generation.singletons)
            .chain(keys.iter().map(|key| &key.store))
        {
            let contents = store.lock();
            let due = contents
                .records()
                .filter(|record| record.owner.is_some_and(&is_due));
            tasks.extend(
                due.flat_map(|record| [&record.tasks, &record.backing])
                    .flatten()
                    .map(|tasks| tasks.id),
            );
        }
        tasks
    }

    /// For what has no successor yet. As in a shutdown, each stays available to suppliers until its layer.
    pub(super) async fn by_layers(&self, spent: &[ComponentId]) -> Torn {
        let generation = &self.leaving.generation;
        let mut torn = Torn::default();
        let mut closed = Slots::default();
        self.await_older_holders().await;
        for layer in generation.plan.stop().layers() {
            let mut due: Vec<_> = layer
                .iter()
                .copied()
                .filter(|&id| self.leaving.has_component(id))
                .collect();
            for component in due.iter().map(|&id| generation.component(id)) {
                component.node.close(self.why);
                closed.insert(component.slot());
            }
            if !due.is_empty() && self.outcome == Outcome::Succeeded {
                // A server that stops first goes on opening scopes until it has drained.
                self.drain_users(&closed).await;
            }
            due.extend(layer.iter().filter(|id| spent.contains(id)));
            for more in rt::in_order(due, |id| self.node(id, Vec::new())).await {
                torn.errors.extend(more.errors);
                torn.singletons.extend(more.singletons);
            }
        }
        torn
    }

    /// Holders that earlier changes have replaced go before the first layer, since they may ask for any of these.
    async fn await_older_holders(&self) {
        if self.leaving.components().any(|it| it.node.is_held()) {
            let slots = self.leaving.components().map(Planned::slot).collect();
            self.drain_users(&slots).await;
            for component in self.leaving.components() {
                component.node.until(|node| !node.is_held()).await;
            }
        }
    }

    async fn drain_users(&self, slots: &Slots) {
        let mut users = self.manager.open_requests();
        users.retain(|request| request.has_used(slots));
        self.manager.drain(&users).await;
    }

    /// Waits until nobody holds the component, disposes its instances, and only then lets go of its own `holds`.
    pub(super) async fn node(&self, id: ComponentId, holds: Vec<Hold>) -> Torn {
        let generation = &self.leaving.generation;
        let component = generation.component(id);
        let mut torn = Torn::default();
        if self.leaving.has_component(id) {
            component.node.until(|node| !node.is_held()).await;
            if component.node.close(self.why) {
                torn.errors = await_work(self.disposal(), generation, id).await;
            }
        }
        let keys = self.keys_with(component);
        let mut taken = self.take(&generation.singletons, &[component]);
        torn.singletons.extend(taken.had_instance.then_some(id));
        let of_keys = rt::in_order(
            keys,
            |key| async move { self.in_key(&key, component).await },
        );
        torn.errors.extend(taken.dispose().await);
        drop(taken);
        torn.errors.extend(of_keys.await.concat());
        // A sweep of unowned services, or a key that went early, may have begun a disposal since the close.
        if component.node.is_closed() && component.node.is_disposing() {
            torn.errors
                .extend(await_work(self.disposal(), generation, id).await);
        }
        torn.errors
            .iter()
            .for_each(|error| self.manager.host.status.note(error));
        drop(holds);
        torn
    }

    /// The keys that may have instances of a closed component. Its unowned instances are in the stores from here on.
    fn keys_with(&self, component: &Planned) -> Vec<Arc<KeyStore>> {
        match component.descriptor.scope() {
            Scope::Keyed => self.manager.key_stores(),
            Scope::Service => {
                let mut keys = self
                    .manager
                    .adopt_unowned_of(|slot, _| slot == component.slot());
                // An eviction has adopted those of its key.
                keys.extend(self.manager.keys_in_disposal());
                keys
            }
            _ => Vec::new(),
        }
    }

    async fn in_key(&self, key: &Arc<KeyStore>, component: &Planned) -> Vec<Error> {
        let slot = component.slot();
        // An eviction files what a component owns under other slots.
        if !key.store.lock().slots().any(|its| its == slot) && !key.is_disposing() {
            return Vec::new();
        }
        match key.lease() {
            Some(_lease) => self.take(&key.store, &[component]).dispose().await,
            None => {
                key.disposed_of(slot).await;
                Vec::new()
            }
        }
    }

    /// Disposes all that leaves of one key, ahead of the nodes. No request may be using that.
    pub(super) async fn key(&self, key: &Arc<KeyStore>) -> Vec<Error> {
        let generation = &self.leaving.generation;
        let is_older = |slot: SlotId| {
            slot.component.index() < generation.plan.ids().len()
                && slot.born < generation.component(slot.component).born
        };
        let is_leaving = |id| self.leaving.has_component(id);
        key.store
            .until(|contents| contents.disposals == 0 && !contents.activating().any(is_leaving))
            .await;
        // An unowned service may hold one of them, and goes only with its node.
        if self.manager.has_unowned_of(key) {
            return Vec::new();
        }
        let Some(_lease) = key.lease() else {
            return Vec::new();
        };
        let mut taken = {
            let mut contents = key.store.lock();
            // What is left of an earlier change may hold these. The holds of its nodes then keep the order.
            if contents.disposals > 0
                || contents.activating().any(is_leaving)
                || contents
                    .slots()
                    .any(|slot| is_older(slot) && !contents.is_gone(slot))
            {
                return Vec::new();
            }
            let slots = contents.slots().filter(|&slot| self.leaving.has(slot));
            let components: Vec<_> = slots
                .map(|slot| generation.component(slot.component))
                .collect();
            self.take_locked(&key.store, &mut contents, &components)
        };
        let errors = taken.dispose().await;
        errors
            .iter()
            .for_each(|error| self.manager.host.status.note(error));
        errors
    }

    fn take<'t>(&'t self, store: &'t Store, components: &[&'t Planned]) -> Taken<'t> {
        self.take_locked(store, &mut store.lock(), components)
    }

    fn take_locked<'t>(
        &'t self,
        store: &'t Store,
        contents: &mut Contents,
        components: &[&'t Planned],
    ) -> Taken<'t> {
        let mut records = Records::new();
        let mut had_instance = false;
        for component in components {
            component.node.begin_disposal();
            if !self.leaving.has_component(component.id) {
                contents.take_owned(component.slot(), &mut records);
            } else if component.node.is_closed() {
                had_instance |= contents.retire(component.slot(), &mut records);
            } else {
                contents.retire_early(component.slot(), &mut records);
            }
        }
        contents.disposals += 1;
        // Only the tasks of a node that leaves hear when they must hurry.
        let is_leaving = components
            .iter()
            .all(|it| self.leaving.has_component(it.id));
        let occasion = if is_leaving {
            self.occasion
        } else {
            Occasion::Change
        };
        Taken {
            teardown: self,
            occasion,
            store,
            components: components.to_vec(),
            records,
            had_instance,
        }
    }

    fn disposal(&self) -> Disposal<'_> {
        Disposal::new(&self.manager.host, self.outcome, self.occasion)
    }
}

/// Records that have been taken out of a store. They count there, and on their nodes, until this is dropped.
struct Taken<'a> {
    teardown: &'a Teardown<'a>,
    occasion: Occasion,
    store: &'a Store,
    components: Vec<&'a Planned>,
    records: Records,
    had_instance: bool,
}

impl Taken<'_> {
    async fn dispose(&mut self) -> Vec<Error> {
        let Teardown {
            manager,
            leaving,
            outcome,
            ..
        } = *self.teardown;
        let disposal = Disposal::new(&manager.host, outcome, self.occasion);
        let records = std::mem::take(&mut self.records);
        disposal.by_layers(records, &leaving.generation).await
    }
}

impl Drop for Taken<'_> {
    fn drop(&mut self) {
        self.components.iter().for_each(|it| it.node.end_disposal());
        self.store.end_disposal();
    }
}
