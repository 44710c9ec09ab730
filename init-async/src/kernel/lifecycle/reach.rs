//! Working out what a change must renew, before anything is touched.

use std::{collections::BTreeMap, sync::Arc};

use init_core::{ComponentId, Edge, EdgeKind, Plan};

use crate::{
    error::{Error, ErrorKind},
    kernel::{
        generation::{Closure, Definition, Generation, Mark, Stopped},
        store::SlotId,
    },
};

/// What is asked of the components, as the new plan numbers them.
pub(super) enum Aim {
    Restart(Vec<ComponentId>),
    Stop(Vec<ComponentId>),
    /// To restart the instance in this slot if it is still current, and to bring back what the last try left absent.
    Rebuild(SlotId),
    /// Only to follow the new plan.
    Follow,
}

/// What a change has stopped first and has yet to make anew, each with whether it was active.
pub(super) type Down = BTreeMap<ComponentId, bool>;

/// What a change does to one component.
#[derive(Clone, Copy, PartialEq)]
pub(super) enum Fate {
    Stays,
    /// A finished action that was given something which is renewed. It stays, but what it owns goes.
    Spent,
    /// It gets a new node, and its old instances leave after the switch.
    Replaced,
    /// It gets a new node, and its old instances must be gone before the new ones are made.
    StopsFirst,
}

/// How far a change reaches.
pub(super) struct Reach {
    /// By component index.
    fates: Vec<Fate>,
    /// By component index, whether it has an instance in the registry's store, or one on its way.
    was_active: Vec<bool>,
    stopped: BTreeMap<ComponentId, Stopped>,
}

impl Reach {
    /// `old` knows every id of `plan`.
    pub(super) fn of(
        old: &Generation,
        plan: &Plan,
        definitions: &[Arc<Definition>],
        aim: &Aim,
        down: &Down,
    ) -> Result<Self, Error> {
        let singletons = old.singletons.lock();
        let was_active: Vec<_> = plan
            .ids()
            .map(|id| {
                down.get(&id)
                    .copied()
                    .unwrap_or(!singletons.is_idle(old.component(id).slot()))
            })
            .collect();
        let is_done = |id| {
            plan.descriptor(id).is_action()
                && !old.definition(id).extras().reruns
                && singletons.instance(old.component(id).slot()).is_some()
        };
        let is_finished_action: Vec<_> = plan.ids().map(is_done).collect();
        drop(singletons);
        let holds = |edge: &Edge| !is_finished_action[edge.from.index()];

        let stopped = stopped(old, plan, aim, &was_active, holds)?;
        let new_code = |id| &definitions[plan.descriptor(id).token()];
        let has_new_code = |id| !Arc::ptr_eq(&old.component(id).definition, new_code(id));
        let is_rewired =
            |id: ComponentId| !is_finished_action[id.index()] && !plan.wires_alike(&old.plan, id);
        let differs = |&id: &ComponentId| {
            (has_new_code(id) && !plan.has_removed(id))
                || is_rewired(id)
                || down.contains_key(&id)
                || plan.has_removed(id) != old.plan.has_removed(id)
                || stopped.contains_key(&id) != old.stopped.contains_key(&id)
        };
        let mut first: Vec<_> = plan.ids().filter(differs).collect();
        match aim {
            Aim::Restart(named) => first.extend(named),
            Aim::Rebuild(slot) if old.has_slot(*slot) => first.push(slot.component),
            _ => {}
        }
        let carries = |edge: &Edge| {
            holds(edge) && !(has_new_code(edge.to) && reads_alike(old, plan, definitions, edge))
        };
        let renewed = plan.with_holders(first, carries);

        let stops_first = |&id: &ComponentId| {
            let is_exclusive =
                old.definition(id).extras().is_exclusive || new_code(id).extras().is_exclusive;
            let is_there = !old.node(id).is_closed() && !old.plan.has_removed(id);
            down.contains_key(&id)
                || (renewed[id.index()]
                    && is_there
                    && (is_exclusive || matches!(aim, Aim::Stop(_))))
        };
        let stopping = plan.with_holders(plan.ids().filter(stops_first).collect(), carries);
        let is_spent = |id: ComponentId| {
            is_finished_action[id.index()]
                && old
                    .plan
                    .graph()
                    .dependencies(id)
                    .iter()
                    .any(|edge| edge.kind == EdgeKind::Direct && renewed[edge.to.index()])
        };
        let fate = |id: ComponentId| match (renewed[id.index()], stopping[id.index()]) {
            (_, true) => Fate::StopsFirst,
            (true, false) => Fate::Replaced,
            _ if is_spent(id) => Fate::Spent,
            _ => Fate::Stays,
        };
        Ok(Self {
            fates: plan.ids().map(fate).collect(),
            was_active,
            stopped,
        })
    }

