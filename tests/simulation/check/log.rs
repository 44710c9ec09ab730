//! A log, sorted by what each event is about. A position that is [`OPEN`] was never reached.

use std::collections::{BTreeMap, BTreeSet};

use crate::{
    event::*,
    order::{Order, Reach},
    scenario::*,
};

/// An index into the events.
pub type Position = usize;

pub const OPEN: Position = usize::MAX;

/// What there is to be one of at a time: a node, which member of a factory, and which key.
pub type Identity = (NodeId, usize, Option<usize>);

pub struct Log<'a> {
    pub events: &'a [Event],
    /// In milliseconds, by position. On real threads all are 0.
    times: Vec<u64>,
    pub instances: BTreeMap<InstanceId, History<'a>>,
    pub scopes: BTreeMap<ScopeId, Scope>,
    pub lookups: BTreeMap<CallId, Asking>,
    /// Those that were asked for, and those that a failed task has led to.
    pub changes: Vec<Changing>,
    pub stopping: Position,
}

/// What happened to one instance.
pub struct History<'a> {
    pub birth: &'a Birth,
    pub built: Position,
    /// The beginnings (`true`) and ends of its task and disposers.
    pub hooks: Vec<(Position, Hook, bool)>,
    /// Each run of a hook of any kind.
    pub spans: Vec<Span>,
    pub dropped: Position,
    /// What it holds, at any remove, over edges that bind.
    pub held: BTreeSet<InstanceId>,
    /// For a singleton or keyed instance.
    pub identity: Option<Identity>,
    /// The singleton or keyed instance that it is, or is a `service` of.
    pub owner: Option<InstanceId>,
    /// The lookups that gave it, or something that holds it.
    pub given: Vec<CallId>,
    /// From here on it is known to have been replaced, removed or evicted. That may have happened earlier.
    pub replaced: Position,
}

#[derive(Clone, Copy, Debug)]
pub struct Span {
    pub hook: Hook,
    pub began: Position,
    pub told: Position,
    pub broke: Position,
    pub aborted: Position,
    pub ended: Position,
}

pub struct Scope {
    /// A scheduled run has none.
    pub key: Option<usize>,
    pub opened: Position,
    pub left: Position,
    pub targets: Vec<NodeId>,
}

pub struct Asking {
    pub target: NodeId,
    pub scope: Option<ScopeId>,
    /// What it gives was current at some time after this, which for a scope is its opening.
    pub since: Position,
    pub began: Position,
    pub ended: Position,
}

pub struct Changing {
    pub change: Change,
    pub reach: Reach,
    pub asked: Position,
    /// It was over by then.
    pub answered: Position,
    /// Known if a caller has waited for it.
    pub is_ok: Option<bool>,
    /// How many times it may be tried.
    pub tries: usize,
}

impl History<'_> {
    pub fn span(&self, hook: Hook) -> Option<&Span> {
        self.spans.iter().find(|span| span.hook == hook)
    }

    /// Its ordinary task and its scheduled runs.
    pub fn work(&self) -> impl Iterator<Item = &Span> {
        let is_work = |span: &&Span| matches!(span.hook, Hook::Task | Hook::Run(_));
        self.spans.iter().filter(is_work)
    }

    pub fn first_disposer(&self) -> Position {
        let mut disposers = self.hooks.iter().filter(|it| it.1 != Hook::Task);
        disposers.next().map_or(OPEN, |it| it.0)
    }

    /// When its task was told to stop, or else its first disposer began.
    pub fn stop_began(&self) -> Position {
        let told = self.span(Hook::Task).map_or(OPEN, |span| span.told);
        told.min(self.first_disposer())
    }

    /// The end of the last of its hooks, if it has had any.
    pub fn stop_ended(&self) -> Option<Position> {
        self.spans.iter().map(|span| span.ended).max()
    }
}

impl Changing {
    /// Whether it may end the instance of a node, or something that the node needs, for this key.
    pub fn reaches(&self, id: NodeId, key: Option<usize>) -> bool {
        let spares_key =
            matches!((self.change, key), (Change::Evict(one), Some(key)) if one != key);
        self.reach.renews[id] && !spares_key
    }

    pub fn stops_anything_first(&self) -> bool {
        self.reach.stops_first.contains(&true)
    }

    pub fn is_eviction(&self) -> bool {
        matches!(self.change, Change::Evict(_))
    }
}

