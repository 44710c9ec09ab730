//! Nothing waits for something unrelated.
//!
//! Each rule takes a time in which something waits, and lists all that it may wait for. No stretch of that time which
//! is longer than [`PROMPT`] may be without a cause. This holds in lasting weather only.

use std::{collections::BTreeMap, ops::Range};

use super::{Checker, Verdict, log::*, require};
use crate::{event::*, scenario::*};

/// Longer than any chain of brief pauses, and shorter than any long one.
const PROMPT: u64 = 1500;

/// In milliseconds.
type Times = Range<u64>;

impl Checker<'_> {
    pub(super) fn progress(&self) -> Verdict {
        for lookup in self.log.lookups.values() {
            self.lookup_is_answered(lookup)?;
        }
        for change in &self.log.changes {
            self.change_is_answered(change)?;
        }
        for history in self.log.instances.values() {
            self.task_begins(history)?;
            self.replaced_task_is_told(history)?;
            self.replaced_instance_goes(history)?;
        }
        self.added_beans_start()?;
        self.schedules()
    }

    /// The first stretch of `wait` before the shutdown that is too long, and that none of `causes` covers.
    fn stall(&self, wait: Times, causes: impl IntoIterator<Item = Times>) -> Option<Times> {
        let end = wait.end.min(self.log.time(self.log.stopping));
        let mut causes: Vec<_> = causes.into_iter().filter(|it| it.start <= it.end).collect();
        causes.sort_by_key(|it| it.start);
        let mut covered = wait.start;
        for cause in causes.into_iter().chain(std::iter::once(end..end)) {
            let next = cause.start.min(end);
            if next.saturating_sub(covered) > PROMPT {
                return Some(covered..next);
            }
            covered = covered.max(cause.end);
        }
        None
    }

    fn times(&self, from: Position, to: Position) -> Times {
        self.log.time(from)..self.log.time(to)
    }

    /// The times of the changes that stop something first, and renew the node `id`.
    fn pauses(&self, id: NodeId) -> impl Iterator<Item = Times> {
        let changes = self.log.changes.iter();
        let pausing = changes.filter(move |it| it.stops_anything_first() && it.reach.renews[id]);
        pausing.map(|it| self.times(it.asked, it.answered))
    }

    /// The instances that are, or belong to, one of this identity.
    fn all_of(&self, identity: Option<Identity>) -> impl Iterator<Item = &History<'_>> {
        let all = self.log.instances.values();
        all.filter(move |it| {
            self.log
                .owner(it)
                .is_some_and(|owner| owner.identity == identity)
        })
    }

    /// When an instance is busy ending: finishing its work, or being disposed.
    fn winding_down(&self, history: &History<'_>) -> impl Iterator<Item = Times> {
        history.spans.iter().map(|span| match span.hook {
            Hook::Task | Hook::Backing => self.times(span.told, span.ended),
            _ => self.times(span.began, span.ended),
        })
    }

    /// A lookup waits only for a change that stops something first, or for the instances of evicted keys to go.
    fn lookup_is_answered(&self, lookup: &Asking) -> Verdict {
        let nodes = &self.scenario.nodes;
        let needs_keyed = |test: &dyn Fn(&Node) -> bool| {
            let is_such = |id: NodeId| nodes[id].life == Life::Keyed && test(&nodes[id]);
            self.order.needs.finds(lookup.target, is_such)
        };
        let mut causes: Vec<_> = self.pauses(lookup.target).collect();
        let keyed = self.log.instances.values();
        let keyed = keyed.filter(|it| self.log.owner(it).is_some_and(|it| it.birth.key.is_some()));
        if needs_keyed(&|_| true) {
            causes.extend(keyed.clone().flat_map(|it| self.winding_down(it)));
        }
        if needs_keyed(&|node| node.exclusive) {
            let key = lookup.scope.and_then(|id| self.log.scopes[&id].key);
            let own = keyed.filter(|it| self.log.owner(it).is_some_and(|it| it.birth.key == key));
            causes.extend(own.map(|it| self.times(it.built, it.dropped)));
        }
        let stall = self.stall(self.times(lookup.began, lookup.ended), causes);
        require!(
            stall.is_none(),
            LookupProgress,
            "a lookup of n{} waited {stall:?}",
            lookup.target
        );
        Ok(())
    }

    /// A change waits only for what it or an earlier one stops first, for the users of that, for the disposal of what
    /// was made in vain, and for the retries of content that is still broken.
    fn change_is_answered(&self, change: &Changing) -> Verdict {
        let answered = match self.log.events[change.asked] {
            _ if change.is_eviction() => return Ok(()),
            Event::Asked(..) => change.answered,
            // Nobody is told of a rebuild, so it is enough that it gets as far as the provider.
            _ => self.next_try(change),
        };
        let mut causes = self.retries_of_broken_content();
        let all = || self.log.instances.values();
        causes.extend(
            all()
                .filter(|it| it.given.is_empty())
                .flat_map(|it| self.winding_down(it)),
        );
        for first in self
            .log
            .changes
            .iter()
            .filter(|it| it.stops_anything_first())
        {
            let renews = |id: &NodeId| first.reach.renews[*id];
            let users = self
                .log
                .scopes
                .values()
                .filter(|it| it.targets.iter().any(renews));
            let renewed = all().filter(|it| {
                let owner = self.log.owner(it).unwrap_or(it);
                // An evicted key's instance may hold what stops, and goes with all of that key.
                renews(&owner.birth.node) || owner.birth.key.is_some()
            });
            let during = self.times(first.asked, first.answered);
            let waits = users
                .map(|it| self.times(it.opened, it.left))
                .chain(renewed.flat_map(|it| self.winding_down(it)));
            causes.extend(waits.map(|it| it.start.max(during.start)..it.end.min(during.end)));
        }
        let stall = self.stall(self.times(change.asked, answered), causes);
        require!(
            stall.is_none(),
            ChangeProgress,
            "{:?} waited {stall:?}",
            change.change
        );
        Ok(())
    }

    fn next_try(&self, rebuild: &Changing) -> Position {
        let is_try = |event: &Event| {
            matches!(
                event,
                Event::Built(_) | Event::Failed(..) | Event::Switched(_)
            )
        };
        let later = self.log.events[rebuild.asked..].iter().position(is_try);
        let Event::Broke(id, _) = self.log.events[rebuild.asked] else {
            unreachable!("a rebuild begins with a failure");
        };
        // An instance that was never given to anybody may have been staged, and one that is old needs no rebuild.
        let owner = self.log.owner(&self.log.instances[&id]);
        match owner
            .is_some_and(|it| self.log.time(rebuild.asked) < self.current_but_for(it, rebuild))
        {
            true => later.map_or(OPEN, |it| rebuild.asked + it),
            false => rebuild.asked,
        }
    }

    /// Until when a singleton would be certain to be current, if it were not for this change.
    fn current_but_for(&self, owner: &History<'_>, change: &Changing) -> u64 {
        let since = owner
            .given
            .iter()
            .map(|call| self.log.lookups[call].since)
            .max();
        let others = self.changes_after(since.unwrap_or(OPEN));
        let others =
            others.filter(|it| it.asked != change.asked && it.reach.renews[owner.birth.node]);
        since.map_or(0, |_| {
            others
                .map(|it| self.log.time(it.asked))
                .fold(NEVER, u64::min)
        })
    }

    /// The pauses of the provider that judges the content, each until the source is edited.
    fn retries_of_broken_content(&self) -> Vec<Times> {
        let mut pauses: Vec<Times> = Vec::new();
        for (at, event) in self.log.events.iter().enumerate() {
            let now = self.log.time(at);
            match event {
                Event::Rejected => pauses.push(now..now + JUDGE_PAUSE),
                Event::Asked(_, Change::Reload(Edit::Renew)) => {
                    pauses.iter_mut().for_each(|it| it.end = it.end.min(now));
                }
                _ => {}
            }
        }
        pauses
    }

    /// The task of a current instance waits only for the tasks of its own predecessors.
    fn task_begins(&self, history: &History<'_>) -> Verdict {
        let Some(owner) = self
            .log
            .owner(history)
            .filter(|_| self.node(history).task.is_some())
        else {
            return Ok(());
        };
        let began = self
            .log
            .time(history.span(Hook::Task).map_or(OPEN, |it| it.began));
        let predecessors = || {
            self.all_of(owner.identity)
                .filter(|it| it.owner != history.owner)
        };
        for lookup in owner.given.iter().map(|call| &self.log.lookups[call]) {
            let wait = self.log.time(lookup.ended)..began.min(self.current_after(owner, lookup));
            let work = predecessors().flat_map(History::work);
            let stall = self.stall(wait, work.map(|it| self.times(it.began, it.ended)));
            require!(
                stall.is_none(),
                TaskProgress,
                "the task of #{} waited {stall:?}",
                history.birth.id
            );
        }
        Ok(())
    }

    /// It is told at the dispose timeout at the latest, or at once if it opens scopes, and ends at the limit.
    fn replaced_task_is_told(&self, history: &History<'_>) -> Verdict {
        let Some((owner, task)) = self.log.owner(history).zip(history.span(Hook::Task)) else {
            return Ok(());
        };
        let replaced = self.log.time(owner.replaced);
        let is_server = self.node(history).lookup;
        let delay = if is_server { 0 } else { self.limits.dispose };
        // One that a request begins in a key which has been evicted has that time from its own beginning.
        let due = match owner.birth.key {
            Some(_) => replaced
                .max(self.log.time(task.began))
                .saturating_add(delay),
            None => replaced
                .saturating_add(delay)
                .max(self.log.time(task.began)),
        };
        let id = history.birth.id;
        let stall = self.stall(due..self.log.time(task.told.min(task.ended)), []);
        require!(
            stall.is_none(),
            TaskProgress,
            "the task of #{id} was not told {stall:?}"
        );
        let limit = replaced.saturating_add(self.limits.retire.max(2 * self.limits.dispose));
        // One that was told only at the limit has the dispose timeout from its turn.
        let goes_before = |it: &&History<'_>| {
            it.held.contains(&id)
                || (it.built < owner.replaced && self.comes_after(it.birth.node, owner.birth.node))
        };
        let turn = self
            .log
            .instances
            .values()
            .filter(goes_before)
            .map(|it| it.stop_ended().unwrap_or(it.dropped))
            .max();
        let limit = limit.max(
            self.log
                .time(turn.unwrap_or(0))
                .saturating_add(self.limits.dispose),
        );
        let stall = history
            .work()
            .find_map(|it| self.stall(limit..self.log.time(it.ended), []));
        // That of an evicted key waits for the requests of the key, which nothing cuts.
        require!(
            stall.is_none() || owner.birth.key.is_some(),
            RetirementProgress,
            "#{id} worked on {stall:?}"
        );
        Ok(())
    }

    /// A replaced instance waits only for its own work, its holders, and the requests that keep it, up to the limit.
    fn replaced_instance_goes(&self, history: &History<'_>) -> Verdict {
        if history.identity.is_none() || history.replaced == OPEN {
            return Ok(());
        }
        let Birth { id, node, key, .. } = *history.birth;
        let limit = self.log.time(history.replaced) + self.limits.retire;
        let mut causes: Vec<_> = self.winding_down(history).collect();
        for scope in self
            .log
            .scopes
            .values()
            .filter(|it| it.opened < history.replaced)
        {
            let open = self.times(scope.opened, scope.left);
            if key.is_some() && key == scope.key {
                causes.push(open);
            } else if self.may_keep(scope, history.replaced)[node] {
                causes.push(open.start..open.end.min(limit));
            }
        }
        // An evicted key goes by layers. So this or a holder may wait for any other instance of its key, until it is gone.
        let waiting = self.log.instances.values();
        let waiting = waiting.filter(|it| it.birth.id == id || it.held.contains(&id));
        for it in waiting.filter(|it| it.birth.key.is_some()) {
            let family = self.log.instances.values();
            let family = family.filter(|other| other.owner == it.owner);
            let gone = family.map(|it| it.stop_ended().unwrap_or(it.dropped)).max();
            let gone = self.log.time(gone.unwrap_or(OPEN));
            let is_of_its_key = |other: &&History<'_>| {
                let owner = self.log.owner(other);
                owner.is_some_and(|owner| owner.birth.key == it.birth.key)
            };
            let others = self.log.instances.values().filter(is_of_its_key);
            let waits = others.flat_map(|other| self.winding_down(other));
            causes.extend(waits.filter(|it| it.start <= gone));
        }
        for other in self.log.instances.values() {
            let is_later = self.comes_after(other.birth.node, node);
            if other.held.contains(&id) || (is_later && other.built < history.replaced) {
                causes.push(self.times(other.built, other.stop_ended().unwrap_or(other.dropped)));
            } else if is_later || other.owner == Some(id) {
                causes.extend(self.winding_down(other));
            }
        }
        let stall = self.stall(
            self.times(
                history.replaced,
                history.first_disposer().min(history.dropped),
            ),
            causes,
        );
        require!(
            stall.is_none(),
            RetirementProgress,
            "#{id} was left waiting {stall:?}"
        );
        Ok(())
    }

    /// Whether a way from one node to the other leads over an `after` edge.
    fn comes_after(&self, from: NodeId, to: NodeId) -> bool {
        let needs = &self.order.needs;
        needs.finds(from, |via| {
            let mut earlier = self.scenario.nodes[via].after.iter();
            earlier.any(|first| needs.finds(*first, |it| it == to))
        })
    }

    /// By node: all that a change renews along with something that the scope has used, or keeps already.
    fn may_keep(&self, scope: &Scope, until: Position) -> Vec<bool> {
        let changes = self.changes_after(scope.opened);
        let changes: Vec<_> = changes
            .filter(|it| it.asked < until && !it.is_eviction())
            .collect();
        let mut kept = vec![false; self.scenario.nodes.len()];
        let mut keeps_content = false;
        for change in changes.iter().cycle().take(changes.len().pow(2)) {
            let renews = &change.reach.renews;
            let is_reload = matches!(change.change, Change::Reload(_));
            if scope.targets.iter().any(|id| renews[*id])
                || kept
                    .iter()
                    .zip(renews)
                    .any(|(kept, renews)| *kept && *renews)
                || (is_reload && keeps_content)
            {
                kept.iter_mut()
                    .zip(renews)
                    .for_each(|(kept, renews)| *kept |= renews);
                keeps_content |= is_reload;
            }
        }
        kept
    }

    fn may_be_absent(&self, id: NodeId) -> bool {
        self.log
            .changes
            .iter()
            .any(|it| it.reach.stops_first[id] && self.leaves_absent(it))
    }

    fn added_beans_start(&self) -> Verdict {
        for (at, _) in self
            .log
            .reloads()
            .filter(|(at, it)| it.has_bean && *at < self.log.stopping)
        {
            for (id, node) in self.scenario.nodes.iter().enumerate() {
                let is_due = node.needs_bean && node.life == Life::Eager && !self.may_be_absent(id);
                let mut its = self.log.instances.values().filter(|it| it.birth.node == id);
                let is_there = its.any(|it| it.built < at && at < it.first_disposer());
                require!(
                    is_there || !is_due,
                    NewestContent,
                    "n{id} was not started with its bean"
                );
            }
        }
        Ok(())
    }

    /// An instance that an old request made after the switch gets its successor outside any change. If that fails, the
    /// component has no instance until it is next asked for. `all` are its instances.
    fn failed_successors(&self, all: &[&History<'_>]) -> Vec<Times> {
        let id = all[0].birth.node;
        let was_made_late = |made: &History<'_>| {
            let lookups = self.log.lookups.values();
            let mut asking = lookups.filter(|it| (it.began..it.ended).contains(&made.built));
            asking.any(|lookup| {
                let mut changes = self.changes_after(lookup.since);
                changes.any(|it| it.reach.renews[id] && it.asked < made.built)
            })
        };
        let absence = |(at, event): (Position, &Event)| {
            let last = all.iter().rfind(|it| it.built < at)?;
            let next = all.iter().find(|it| at < it.built);
            (*event == Event::Failed(id, None) && was_made_late(last))
                .then(|| self.times(at, next.map_or(OPEN, |it| it.built)))
        };
        self.log
            .events
            .iter()
            .enumerate()
            .filter_map(absence)
            .collect()
    }

    /// Over all the instances of a component, no run is doubled, and none is lost.
    fn schedules(&self) -> Verdict {
        let mut scheduled = BTreeMap::<_, Vec<_>>::new();
        for history in self.log.instances.values() {
            if let Some((identity, schedule)) =
                history.identity.zip(self.node(history).schedule.as_ref())
            {
                scheduled
                    .entry((identity, schedule.period))
                    .or_default()
                    .push(history);
            }
        }
        for ((identity @ (id, _, key), period), all) in scheduled {
            let runs = all
                .iter()
                .flat_map(|it| it.work())
                .filter(|it| it.hook != Hook::Task);
            let mut runs: Vec<_> = runs.map(|it| self.times(it.began, it.ended)).collect();
            runs.sort_by_key(|it| it.start);
            for (count, run) in (1..).zip(&runs) {
                let is_due = self.log.time(all[0].built) + count * period <= run.start;
                require!(
                    is_due,
                    Schedule,
                    "n{id} had run {count} times by {}",
                    run.start
                );
            }
            if key.is_some() || self.scenario.nodes[id].needs_bean || self.may_be_absent(id) {
                continue;
            }
            // It is due a period after it was last free, but not while one instance hands over to the next.
            let mut causes: Vec<_> = runs
                .iter()
                .map(|it| it.start..it.end.saturating_add(period))
                .collect();
            causes.extend(self.pauses(id));
            causes.extend(self.failed_successors(&all));
            for history in &all {
                let family = self
                    .all_of(Some(identity))
                    .filter(|it| it.owner == history.owner);
                let ended = family.flat_map(History::work).map(|it| it.ended).max();
                causes.extend(ended.map(|ended| self.times(history.stop_began(), ended)));
            }
            let first = all.iter().flat_map(|it| it.work()).map(|it| it.began).min();
            let due = self.log.time(first.unwrap_or(OPEN)).saturating_add(period);
            let stall = self.stall(due..NEVER, causes);
            require!(stall.is_none(), Schedule, "n{id} did not run {stall:?}");
        }
        Ok(())
    }
}