    /// For going back to `old`, after what is `down` could not be made anew. If that was a rebuild of the component
    /// `broken_by`, there is nothing better to go back to, and it all stays absent.
    pub(super) fn undoing(old: &Generation, down: &Down, broken_by: Option<ComponentId>) -> Self {
        let mut stopped = old.stopped.clone();
        for (&id, &was_active) in down.iter().filter(|_| broken_by.is_some()) {
            stopped.entry(id).or_insert(Stopped {
                is_named: true,
                was_active,
                broken_by,
            });
        }
        let fate = |id| {
            if down.contains_key(&id) {
                Fate::StopsFirst
            } else {
                Fate::Stays
            }
        };
        Self {
            fates: old.plan.ids().map(fate).collect(),
            was_active: old
                .plan
                .ids()
                .map(|id| down.get(&id) == Some(&true))
                .collect(),
            stopped,
        }
    }

    pub(super) fn fate(&self, id: ComponentId) -> Fate {
        self.fates[id.index()]
    }

    pub(super) fn renews(&self, id: ComponentId) -> bool {
        matches!(self.fate(id), Fate::Replaced | Fate::StopsFirst)
    }

    pub(super) fn was_active(&self, id: ComponentId) -> bool {
        self.was_active[id.index()]
    }

    /// For one that was activated after this had been worked out.
    pub(super) fn note_active(&mut self, id: ComponentId) {
        self.was_active[id.index()] = true;
    }

    /// The generation that follows `old`. Its new nodes are marked as staged.
    pub(super) fn successor(
        &self,
        old: &Generation,
        plan: Plan,
        definitions: Vec<Arc<Definition>>,
    ) -> Generation {
        let renewed: Vec<_> = plan.ids().map(|id| self.renews(id)).collect();
        let mut next = if renewed.contains(&true) {
            old.successor(plan, definitions, &renewed)
        } else {
            old.revision(plan, definitions)
        };
        next.stopped = self.stopped.clone();
        for id in next.plan.ids().filter(|&id| self.renews(id)) {
            let node = next.node(id);
            if next.plan.has_removed(id) || next.stopped.contains_key(&id) {
                node.close(Closure::Stopped);
            }
            node.mark(Mark::Staged);
            node.mark(Mark::TasksHeld);
        }
        next
    }

    /// The singletons of `next` that are to be made without being asked for.
    pub(super) fn wanted(
        &self,
        old: &Generation,
        next: &Generation,
        has_started: bool,
    ) -> Vec<ComponentId> {
        let is_wanted = |&id: &ComponentId| {
            let scope = next.descriptor(id).scope();
            let is_renewed = self.renews(id);
            let was_running =
                self.was_active[id.index()] || old.stopped.get(&id).is_some_and(|it| it.was_active);
            let is_started = has_started
                && next.descriptor(id).is_started()
                && (is_renewed || !old.descriptor(id).is_started());
            scope.is_singleton()
                && !next.node(id).is_closed()
                && (is_started || (is_renewed && was_running))
        };
        next.plan
            .stop()
            .layers()
            .rev()
            .flatten()
            .copied()
            .filter(is_wanted)
            .collect()
    }
}

