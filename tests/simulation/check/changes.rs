//! What restarts, stops, reloads and evictions must never do.

use std::collections::BTreeMap;

use init_async::ErrorKind;

use super::{Checker, Verdict, ending::is_failure, log::*, require};
use crate::{event::*, scenario::*};

impl Checker<'_> {
    pub(super) fn changes(&self) -> Verdict {
        self.nothing_goes_while_a_request_uses_it()?;
        self.nobody_sees_two_generations()?;
        self.one_at_a_time()?;
        let is_in_time = self.log.position(&Event::Stopped) < self.log.position(&Event::TimeRanOut);
        require!(
            is_in_time || !self.is_calm(),
            NoNeedlessWait,
            "a limit ran out"
        );
        Ok(())
    }

    fn is_calm(&self) -> bool {
        self.scenario.weather == Weather::Calm && !self.may_wait_in_a_loop()
    }

    pub(super) fn may_wait_in_a_loop(&self) -> bool {
        self.order.may_wait_for_own_change || self.may_loop_through_a_scope()
    }

    fn changes_before(&self, at: Position) -> impl Iterator<Item = &Changing> {
        self.log.changes.iter().filter(move |it| it.asked < at)
    }

    /// What has stopped first is not made again once a shutdown has cut the change short.
    pub(super) fn stays_down(&self, at: Position) -> bool {
        self.log.stopping < at && self.changes_before(at).any(Changing::stops_anything_first)
    }

    /// A shutdown ends the pause before a retry.
    pub(super) fn may_be_retrying(&self, at: Position) -> bool {
        let has_retries =
            |it: &Event| matches!(*it, Event::Failed(id, _) if self.scenario.nodes[id].retries > 0);
        self.log.stopping < at && self.log.events[..at].iter().any(has_retries)
    }

    /// A hook that a change waits for cannot wait in turn for what the change has stopped first.
    pub(super) fn may_be_awaited(&self, target: NodeId, at: Position) -> bool {
        self.log.events[..at].iter().any(is_failure)
            && self
                .changes_before(at)
                .any(|it| it.reach.stops_first[target])
    }

    /// A `stop` leaves components without an instance. So does a failed rebuild of an exclusive one, until the next try.
    pub(super) fn leaves_absent(&self, change: &Changing) -> bool {
        match self.log.events[change.asked] {
            Event::Asked(_, change) => matches!(change, Change::Stop(_)),
            _ => change.stops_anything_first(),
        }
    }

    pub(super) fn a_change_explains(&self, kind: ErrorKind, at: Position) -> bool {
        let has_beans = self.scenario.nodes.iter().any(|it| it.needs_bean);
        match kind {
            ErrorKind::Stopped => {
                has_beans || self.changes_before(at).any(|it| self.leaves_absent(it))
            }
            ErrorKind::Timeout => self.scenario.changes && self.may_wait_in_a_loop(),
            ErrorKind::Missing | ErrorKind::Unmatched => has_beans,
            _ => false,
        }
    }

    /// Once, and once more for each try of a change that reaches it, or twice if that may have to be undone.
    pub(super) fn most_builds(&self, id: NodeId, key: Option<usize>) -> usize {
        let nodes = &self.scenario.nodes;
        let changes = &self.log.changes;
        if nodes[id].life == Life::Request {
            return 1;
        }
        let is_edited = changes
            .iter()
            .any(|it| matches!(it.change, Change::Reload(edit) if edit != Edit::Nothing));
        let holds = |test: &dyn Fn(NodeId) -> bool| self.order.holds.finds(id, test);
        let reaches = |it: &&Changing| match it.change {
            Change::Restart(named) | Change::RestartWith(named) | Change::Stop(named) => {
                holds(&|held| {
                    self.scenario.innermost(held) == self.scenario.innermost(named)
                        || nodes[held].many
                })
            }
            // An edit that one reload has failed on is still there for the next.
            Change::Reload(_) => {
                is_edited && holds(&|held| nodes[held].configured || nodes[held].needs_bean)
            }
            Change::Evict(evicted) => key == Some(evicted),
        };
        let is_stopped = changes
            .iter()
            .filter(reaches)
            .any(|it| matches!(it.change, Change::Stop(_)));
        // Any restart may bring back what was stopped.
        let counted = changes.iter().filter(|it| is_stopped || reaches(it));
        // A change that is retrying gives way to a reload, and begins again.
        let may_retry = |it: &Event| matches!(*it, Event::Failed(id, _) if nodes[id].retries > 0);
        let gives_way = self.log.events.iter().any(may_retry) && counted.clone().next().is_some();
        let reloads = changes
            .iter()
            .filter(|it| gives_way && matches!(it.change, Change::Reload(_)));
        let builds = |it: &Changing| it.tries * if it.stops_anything_first() { 2 } else { 1 };
        1 + counted.map(builds).sum::<usize>() + reloads.count()
    }

    /// A task that waits for a change, or for an earlier instance of its key, may be stopped before it has begun.
    pub(super) fn may_never_begin(&self, history: &History<'_>) -> bool {
        let is_of_its_key = |it: &History<'_>| {
            it.built < history.built
                && it.birth.key.is_some()
                && history
                    .birth
                    .key
                    .is_none_or(|key| it.birth.key == Some(key))
        };
        // A change may also come before the task has been polled for the first time.
        let is_in_time = |it: &Changing| self.log.time(it.asked) <= self.log.time(history.built);
        let has_to_wait = self.changes_before(history.dropped).any(is_in_time)
            || self.log.instances.values().any(is_of_its_key);
        // Where nothing hangs, every wait is over before a silence that is longer than any pause.
        let end = history
            .first_disposer()
            .min(self.let_go(history))
            .min(self.log.stopping);
        let mut life = history.built + 1..end.min(self.log.events.len());
        let outlives_a_silence = life.any(|at| self.log.time(at) - self.log.time(at - 1) > 900);
        has_to_wait && !(self.is_calm() && outlives_a_silence)
    }

    /// When the registry let go of it, as far as the log shows. A provider that keeps what it got from a supplier delays
    /// the drop, and then only the making of a successor tells.
    fn let_go(&self, history: &History<'_>) -> Position {
        let all = || self.log.instances.values();
        let mut fetched = all().flat_map(|it| &it.birth.fetched);
        let holds_it = |id: &InstanceId| {
            self.log
                .with_held(*id)
                .any(|it| it.birth.id == history.birth.id)
        };
        let owner = self.log.owner(history).filter(|_| fetched.any(holds_it));
        let successor = owner.and_then(|owner| {
            all().find(|it| it.identity == owner.identity && it.built > owner.built)
        });
        successor.map_or(history.dropped, |it| it.built)
    }

    fn sightings(&self) -> impl Iterator<Item = (Position, ScopeId, InstanceId)> {
        self.log
            .events
            .iter()
            .enumerate()
            .filter_map(|(at, event)| match *event {
                Event::Saw(scope, id) => Some((at, scope, id)),
                _ => None,
            })
    }

    fn nothing_goes_while_a_request_uses_it(&self) -> Verdict {
        for (_, scope, seen) in self.sightings() {
            let Scope { key, mut left, .. } = self.log.scopes[&scope];
            // A shutdown goes by layers, and not by what a run uses.
            if key.is_none() {
                left = left.min(self.log.stopping);
            }
            for used in self.log.with_held(seen) {
                let began = used.first_disposer();
                let is_free = left <= began
                    || self.is_late(began)
                    || self.cut_from(scope) <= self.log.time(began);
                let id = used.birth.id;
                require!(
                    is_free,
                    NotDisposedInUse,
                    "#{id} was disposed while the scope {scope} used it"
                );
            }
        }
        Ok(())
    }

    /// A change has stopped it first since the scope was opened, and did not wait, since the scope had not asked for it.
    /// A scope that is behind another change then gets the new instance, as the limits of the guarantees say.
    fn could_not_be_kept(&self, at: Position, scope: ScopeId, seen: InstanceId) -> bool {
        let node = self.log.instances[&seen].birth.node;
        let opened = self.log.scopes[&scope].opened;
        let changes = || self.changes_after(opened).filter(|it| it.asked < at);
        let is_behind = |first: &Changing| {
            changes()
                .any(|it| it.asked != first.asked && !it.is_eviction() && it.reach.renews[node])
        };
        changes().any(|first| first.reach.stops_first[node] && is_behind(first))
    }

    fn nobody_sees_two_generations(&self) -> Verdict {
        let by_scopes = self
            .sightings()
            .filter(|(at, scope, _)| self.log.time(*at) < self.mixture_from(*scope));
        let by_scopes = by_scopes
            .filter(|(at, scope, id)| !self.could_not_be_kept(*at, *scope, *id))
            .map(|(_, scope, id)| (scope, id));
        // What is made for a scope sees what the scope does.
        let may_be_mixed = |it: &History<'_>| {
            let mut scopes = self
                .log
                .scopes
                .keys()
                .filter(|id| it.birth.scope.is_none_or(|its| its == **id));
            it.owner.is_none() && scopes.any(|id| self.mixture_from(*id) <= self.log.time(it.built))
        };
        let instances = self
            .log
            .instances
            .iter()
            .filter(|(_, it)| !may_be_mixed(it));
        let mut seen = BTreeMap::new();
        for (viewer, id) in by_scopes.chain(instances.map(|(id, _)| (*id, *id))) {
            for it in self.log.with_held(id).filter(|it| it.identity.is_some()) {
                let id = it.birth.id;
                let first = *seen.entry((viewer, it.identity)).or_insert(id);
                require!(
                    first == id,
                    OneGeneration,
                    "{viewer} saw both #{first} and #{id}"
                );
            }
        }
        Ok(())
    }

    /// The tasks and runs of two instances never overlap, and neither do two exclusive instances.
    fn one_at_a_time(&self) -> Verdict {
        let given_up = if self.is_patient() {
            OPEN
        } else {
            self.log.stopping
        };
        // The wrapper of one of a factory's instances may outlast an attempt that another has failed.
        let may_be_spare = |owner: &History<'_>| {
            let is_its_failure =
                |it: &Event| matches!(it, Event::Failed(id, _) if *id == owner.birth.node);
            let node = self.node(owner);
            node.decorates && node.many && self.log.events.iter().any(is_its_failure)
        };
        let owned = self
            .log
            .instances
            .values()
            .filter_map(|it| Some((it, self.log.owner(it)?)));
        let owned: Vec<_> = owned.filter(|(_, owner)| !may_be_spare(owner)).collect();
        for (first, its_owner) in &owned {
            for (second, owner) in &owned {
                if its_owner.identity != owner.identity || its_owner.built >= owner.built {
                    continue;
                }
                let (a, b) = (first.birth.id, second.birth.id);
                let overlaps =
                    |a: &Span, b: &Span| a.began.max(b.began) < a.ended.min(b.ended).min(given_up);
                let overlap = first.work().any(|a| second.work().any(|b| overlaps(a, b)));
                require!(!overlap, OneTask, "the tasks of #{a} and #{b} ran at once");
                let is_exclusive = first.identity.is_some()
                    && second.identity.is_some()
                    && self.node(first).exclusive;
                let is_gone = first.stop_ended().unwrap_or(0).min(given_up) < second.built;
                require!(
                    is_gone || !is_exclusive,
                    Exclusive,
                    "#{b} was built before #{a} had stopped"
                );
            }
        }
        Ok(())
    }
}
