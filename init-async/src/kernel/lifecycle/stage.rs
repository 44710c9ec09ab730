//! Building the new instances of a change aside, and discarding them if it fails.

use std::{
    future::pending,
    sync::{
        Arc,
        atomic::{AtomicBool, Ordering::Relaxed},
    },
};

use futures_util::{FutureExt, future::try_join};
use init_core::{ComponentId, Scope};

use super::{draft::Draft, outage::Outage, teardown::Teardown};
use crate::{
    error::{Error, ErrorKind},
    instance::Outcome,
    kernel::{
        activation::Asker,
        disposal::Occasion,
        generation::{Closure, Generation, Leaving, Mark},
        host::{ChangeReport, Finished, Host, SLOW, Staged, after},
        scope_manager::{KeyStore, KeyTrouble, Lease, Place, ScopeManager},
    },
    rt,
};

/// The components of which one key has, or had, an instance.
pub(super) struct KeyedInstances {
    pub(super) key: Arc<KeyStore>,
    ids: Vec<ComponentId>,
    /// Whether one of them could not be made anew.
    has_failed: AtomicBool,
}

impl KeyedInstances {
    fn new(key: Arc<KeyStore>, ids: Vec<ComponentId>) -> Self {
        Self {
            key,
            ids,
            has_failed: AtomicBool::new(false),
        }
    }
}

/// The live keys that have an instance of a component that `is_due` accepts.
pub(super) fn keyed_instances(
    manager: &Arc<ScopeManager>,
    generation: &Generation,
    is_due: impl Fn(ComponentId) -> bool,
) -> Vec<KeyedInstances> {
    let is_keyed = |id| generation.descriptor(id).scope() == Scope::Keyed;
    let due: Vec<_> = generation
        .plan
        .ids()
        .filter(|&id| is_keyed(id) && is_due(id))
        .collect();
    if due.is_empty() {
        return Vec::new();
    }
    let active = |lease: Lease| {
        let contents = lease.key.store.lock();
        let has_instance =
            |&id: &ComponentId| contents.instance(generation.component(id).slot()).is_some();
        let ids: Vec<_> = due.iter().copied().filter(has_instance).collect();
        drop(contents);
        (!ids.is_empty()).then(|| KeyedInstances::new(lease.key.clone(), ids))
    };
    manager
        .lease_live_keys()
        .into_iter()
        .filter_map(active)
        .collect()
}

/// What is to be made without being asked for.
pub(super) struct Wanted {
    singletons: Vec<ComponentId>,
    keyed: Vec<KeyedInstances>,
}

impl Wanted {
    pub(super) fn of(
        manager: &Arc<ScopeManager>,
        Draft {
            old, next, reach, ..
        }: &Draft,
        outage: &Outage,
    ) -> Self {
        let has_started = manager.host.status.lock().start_ended.is_some();
        let mut keyed = keyed_instances(manager, old, |id| reach.renews(id));
        let again = |down: &KeyedInstances| KeyedInstances::new(down.key.clone(), down.ids.clone());
        keyed.extend(outage.keyed.iter().map(again));
        Self {
            singletons: reach.wanted(old, next, has_started),
            keyed,
        }
    }

    pub(super) fn report(
        &self,
        Draft {
            old, next, reach, ..
        }: &Draft,
        finished: Finished,
    ) -> ChangeReport {
        let mut had: Vec<_> = old.plan.ids().map(|id| reach.was_active(id)).collect();
        let mut gets = vec![false; had.len()];
        self.singletons
            .iter()
            .for_each(|id| gets[id.index()] = true);
        for &id in self.keyed.iter().flat_map(|key| &key.ids) {
            had[id.index()] = true;
            gets[id.index()] = is_made_for_keys(next, id);
        }
        let names = |test: fn(bool, bool) -> bool| {
            let is_listed = |&id: &ComponentId| {
                test(had[id.index()], gets[id.index()]) && (reach.renews(id) || !had[id.index()])
            };
            old.plan
                .ids()
                .filter(is_listed)
                .map(|id| next.name(id).clone())
                .collect()
        };
        ChangeReport {
            generation: next.ordinal + 1,
            restarted: names(|had, gets| had && gets),
            started: names(|had, gets| !had && gets),
            stopped: names(|had, gets| had && !gets),
            finished,
        }
    }
}

fn is_made_for_keys(next: &Generation, id: ComponentId) -> bool {
    next.descriptor(id).scope() == Scope::Keyed && !next.node(id).is_closed()
}

/// Makes what is `wanted` under the next generation, which only its own providers can see as yet.
pub(super) async fn build(
    manager: &Arc<ScopeManager>,
    draft: &Draft,
    wanted: &Wanted,
) -> Result<(), Error> {
    let host = &manager.host;
    let staged = Staged {
        generation: draft.next.clone(),
        failure: None,
        retries: Vec::new(),
    };
    let aside = nodes_aside(draft);
    let _earlier = {
        let mut ledger = host.changes.lock();
        (ledger.staged.replace(staged), ledger.aside.replace(aside))
    };
    let task_failed = host
        .changes
        .find(|ledger| ledger.staged.as_ref()?.failure.clone());
    let interrupted = rt::either(
        task_failed,
        lend_exclusive_tasks(host, draft).then(|()| pending()),
    );
    rt::either(activate(manager, &draft.next, wanted), interrupted.map(Err)).await
}