/// What is stopped after the change: what has been named to be, and all that holds it.
fn stopped(
    old: &Generation,
    plan: &Plan,
    aim: &Aim,
    was_active: &[bool],
    holds: impl Fn(&Edge) -> bool,
) -> Result<BTreeMap<ComponentId, Stopped>, Error> {
    let mut is_named: Vec<_> = plan
        .ids()
        .map(|id| old.stopped.get(&id).is_some_and(|it| it.is_named))
        .collect();
    if let Aim::Restart(ids) | Aim::Stop(ids) = aim {
        ids.iter()
            .for_each(|id| is_named[id.index()] = matches!(aim, Aim::Stop(_)));
    }
    let broken_by = |id: ComponentId| old.stopped.get(&id).and_then(|it| it.broken_by);
    // What a failed rebuild has left absent comes back with the next try, or with a restart of something that it holds.
    let restarted = match aim {
        Aim::Restart(ids) => plan.with_holders(ids.clone(), &holds),
        _ => Vec::new(),
    };
    for &id in old.stopped.keys() {
        let comes_back = broken_by(id).is_some_and(|broken| match aim {
            Aim::Rebuild(slot) => broken == slot.component,
            Aim::Restart(_) => restarted[id.index()],
            Aim::Stop(_) | Aim::Follow => false,
        });
        is_named[id.index()] &= !comes_back;
    }
    let named: Vec<_> = plan
        .ids()
        .filter(|&id| is_named[id.index()] && !plan.has_removed(id))
        .collect();
    let is_stopped = plan.with_holders(named.clone(), &holds);
    if let Aim::Restart(ids) = aim
        && let Some(&id) = ids.iter().find(|id| is_stopped[id.index()])
    {
        let cause = named
            .iter()
            .find(|&&named| plan.with_holders(vec![named], &holds)[id.index()])
            .unwrap_or(&id);
        let name = plan.descriptor(id).name();
        let cause = plan.descriptor(*cause).name();
        let message = format!(
            "`{name}` cannot be restarted: it holds `{cause}`, which is stopped; restart that instead"
        );
        return Err(Error::about(ErrorKind::Stopped, name, message));
    }
    let entry = |id: ComponentId| {
        let was_active = old
            .stopped
            .get(&id)
            .map_or(was_active[id.index()], |it| it.was_active);
        let is_named = is_named[id.index()];
        let is_stopped_now = matches!(aim, Aim::Stop(ids) if ids.contains(&id));
        (
            id,
            Stopped {
                is_named,
                was_active,
                broken_by: broken_by(id).filter(|_| is_named && !is_stopped_now),
            },
        )
    };
    Ok(plan
        .ids()
        .filter(|id| is_stopped[id.index()])
        .map(entry)
        .collect())
}

/// Whether the holder takes only parts of a value, such as settings of the configuration, and those are as they were.
fn reads_alike(
    old: &Generation,
    plan: &Plan,
    definitions: &[Arc<Definition>],
    edge: &Edge,
) -> bool {
    let holder = plan.descriptor(edge.from);
    let held = plan.descriptor(edge.to);
    let values = old
        .definition(edge.to)
        .source
        .constant()
        .zip(definitions[held.token()].source.constant());
    let Some((before, after)) = values.filter(|_| !holder.is_relay()) else {
        return false;
    };
    let is_alike = |at: usize| {
        let check = definitions[holder.token()]
            .extras()
            .checks
            .iter()
            .find(|check| check.need == at);
        check
            .and_then(|check| check.digest.as_ref())
            .is_some_and(|digest| {
                let key = holder.needs()[at].selector();
                digest(before.clone(), key) == digest(after.clone(), key)
            })
    };
    plan.links(edge.from)
        .iter()
        .enumerate()
        .all(|(at, link)| !link.targets().contains(&edge.to) || is_alike(at))
}
