//! Stopping components before their successors are there, because they are exclusive or are being stopped.
//!
//! Lookups of what the change renews wait meanwhile (the [`Pause`]), so everything here has only the dispose timeout.

use std::sync::Arc;

use init_core::ComponentId;

use super::{
    change::caller_must_end,
    draft::Draft,
    reach::{Down, Fate},
    revise::frozen,
    stage::{KeyedInstances, keyed_instances},
    teardown::Teardown,
};
use crate::{
    error::Error,
    instance::Outcome,
    kernel::{
        disposal::Occasion,
        generation::{Closure, Leaving, Mark, Slots},
        host::{Caller, ChangeKind, Pause},
        scope_manager::{Lease, Request, ScopeManager, all_released},
    },
};

/// What a change has stopped so far.
#[derive(Default)]
pub(super) struct Outage {
    pub(super) down: Down,
    /// The keyed instances that were among it.
    pub(super) keyed: Vec<KeyedInstances>,
    /// They keep those keys, which have no instances meanwhile, from being forgotten.
    leases: Vec<Lease>,
    /// Its slots, and those of the older instances that held it and had to go too.
    pub(super) gone: Slots,
}

impl Outage {
    pub(super) fn has_begun(&self) -> bool {
        !self.down.is_empty()
    }

    /// Stops what `draft` must stop first, unless it is down already. Gives the errors of its tasks and disposers.
    pub(super) async fn extend(
        &mut self,
        manager: &Arc<ScopeManager>,
        draft: &mut Draft,
        kind: ChangeKind,
        callers: &mut Vec<Caller>,
    ) -> Result<Vec<Error>, Error> {
        let mut ids = draft.with_fate(Fate::StopsFirst);
        ids.retain(|id| !self.down.contains_key(id));
        if ids.is_empty() {
            return Ok(Vec::new());
        }
        if manager.host.status.is_stopping() {
            return Err(frozen());
        }
        self.down
            .extend(ids.iter().map(|&id| (id, draft.reach.was_active(id))));
        let spent = draft.with_fate(Fate::Spent);
        let leaving = Leaving::new(draft.old.clone(), ids, &spent);
        let why = if kind == ChangeKind::Stop {
            Closure::Stopped
        } else {
            Closure::Superseded
        };
        let teardown = Teardown::new(manager, &leaving, why, Outcome::Succeeded, Occasion::Change);

        self.pause(&teardown, draft);
        self.await_users(manager, callers).await;
        let is_stopping = |id: ComponentId| leaving.has_component(id);
        let keyed = keyed_instances(manager, &draft.old, is_stopping);
        self.leases
            .extend(keyed.iter().filter_map(|it| it.key.lease()));
        self.keyed.extend(keyed);
        let torn = teardown.by_layers(&spent).await;
        manager.host.changes.amend_pause(|pause| {
            pause.stopping.clear();
            pause.tasks.clear();
        });
        // Some may have been activated while it waited.
        for id in torn.singletons {
            self.down.insert(id, true);
            draft.reach.note_active(id);
        }
        Ok(torn.errors)
    }

    /// Bars lookups, and tells all that must go to hurry.
    fn pause(&mut self, teardown: &Teardown<'_>, draft: &Draft) {
        let leaving = teardown.leaving;
        let changes = &teardown.manager.host.changes;
        self.gone.extend(leaving.components().map(|it| it.slot()));
        // An instance holds only what left with it or later, so the newest come first.
        let earlier = changes.lock().leaving.clone();
        earlier
            .iter()
            .rev()
            .for_each(|earlier| earlier.hurry_holders(&mut self.gone));

        let mut barred = self.gone.clone();
        barred.extend(draft.renewed().map(|id| draft.old.component(id).slot()));
        // A request that is behind uses an older instance of what is renewed, and must see no mixture either.
        let older = earlier.iter().flat_map(|earlier| earlier.components());
        barred.extend(
            older
                .filter(|it| draft.reach.renews(it.id))
                .map(|it| it.slot()),
        );
        let mut stopping = vec![false; draft.old.plan.ids().len()];
        self.gone
            .iter()
            .for_each(|slot| stopping[slot.component.index()] = true);
        let tasks = teardown.tasks_of(|slot| self.gone.contains(&slot));
        changes.update(|ledger| {
            ledger.pause = Some(Arc::new(Pause {
                awaited: barred.clone(),
                barred,
                stopping,
                tasks,
            }));
            ledger.epoch += 1;
            leaving.mark(Mark::Replaced);
        });
        leaving.mark(Mark::Hurried);
        teardown.tell_openers();
    }

    /// Waits for the users of all that is renewed, since they should see no mixture. At the limit it cuts only
    /// those that use what stops.
    async fn await_users(&self, manager: &Arc<ScopeManager>, callers: &mut Vec<Caller>) {
        let changes = &manager.host.changes;
        let Some(pause) = changes.lock().pause.clone() else {
            return;
        };
        let users_of = |slots: &Slots| -> Vec<Arc<Request>> {
            manager
                .open_requests()
                .into_iter()
                .filter(|request| request.has_used(slots))
                .collect()
        };
        let users = users_of(&pause.barred);
        users.iter().for_each(|user| user.tell_replaced());
        // Whoever is about to be awaited cannot wait for the switch.
        let is_awaited = |caller: &mut Caller| {
            caller
                .tasks
                .is_some_and(|tasks| pause.tasks.contains(&tasks))
                || users.iter().any(|user| Some(user.serial) == caller.request)
        };
        for caller in callers.extract_if(.., is_awaited) {
            drop(caller.reply.send(Err(caller_must_end())));
        }

        let is_in_time = all_released(&users, manager.drain_limit()).await;
        changes.amend_pause(|pause| pause.awaited.clone_from(&self.gone));
        let mut late = users_of(&self.gone);
        late.retain(|request| {
            users
                .binary_search_by_key(&request.serial, |user| user.serial)
                .is_ok()
        });
        if !is_in_time && !late.is_empty() {
            report!(
                warn,
                "closing the request scopes that still use what a change must stop first; `dispose_timeout` sets this limit"
            );
            manager.cut(&late).await;
        }
        for request in manager
            .open_requests()
            .iter()
            .filter(|request| !request.has_used(&self.gone))
        {
            request.give_up(&self.gone);
        }
    }
}