async fn activate(
    manager: &Arc<ScopeManager>,
    next: &Arc<Generation>,
    wanted: &Wanted,
) -> Result<(), Error> {
    let singleton = |id| Asker::new(Place::Registry(manager), next).activate(id);
    let (outermost, others) = next.plan.outermost_first(wanted.singletons.iter().copied());
    rt::concurrently(outermost, singleton, |made| made).await?;
    let singletons = rt::concurrently(others, singleton, |made| made);
    try_join(singletons, activate_keys(next, &wanted.keyed)).await?;

    // The failure of a key's provider or task is its own, unless most keys have one.
    let is_staged = |trouble: &KeyTrouble| {
        next.has_slot(trouble.slot) && next.node(trouble.slot.component).is(Mark::Staged)
    };
    let troubles: Vec<_> = manager
        .key_troubles
        .all()
        .into_iter()
        .filter(is_staged)
        .collect();
    let has_failed = |key: &&KeyedInstances| {
        key.has_failed.load(Relaxed)
            || troubles
                .iter()
                .any(|it| it.is_of_task && it.is_of(&*key.key.key))
    };
    match troubles.first() {
        Some(first) if 2 * wanted.keyed.iter().filter(has_failed).count() > wanted.keyed.len() => {
            Err(first.error.clone())
        }
        _ => Ok(()),
    }
}

/// Fails only for a critical component.
async fn activate_keys(next: &Arc<Generation>, keyed: &[KeyedInstances]) -> Result<(), Error> {
    let mut all: Vec<_> = keyed
        .iter()
        .flat_map(|key| key.ids.iter().map(move |&id| (key, id)))
        .collect();
    all.retain(|&(_, id)| is_made_for_keys(next, id));
    let all = &all;
    let activate = |at: usize| async move {
        let (key, id) = all[at];
        // The lease lasts only for this, so that an eviction need not wait for the rest of the change.
        let Some(lease) = key.key.lease() else {
            return Ok(());
        };
        match Asker::new(Place::Key(&lease.key), next).activate(id).await {
            // The key is no longer known, so it has no instance to make.
            Err(error) if error.kind() == ErrorKind::Refused => Ok(()),
            Err(_) if !next.definition(id).extras().is_critical => {
                key.has_failed.store(true, Relaxed);
                Ok(())
            }
            made => made,
        }
    };
    rt::concurrently(0..all.len(), activate, |made| made).await
}

/// Lets the tasks of an exclusive component begin before the switch, if the provider of one of its holders is slow.
///
/// That provider may be waiting for them. Before there were backing tasks, `exclusive` was the way to allow that.
async fn lend_exclusive_tasks(host: &Host, draft: &Draft) {
    let next = &draft.next;
    let is_exclusive = |&id: &ComponentId| {
        next.definition(id).extras().is_exclusive && !next.plan.stop().opens_scopes(id)
    };
    let mut held: Vec<_> = draft.renewed().filter(is_exclusive).collect();
    while !held.is_empty() {
        rt::sleep_until(after(Some(SLOW))).await;
        let is_awaited = |id: &mut ComponentId| {
            let is_holder = next.plan.with_holders(vec![*id], |_| true);
            host.succession.is_waiting(*id)
                && draft
                    .renewed()
                    .any(|it| it != *id && is_holder[it.index()] && next.node(it).is_activating())
        };
        for id in held.extract_if(.., is_awaited) {
            let name = next.name(id);
            report!(
                warn,
                "beginning the tasks of `{name}` before the switch, since a provider may be waiting for them; if one is, add them with `with_backing_task`"
            );
            next.node(id).unmark(Mark::TasksHeld);
        }
    }
}

fn nodes_aside(draft: &Draft) -> Arc<Leaving> {
    Arc::new(Leaving::new(
        draft.next.clone(),
        draft.renewed().collect(),
        &[],
    ))
}

/// Disposes what was built for a change that has failed, and gives the errors of that.
pub(super) async fn discard(manager: &Arc<ScopeManager>, draft: &Draft) -> Vec<Error> {
    let leaving = nodes_aside(draft);
    let teardown = Teardown::new(
        manager,
        &leaving,
        Closure::Superseded,
        Outcome::Failed,
        Occasion::Change,
    );
    let changes = &manager.host.changes;
    let _staged = changes.update(|ledger| {
        leaving.mark(Mark::Replaced);
        ledger.staged.take()
    });
    leaving.mark(Mark::Hurried);
    let tasks = teardown.tasks_of(|slot| leaving.has(slot));
    changes.amend_pause(|pause| pause.tasks = tasks);
    let torn = teardown.by_layers(&[]).await;
    manager.key_troubles.keep_current(&draft.old);
    torn.errors
}
