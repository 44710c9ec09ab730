use std::{collections::BTreeSet, time::SystemTime};

use init_core::{ComponentId, Scope, Tag};

use crate::kernel::{ChangeKind, PastChange, Request, ScopeManager, UserKind};

/// What changes are waiting for, and what the last ones did.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Changes {
    /// Whether a change has begun, and has not yet switched or failed.
    pub is_under_way: bool,
    /// What that change was asked to do.
    pub kind: Option<ChangeKind>,
    /// When that change began, after any wait for earlier ones.
    pub began: Option<SystemTime>,
    /// Whether every change that was asked for has ended, and all that it replaced is gone.
    pub is_settled: bool,
    /// The components whose new instances that change is waiting for.
    pub building: Vec<Tag>,
    /// The components that it must stop first, and that are not gone yet.
    pub stopping: Vec<Tag>,
    /// What earlier changes have replaced and is not gone yet, oldest first.
    pub held: Vec<HeldInstance>,
    /// The last 20 that changed anything or failed, newest first.
    pub recent: Vec<PastChange>,
}

/// An old instance of a singleton, or the old instances of a keyed component.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct HeldInstance {
    /// The component's name.
    pub name: Tag,
    /// The generation that made it.
    pub generation: u32,
    /// How many requests, jobs, scheduled runs and health checks keep it.
    pub users: usize,
    /// How many of the users are scheduled runs without a request scope, such as those of [`every`](crate::Instance::every).
    pub scheduled_runs: usize,
    /// How many of the users are health checks.
    pub health_checks: usize,
    /// The components that the users have looked up, by name. Whoever has used one old instance keeps all of that change.
    pub looked_up: Vec<Tag>,
    /// Whether a user, or another old instance, still keeps it. If not, only its own tasks or disposers remain.
    pub is_needed: bool,
    /// When it was replaced.
    pub since: SystemTime,
    /// When the [retire timeout](crate::Builder::retire_timeout) ends its users and tasks, if there is one.
    pub deadline: Option<SystemTime>,
}

impl Changes {
    pub(crate) fn of(manager: &ScopeManager) -> Self {
        let changes = &manager.host.changes;
        // The history is read first, so that `is_settled` covers every change in it.
        let recent = changes.history.changes();
        let ledger = changes.lock();
        let is_settled = ledger.unfinished == 0;
        let is_under_way = ledger.is_changing;
        let turn = ledger.last_turn.filter(|_| is_under_way);
        let staged = ledger.staged.as_ref().map(|it| it.generation.clone());
        let pause = ledger.pause.clone();
        drop(ledger);

        let building = staged.iter().flat_map(|next| {
            let unfinished = next.plan.ids().filter(|&id| next.node(id).is_activating());
            unfinished.map(|id| next.name(id).clone())
        });
        let current = manager.host.generation();
        let stopping = current.plan.ids().filter(|&id| {
            let is_named = pause
                .as_ref()
                .is_some_and(|it| it.stopping.get(id.index()) == Some(&true));
            is_named && (!current.node(id).is_closed() || current.node(id).is_busy())
        });
        Self {
            is_under_way,
            kind: turn.map(|(kind, _)| kind),
            began: turn.map(|(_, began)| began),
            is_settled,
            building: building.collect(),
            stopping: stopping.map(|id| current.name(id).clone()).collect(),
            held: held(manager),
            recent,
        }
    }
}

fn held(manager: &ScopeManager) -> Vec<HeldInstance> {
    let retiring = manager.host.changes.lock().leaving.clone();
    let timeout = manager.host.clock.limits.retire();
    let mut held = Vec::new();
    for leaving in retiring {
        let generation = &leaving.generation;
        let mut keepers = manager.open_requests();
        keepers.retain(|request| request.keeps(|slot| leaving.has(slot)));
        let keepers: Vec<_> = keepers.iter().map(|it| (it, looked_up(it))).collect();
        for &id in &leaving.ids {
            let slot = generation.component(id).slot();
            let is_stored = match generation.descriptor(id).scope() {
                Scope::Request | Scope::Service => continue,
                Scope::Keyed => manager
                    .key_stores()
                    .iter()
                    .any(|key| key.store.lock().instance(slot).is_some()),
                _ => generation.singletons.lock().instance(slot).is_some(),
            };
            if is_stored || generation.node(id).is_busy() {
                let users: Vec<_> = keepers
                    .iter()
                    .filter(|(it, _)| it.keeps(|kept| kept == slot))
                    .collect();
                let count = |kind| users.iter().filter(|(it, _)| it.kind == kind).count();
                let names: BTreeSet<_> = users.iter().flat_map(|(_, names)| names).collect();
                held.push(HeldInstance {
                    name: generation.name(id).clone(),
                    generation: slot.born + 1,
                    users: users.len(),
                    scheduled_runs: count(UserKind::ScheduledRun),
                    health_checks: count(UserKind::HealthCheck),
                    looked_up: names.into_iter().cloned().collect(),
                    is_needed: generation.node(id).is_held(),
                    since: leaving.since,
                    deadline: timeout.and_then(|it| leaving.since.checked_add(it)),
                });
            }
        }
    }
    held
}

/// The components that a request which keeps old instances has looked up.
fn looked_up(request: &Request) -> Vec<Tag> {
    let Some(view) = request.view() else {
        return Vec::new();
    };
    // A lookup that comes after a further switch may be of a component that this view does not know.
    let is_known = |id: &ComponentId| id.index() < view.plan.ids().len();
    let used = request.looked_up().into_iter().filter(is_known);
    used.map(|id| view.name(id).clone()).collect()
}
