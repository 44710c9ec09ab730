//! The checker's rules for restarts, stops, reloads, keys and evictions.

use std::collections::BTreeMap;

use init_async::ErrorKind;

use crate::{
    check::{Checker, History, Verdict, require},
    event::*,
    scenario::*,
};

fn may_fail(node: &Node) -> bool {
    node.provider.end != End::Well || node.lookup || !node.suppliers.is_empty()
}

impl Checker<'_> {
    pub fn changes(&self) -> Verdict {
        self.nothing_goes_while_a_request_uses_it()?;
        self.nobody_sees_two_generations()?;
        self.one_at_a_time()?;
        let stopped = self.position(&Event::Stopped);
        let is_needless = self.scenario.weather == Weather::Calm && !self.may_wait_in_a_loop();
        require!(
            !is_needless || stopped < self.position(&Event::TimeRanOut),
            NoNeedlessWait,
            "a limit ran out"
        );
        Ok(())
    }

    fn position(&self, event: &Event) -> usize {
        self.events
            .iter()
            .position(|it| it == event)
            .unwrap_or(usize::MAX)
    }

    fn asked(&self) -> impl Iterator<Item = Change> {
        self.events.iter().filter_map(|event| {
            if let Event::Asked(change) = event {
                Some(*change)
            } else {
                None
            }
        })
    }

    fn may_wait_in_a_loop(&self) -> bool {
        self.order.may_wait_for_own_change || self.may_loop_through_a_guard()
    }

    /// What has stopped first is not made again once a shutdown has cut the change short.
    pub fn stays_down(&self, at: usize) -> bool {
        let has_stopped = self.asked().any(|it| matches!(it, Change::Stop(_)));
        let stops_first = has_stopped || self.scenario.nodes.iter().any(|node| node.exclusive);
        stops_first && self.position(&Event::Stopping) < at
    }

    /// While a failed change is being undone, there is no instance to give of what stopped first.
    pub fn may_be_undone(&self, target: NodeId, at: usize) -> bool {
        let nodes = &self.scenario.nodes;
        self.events[..at]
            .iter()
            .any(|it| matches!(it, Event::Asked(_)))
            && nodes.iter().any(may_fail)
            && self.order.holds.finds(target, |held| nodes[held].exclusive)
    }

    pub fn a_change_explains(&self, kind: ErrorKind, at: usize) -> bool {
        let has_stopped = self.events[..at]
            .iter()
            .any(|it| matches!(it, Event::Asked(Change::Stop(_))));
        match kind {
            ErrorKind::Stopped => has_stopped,
            ErrorKind::Timeout => self.scenario.changes && self.may_wait_in_a_loop(),
            _ => false,
        }
    }

    /// Once, and for each change that reaches it once more, or twice if that may have to be undone.
    pub fn most_builds(&self, id: NodeId, key: Option<usize>) -> usize {
        let (scenario, holds) = (self.scenario, &self.order.holds);
        let is_edited = self.asked().any(|it| it == Change::Reload(true));
        let reaches = |change: &Change| match *change {
            Change::Restart(named) | Change::RestartWith(named) | Change::Stop(named) => holds
                .finds(id, |held| {
                    scenario.address(held) == scenario.address(named) || scenario.nodes[held].many
                }),
            // An edit that one reload has failed on is still there for the next.
            Change::Reload(_) => {
                is_edited && holds.finds(id, |held| scenario.nodes[held].configured)
            }
            Change::Evict(evicted) => key == Some(evicted),
        };
        let has_stopped = self.asked().any(|it| matches!(it, Change::Stop(_)));
        match scenario.nodes[id].life {
            Life::Request => 1,
            _ if has_stopped && self.asked().any(|it| reaches(&it)) => 1 + 2 * self.asked().count(),
            _ => {
                1 + self.asked().filter(reaches).count()
                    * if scenario.nodes.iter().any(|it| it.exclusive) {
                        2
                    } else {
                        1
                    }
            }
        }
    }

    /// A task that waits for a change, or for an earlier instance of its key, may be stopped before it has begun.
    pub fn may_never_begin(&self, history: &History<'_>) -> bool {
        let earlier = &self.events[..history.built];
        let is_of_its_key = |it: &History<'_>| {
            it.built < history.built
                && it.birth.key.is_some()
                && history
                    .birth
                    .key
                    .is_none_or(|key| it.birth.key == Some(key))
        };
        let has_to_wait = earlier.iter().any(|it| matches!(it, Event::Asked(_)))
            || self.instances.values().any(is_of_its_key);
        // Where nothing hangs, every wait is over before a silence that is longer than any pause.
        let is_calm = self.scenario.weather == Weather::Calm && !self.may_wait_in_a_loop();
        let end = history.first_disposer().or(history.dropped);
        let end = end.unwrap_or(0).min(self.position(&Event::Stopping));
        let times = self
            .events
            .iter()
            .enumerate()
            .filter_map(|(at, event)| match event {
                Event::Time(now) => Some((at, *now)),
                _ => None,
            });
        let outlives_a_silence = [(0, 0)]
            .into_iter()
            .chain(times.clone())
            .zip(times)
            .any(|((_, from), (at, to))| to - from > 900 && (history.built..end).contains(&at));
        has_to_wait && !(is_calm && outlives_a_silence)
    }

    fn with_held(&self, id: InstanceId) -> impl Iterator<Item = &History<'_>> {
        self.held(&self.instances[&id])
            .into_iter()
            .chain([id])
            .map(|id| &self.instances[&id])
    }

    /// A scope may have been closed by force once time has run out.
    fn sightings(&self) -> impl Iterator<Item = (ScopeId, InstanceId)> {
        let is_open = |event: &&Event| {
            **event != Event::TimeRanOut && (self.is_patient() || **event != Event::Stopping)
        };
        self.events.iter().take_while(is_open).filter_map(|event| {
            if let Event::Saw(scope, id) = *event {
                Some((scope, id))
            } else {
                None
            }
        })
    }

    fn nothing_goes_while_a_request_uses_it(&self) -> Verdict {
        // A shutdown does not wait for the scopes that a component of a later layer opens.
        let may_be_late = !self.is_patient() || self.order.opens_scopes.contains(&true);
        let excused = self.position(&Event::TimeRanOut).min(if may_be_late {
            self.position(&Event::Stopping)
        } else {
            usize::MAX
        });
        for (scope, seen) in self.sightings() {
            let until = self.position(&Event::Leaving(scope)).min(excused);
            for used in self.with_held(seen) {
                let (id, is_intact) = (
                    used.birth.id,
                    used.first_disposer().is_none_or(|began| until < began),
                );
                require!(
                    is_intact,
                    NotDisposedInUse,
                    "#{id} was disposed while the scope {scope} used it"
                );
            }
        }
        Ok(())
    }

    /// What there is to be one of at a time.
    fn identity(&self, history: &History<'_>) -> Option<(NodeId, usize, Option<usize>)> {
        let (node, birth) = (self.node(history), history.birth);
        (node.is_singleton() || node.life == Life::Keyed).then_some((
            birth.node,
            birth.member,
            birth.key,
        ))
    }

    fn nobody_sees_two_generations(&self) -> Verdict {
        // Scopes and instances get their numbers from one count.
        let mut seen = BTreeMap::new();
        for (viewer, id) in self
            .sightings()
            .chain(self.instances.keys().map(|id| (*id, *id)))
        {
            for (identity, id) in self
                .with_held(id)
                .filter_map(|it| Some((self.identity(it)?, it.birth.id)))
            {
                let first = *seen.entry((viewer, identity)).or_insert(id);
                require!(
                    first == id,
                    OneGeneration,
                    "{viewer} saw both #{first} and #{id}"
                );
            }
        }
        Ok(())
    }

    fn one_at_a_time(&self) -> Verdict {
        let task = |history: &History<'_>| {
            let mut times = history
                .hooks
                .iter()
                .filter(|(_, hook, _)| *hook == Hook::Task)
                .map(|(at, ..)| *at);
            times.next().zip(times.next())
        };
        let given_up = if self.is_patient() {
            usize::MAX
        } else {
            self.position(&Event::Stopping)
        };
        // The wrapper of one of a factory's instances may outlast an attempt that another has failed.
        let may_be_spare = |node: &Node| node.decorates && node.many && may_fail(node);
        let shared = || {
            self.instances
                .iter()
                .filter(|(_, it)| self.identity(it).is_some() && !may_be_spare(self.node(it)))
        };
        for ((a, first), (b, second)) in
            shared().flat_map(|first| shared().map(move |second| (first, second)))
        {
            if a < b && self.identity(first) == self.identity(second) {
                let overlap = task(first)
                    .zip(task(second))
                    .is_some_and(|(a, b)| a.0 < b.1 && b.0 < a.1 && a.0.max(b.0) < given_up);
                require!(!overlap, OneTask, "the tasks of #{a} and #{b} ran at once");
                let is_gone = first.stop_ended().is_none_or(|ended| ended < second.built)
                    || given_up < second.built;
                require!(
                    is_gone || !self.node(first).exclusive,
                    Exclusive,
                    "#{b} was built before #{a} had stopped"
                );
            }
        }
        Ok(())
    }
}