impl<'a> Log<'a> {
    pub fn of(scenario: &Scenario, order: &Order, events: &'a [Event]) -> Self {
        let mut log = Self {
            events,
            times: Vec::new(),
            instances: BTreeMap::new(),
            scopes: BTreeMap::new(),
            lookups: BTreeMap::new(),
            changes: Vec::new(),
            stopping: OPEN,
        };
        log.stopping = log.position(&Event::Stopping);
        for (at, event) in events.iter().enumerate() {
            log.times.push(match event {
                Event::Time(now) => *now,
                _ => log.times.last().copied().unwrap_or(0),
            });
            match *event {
                Event::Built(ref birth) => log.add_instance(scenario, order, at, birth),
                Event::Asked(call, change) => log.add_change(scenario, order, at, call, change),
                _ => log.add(at, event),
            }
        }
        log.find_the_replaced(scenario);
        log.add_rebuilds(scenario, order);
        log
    }

    pub fn time(&self, at: Position) -> u64 {
        self.times.get(at).copied().unwrap_or(NEVER)
    }

    pub fn position(&self, event: &Event) -> Position {
        self.events
            .iter()
            .position(|it| it == event)
            .unwrap_or(OPEN)
    }

    /// The instance, and all that it holds.
    pub fn with_held(&self, id: InstanceId) -> impl Iterator<Item = &History<'a>> {
        let held = self.instances[&id].held.iter().copied();
        held.chain([id]).map(|id| &self.instances[&id])
    }

    pub fn owner(&self, history: &History<'_>) -> Option<&History<'a>> {
        history.owner.map(|id| &self.instances[&id])
    }

    /// The content that each successful reload has put in force, with the position of its switch.
    pub fn reloads(&self) -> impl Iterator<Item = (Position, Content)> {
        let mut read = Content::default();
        self.events
            .iter()
            .enumerate()
            .filter_map(move |(at, event)| {
                if let Event::Read(content) = event {
                    read = *content;
                }
                (*event == Event::Switched(init_async::ChangeKind::Reload)).then_some((at, read))
            })
    }

    fn add_instance(&mut self, scenario: &Scenario, order: &Order, at: Position, birth: &'a Birth) {
        // A change does not know of what was got from a supplier.
        let fetched = birth.fetched.iter().filter(|_| !scenario.changes);
        let mut held = BTreeSet::new();
        for id in birth.injected.iter().chain(fetched) {
            let its = &self.instances[id];
            if order.binding.has(birth.node, its.birth.node) {
                held.insert(*id);
                held.extend(&its.held);
            }
        }
        let is_shared = scenario.nodes[birth.node].is_shared();
        let mut owned = if is_shared {
            birth.injected.clone()
        } else {
            Vec::new()
        };
        while let Some(id) = owned.pop() {
            let its = self.history(id);
            if scenario.nodes[its.birth.node].life == Life::Service {
                its.owner = Some(birth.id);
                owned.extend(&its.birth.injected);
            }
        }
        let history = History {
            birth,
            built: at,
            hooks: Vec::new(),
            spans: Vec::new(),
            dropped: OPEN,
            held,
            identity: is_shared.then_some((birth.node, birth.member, birth.key)),
            owner: is_shared.then_some(birth.id),
            given: Vec::new(),
            replaced: OPEN,
        };
        self.instances.insert(birth.id, history);
    }

    fn add_change(
        &mut self,
        scenario: &Scenario,
        order: &Order,
        at: Position,
        call: CallId,
        change: Change,
    ) {
        let answer = self
            .events
            .iter()
            .enumerate()
            .find_map(|(at, event)| match *event {
                Event::Answered(its, is_ok) if its == call => Some((at, is_ok)),
                _ => None,
            });
        let mut answered = answer.map_or(OPEN, |it| it.0);
        // The observer hears of a switch before the caller does, and others may look in between.
        if answer.is_some_and(|it| it.1) && !matches!(change, Change::Evict(_)) {
            let is_mark = |it: &Event| matches!(it, Event::Switched(_) | Event::Time(_));
            let last = self.events[at..answered]
                .iter()
                .rposition(is_mark)
                .map(|it| at + it);
            answered = last
                .filter(|it| matches!(self.events[*it], Event::Switched(_)))
                .unwrap_or(answered);
        }
        self.changes.push(Changing {
            change,
            reach: order.reach(scenario, change),
            asked: at,
            answered,
            is_ok: answer.map(|it| it.1),
            tries: 1,
        });
    }

    fn add(&mut self, at: Position, event: &Event) {
        if let Event::Began(id, hook) | Event::Ended(id, hook) = *event
            && matches!(hook, Hook::Task | Hook::Disposer(_))
        {
            let is_beginning = matches!(event, Event::Began(..));
            self.history(id).hooks.push((at, hook, is_beginning));
        }
        match *event {
            Event::Began(id, hook) => self.history(id).spans.push(Span {
                hook,
                began: at,
                told: OPEN,
                broke: OPEN,
                aborted: OPEN,
                ended: OPEN,
            }),
            Event::Told(id, hook) => self.mark(id, hook, |span| span.told = at),
            Event::Broke(id, hook) => self.mark(id, hook, |span| span.broke = at),
            Event::Aborted(id, hook) => self.mark(id, hook, |span| span.aborted = at),
            Event::Ended(id, hook) => self.mark(id, hook, |span| span.ended = at),
            Event::Dropped(id) => self.history(id).dropped = at,
            Event::Opened(id, key) => {
                let scope = Scope {
                    key,
                    opened: at,
                    left: OPEN,
                    targets: Vec::new(),
                };
                self.scopes.insert(id, scope);
            }
            Event::Leaving(id) => self.scopes.get_mut(&id).unwrap().left = at,
            Event::Asking(call, target, scope) => {
                let mut since = at;
                if let Some(scope) = scope.and_then(|id| self.scopes.get_mut(&id)) {
                    scope.targets.push(target);
                    since = scope.opened;
                }
                let asking = Asking {
                    target,
                    scope,
                    since,
                    began: at,
                    ended: OPEN,
                };
                self.lookups.insert(call, asking);
            }
            Event::Given(call, ref given) => {
                self.lookups.get_mut(&call).unwrap().ended = at;
                let all = given.iter().flat_map(|id| self.with_held(*id));
                let all: BTreeSet<_> = all.map(|it| it.birth.id).collect();
                all.into_iter()
                    .for_each(|id| self.history(id).given.push(call));
            }
            _ => {}
        }
    }

    fn history(&mut self, id: InstanceId) -> &mut History<'a> {
        self.instances.get_mut(&id).unwrap()
    }

    fn mark(&mut self, id: InstanceId, hook: Hook, mark: impl Fn(&mut Span)) {
        let spans = self.history(id).spans.iter_mut();
        spans.filter(|span| span.hook == hook).for_each(mark);
    }

    /// An instance that has been handed out is replaced once a later lookup gives another in its place, or a reload
    /// has removed its bean. So is all that holds it.
    fn find_the_replaced(&mut self, scenario: &Scenario) {
        let ids: Vec<_> = self.instances.keys().copied().collect();
        for &id in &ids {
            let history = &self.instances[&id];
            let Some(first) = history.given.first().filter(|_| history.identity.is_some()) else {
                continue;
            };
            let first = self.lookups[first].ended;
            let others = self.instances.values();
            let others = others.filter(|it| it.identity == history.identity && it.birth.id != id);
            let later = others
                .flat_map(|it| &it.given)
                .map(|call| &self.lookups[call]);
            let superseded = later.filter(|it| first < it.since).map(|it| it.ended);
            // On real threads the next reload may read before the last has been heard of.
            let has_bean = scenario.nodes[history.birth.node].needs_bean && !scenario.timeless;
            let removals = self
                .reloads()
                .filter(|(at, content)| has_bean && first < *at && !content.has_bean);
            let replaced = superseded.chain(removals.map(|it| it.0)).min();
            self.history(id).replaced = replaced.unwrap_or(OPEN);
        }
        for id in ids {
            let replaced = self.with_held(id).map(|it| it.replaced).min();
            self.history(id).replaced = replaced.unwrap_or(OPEN);
        }
    }

    /// A failed task evicts its key, or restarts its singleton if it has a budget for that.
    fn add_rebuilds(&mut self, scenario: &Scenario, order: &Order) {
        let mut rebuilds = Vec::new();
        for history in self.instances.values() {
            let owner = self.owner(history);
            let budget = scenario.nodes[history.birth.node].rebuilds() as usize;
            let restart = |id| (budget > 0).then_some(Change::Restart(id));
            let changes: Vec<_> = match owner.map(|it| it.birth) {
                Some(Birth { key: Some(key), .. }) => vec![Change::Evict(*key)],
                Some(owner) => restart(owner.node).into_iter().collect(),
                // The log does not show the owner of a `service` until that has been built.
                None if scenario.nodes[history.birth.node].life == Life::Service => (0..KEYS)
                    .map(Change::Evict)
                    .chain(restart(history.birth.node))
                    .collect(),
                None => Vec::new(),
            };
            let replaced = owner.map_or(OPEN, |it| it.replaced);
            let has_failed = |it: &&Span| {
                matches!(it.hook, Hook::Task | Hook::Backing) && it.broke < it.told.min(replaced)
            };
            for span in history.spans.iter().filter(has_failed) {
                rebuilds.extend(changes.iter().map(|&change| Changing {
                    change,
                    reach: order.reach(scenario, change),
                    asked: span.broke,
                    answered: replaced,
                    is_ok: None,
                    tries: budget.max(1),
                }));
            }
        }
        self.changes.append(&mut rebuilds);
    }
}
