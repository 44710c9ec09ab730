//! Judges a log against its scenario. It knows nothing of the registry's plans.

mod changes;
mod ending;
mod keys;
mod limits;
mod log;
mod progress;
mod works;

use std::collections::BTreeMap;

use init_async::ErrorKind;

use self::log::{History, Log, Position};
use crate::{event::*, order::Order, scenario::*};

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Rule {
    NoHang,
    BuiltOnce,
    DisposedOnce,
    HooksInOrder,
    DependentsFirst,
    DoneWhenStopped,
    NotDisposedInUse,
    StaysAvailable,
    OnlyTrueCycles,
    OnlyExpectedErrors,
    NothingLeft,
    OneGeneration,
    OneTask,
    Exclusive,
    NoNeedlessWait,
    NotCutEarly,
    StoppedForACause,
    EndsForACause,
    Retried,
    Backed,
    NewestContent,
    NoTaskBeforeItsSwitch,
    TrueHealth,
    Rerun,
    LookupProgress,
    ChangeProgress,
    TaskProgress,
    RetirementProgress,
    Schedule,
}

pub type Verdict = Result<(), (Rule, String)>;

macro_rules! require {
    ($holds:expr, $rule:ident, $($why:tt)*) => {
        if !$holds {
            return Err(($crate::check::Rule::$rule, format!($($why)*)));
        }
    };
}

use require;

struct Checker<'a> {
    scenario: &'a Scenario,
    limits: Limits,
    order: Order,
    log: Log<'a>,
}

pub fn check(scenario: &Scenario, events: &[Event]) -> Verdict {
    require!(
        matches!(events.last(), Some(Event::Released { .. })),
        NoHang,
        "the run did not end"
    );
    let order = Order::of(scenario);
    let checker = Checker {
        scenario,
        limits: scenario.limits(),
        log: Log::of(scenario, &order, events),
        order,
    };
    checker.built_once()?;
    checker.disposed_once()?;
    checker.dependents_first()?;
    if scenario.changes {
        checker.changes()?;
        checker.works()?;
        checker.limits()?;
        checker.ending()?;
    }
    if scenario.weather == Weather::Lasting {
        checker.progress()?;
    }
    events
        .iter()
        .enumerate()
        .try_for_each(|(at, event)| checker.event(at, event))
}

impl Checker<'_> {
    fn node(&self, history: &History<'_>) -> &Node {
        &self.scenario.nodes[history.birth.node]
    }

    /// A hurried shutdown stops waiting for what it did not begin itself.
    fn is_patient(&self) -> bool {
        self.scenario.weather != Weather::Hurried
    }

    /// A failed decorator waits for the hooks of its wrappers. One of those may wait for a guard's task, or for the closing
    /// of a scope whose hooks ask for the decorator. No cycle then shows, and the wait ends in a timeout, as the limits of
    /// the guarantees say.
    fn may_loop_through_a_scope(&self) -> bool {
        let asks = |node: &Node| {
            let mut steps = node.hooks().flat_map(|hook| &hook.steps);
            steps.any(|step| matches!(step, Step::Get(..)))
        };
        let mut nodes = self.scenario.nodes.iter();
        let closing_may_ask = nodes.any(|node| !node.is_shared() && asks(node));
        let awaits_a_scope = |step: &Step| match step {
            Step::Request(.., Parting::KeepOpen(_)) => true,
            Step::Request(.., Parting::Close(_) | Parting::Fail) => closing_may_ask,
            _ => false,
        };
        self.scenario
            .nodes
            .iter()
            .zip(&self.order.may_loop)
            .any(|(node, may_loop)| {
                *may_loop
                    && node.decorates
                    && node.many
                    && node
                        .hooks()
                        .flat_map(|hook| &hook.steps)
                        .any(awaits_a_scope)
            })
    }

    fn built_once(&self) -> Verdict {
        let mut builds = BTreeMap::<_, Vec<_>>::new();
        for history in self.log.instances.values() {
            let node = self.node(history);
            let birth = history.birth;
            // The wrappers of a factory's instances are one activation, which a retry repeats whole.
            if node.life != Life::Service && !(node.decorates && node.many) {
                let identity = (birth.node, birth.member, birth.scope, birth.key);
                builds.entry(identity).or_default().push(history);
            }
        }
        for ((id, .., key), all) in builds {
            let is_explained = |pair: &&[&History<'_>]| self.key_may_have_gone(pair[0], pair[1]);
            let unexplained = all.len() - all.windows(2).filter(is_explained).count();
            require!(
                unexplained <= self.most_builds(id, key),
                BuiltOnce,
                "n{id} was built {} times",
                all.len()
            );
        }
        Ok(())
    }

    fn disposed_once(&self) -> Verdict {
        for (id, history) in &self.log.instances {
            let node = self.node(history);
            let has_begun = history.hooks.iter().any(|(_, hook, _)| *hook == Hook::Task);
            let task = node
                .task
                .iter()
                .filter(|_| has_begun || !self.may_never_begin(history));
            let hooks = task
                .map(|_| Hook::Task)
                .chain((0..node.disposers.len()).rev().map(Hook::Disposer));
            let expected: Vec<_> = hooks
                .flat_map(|hook| [(hook, true), (hook, false)])
                .collect();
            let seen: Vec<_> = history
                .hooks
                .iter()
                .map(|(_, hook, began)| (*hook, *began))
                .collect();
            let complete =
                seen.len() == expected.len() && expected.iter().all(|it| seen.contains(it));
            require!(complete, DisposedOnce, "#{id} had {seen:?}");
            // A hurried shutdown stops waiting for a task that a change has told to stop.
            require!(
                seen == expected || (self.scenario.changes && !self.is_patient()),
                HooksInOrder,
                "#{id} had {seen:?}"
            );
        }
        Ok(())
    }

    fn dependents_first(&self) -> Verdict {
        // A wrapper of a factory's instance may belong to a failed attempt, as a `service` may.
        let is_the_one = |node: &Node| !(node.decorates && node.many);
        for (id, dependent) in &self.log.instances {
            let Some(ended) = dependent.stop_ended() else {
                continue;
            };
            let from = dependent.birth.node;
            for (other, dependency) in &self.log.instances {
                let (to, node) = (dependency.birth.node, self.node(dependency));
                let same_scope = dependency.birth.scope.is_some()
                    && dependency.birth.scope == dependent.birth.scope;
                let is_never_renewed = node.is_singleton() && self.most_builds(to, None) == 1;
                let shared = is_the_one(node)
                    && (is_never_renewed || (same_scope && !self.came_too_late(dependency)));
                if !(dependent.held.contains(other) || (shared && self.order.before.has(from, to)))
                {
                    continue;
                }
                let own = self.node(dependent);
                if !(self.is_patient()
                    || (own.is_singleton() && is_the_one(own) && !self.scenario.changes))
                {
                    continue;
                }
                let drains_early = (self.order.opens_scopes[to]
                    && self.order.serves_requests[from])
                    || self.may_be_told_early(dependency);
                let began = if drains_early {
                    dependency.first_disposer()
                } else {
                    dependency.stop_began()
                };
                let in_order = ended < began;
                require!(
                    in_order,
                    DependentsFirst,
                    "#{other} of n{to} began to stop before #{id} of n{from} ended"
                );
            }
        }
        Ok(())
    }

    /// Its scope had given up waiting for it, so it was disposed at once, and nobody could get it.
    fn came_too_late(&self, history: &History<'_>) -> bool {
        let id = history.birth.id;
        let mut births = self.log.instances.values().map(|it| it.birth);
        self.log.position(&Event::TimeRanOut) < history.built
            && self.log.time(history.built) == self.log.time(history.stop_began())
            && history.given.is_empty()
            && !births.any(|it| it.injected.contains(&id) || it.fetched.contains(&id))
    }

    /// A task is told to stop ahead of its turn: at the switch if it opens scopes, and else a dispose timeout after
    /// the switch or the eviction.
    fn may_be_told_early(&self, history: &History<'_>) -> bool {
        let id = history.birth.node;
        let replaced = self
            .log
            .owner(history)
            .map_or(0, |it| self.current_until(it));
        let is_late =
            replaced.saturating_add(self.limits.dispose) <= self.log.time(history.stop_began());
        let may_be_evicted = self
            .log
            .owner(history)
            .is_some_and(|it| self.key_may_go(it));
        match self.log.changes.is_empty() {
            true => may_be_evicted && is_late,
            false => self.order.stops_at_switch[id] || is_late,
        }
    }

    fn event(&self, at: Position, event: &Event) -> Verdict {
        match *event {
            Event::Refused {
                target,
                kind: ErrorKind::Cycle,
                ..
            } => {
                require!(
                    self.order.may_loop[target],
                    OnlyTrueCycles,
                    "n{target} leads into no loop"
                );
            }
            Event::Reported(ErrorKind::Cycle) => {
                require!(
                    self.order.may_loop.contains(&true),
                    OnlyTrueCycles,
                    "there is no loop"
                );
            }
            Event::Refused {
                kind: ErrorKind::ShuttingDown,
                ..
            } if self.stays_down(at) || self.may_be_retrying(at) => {}
            Event::Refused {
                asker: Asker::Node(asker),
                target,
                kind: ErrorKind::ShuttingDown,
            } if self.is_patient() => {
                let is_excused =
                    !self.order.binding.has(asker, target) || self.may_be_awaited(target, at);
                require!(is_excused, StaysAvailable, "n{asker} was refused n{target}");
            }
            Event::Refused {
                asker: Asker::Request,
                target,
                kind: ErrorKind::ShuttingDown | ErrorKind::ScopeClosed,
            } => {
                // A `Lookup` holder can open a scope when earlier layers have already stopped.
                let was_cut =
                    self.may_wait_in_a_loop() && self.log.position(&Event::TimeRanOut) < at;
                let excused = self.scenario.weather != Weather::Calm
                    || self.order.opens_scopes.contains(&true)
                    || was_cut;
                require!(
                    excused,
                    StaysAvailable,
                    "an open scope was refused n{target}"
                );
            }
            Event::Refused { kind, .. } | Event::Reported(kind)
                if self.a_change_explains(kind, at) => {}
            Event::Refused { kind, .. } | Event::Reported(kind) => {
                use ErrorKind::*;
                let expected = matches!(
                    kind,
                    Provider | Task | Dispose | Panic | ShuttingDown | NoScope | ScopeClosed
                ) || (kind == Timeout
                    && (self.scenario.weather != Weather::Calm || self.may_loop_through_a_scope()));
                require!(expected, OnlyExpectedErrors, "{event:?}");
            }
            Event::NotOpened(Asker::Node(node)) => {
                require!(
                    !self.is_patient(),
                    StaysAvailable,
                    "n{node} could not open a scope"
                )
            }
            Event::Used(id) => {
                for used in self.log.with_held(id) {
                    let id = used.birth.id;
                    let intact = at < used.stop_began();
                    require!(
                        intact,
                        NotDisposedInUse,
                        "#{id} was stopped while a caller held it"
                    );
                }
            }
            Event::Stopped if self.is_patient() => {
                for (id, history) in &self.log.instances {
                    require!(
                        history.stop_ended().is_none_or(|it| it < at),
                        DoneWhenStopped,
                        "#{id} went on"
                    );
                }
            }
            Event::Settled { tasks_alive } => {
                require!(
                    tasks_alive == 0,
                    NothingLeft,
                    "{tasks_alive} tasks are alive"
                );
                for (id, history) in &self.log.instances {
                    require!(history.dropped < at, NothingLeft, "#{id} is alive");
                }
            }
            Event::Released { providers_alive } => {
                require!(providers_alive == 0, NothingLeft, "the registry leaked")
            }
            _ => {}
        }
        Ok(())
    }
}
