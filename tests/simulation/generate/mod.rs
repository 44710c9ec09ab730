//! From a seed to a valid scenario.

mod lasting;

use fastrand::Rng;

use crate::{order::Order, scenario::*};

struct Generator {
    rng: Rng,
    weather: Weather,
    changes: bool,
    has_keys: bool,
    /// The nodes that no decorator hides.
    visible: Vec<NodeId>,
    // Percentages. They differ by seed, since a fault often needs much of one thing and none of another.
    faults: u8,
    pauses: u8,
    suppliers: u8,
    lookups: u8,
    tasks: u8,
}

#[derive(Clone, Copy, PartialEq)]
pub enum Kind {
    Plain,
    /// With keys, changes, backing tasks, retries, rebuilds and health checks.
    Changing,
    /// With all that, and with schedules, actions, and work that outlasts the limits.
    Lasting,
    /// Nothing is made that only a time limit could end.
    Timeless {
        changes: bool,
    },
}

pub fn scenario(seed: u64, kind: Kind) -> Scenario {
    let timeless = matches!(kind, Kind::Timeless { .. });
    let changes = !matches!(kind, Kind::Plain | Kind::Timeless { changes: false });
    let mut rng = Rng::with_seed(seed);
    let weathers = [
        Weather::Calm,
        Weather::Calm,
        Weather::Rough,
        Weather::Rough,
        Weather::Hurried,
    ];
    let weather = match kind {
        Kind::Plain | Kind::Changing => weathers[rng.usize(..weathers.len())],
        Kind::Lasting => Weather::Lasting,
        Kind::Timeless { .. } => Weather::Calm,
    };
    let mut level = |levels: [u8; 3]| levels[rng.usize(..3)];
    let (faults, pauses, suppliers) = (level([0, 8, 25]), level([10, 50, 80]), level([0, 25, 60]));
    let (lookups, tasks) = (level([0, 10, 35]), level([10, 30, 70]));
    let generator = Generator {
        rng,
        weather,
        changes,
        has_keys: false,
        visible: Vec::new(),
        faults,
        pauses,
        suppliers,
        lookups,
        tasks,
    };
    let mut scenario = match kind {
        Kind::Lasting => generator.lasting(),
        _ => generator.scenario(),
    };
    scenario.timeless = timeless;
    if timeless && Order::of(&scenario).may_wait_for_own_change {
        stop_nothing_first(&mut scenario);
    }
    scenario
}

/// Leaves only changes that make before they break, which hold up no lookup.
fn stop_nothing_first(scenario: &mut Scenario) {
    for node in &mut scenario.nodes {
        node.exclusive = false;
    }
    for step in scenario.callers.iter_mut().flatten() {
        if let Step::Change(change, _) = step
            && let Change::Stop(id) = *change
        {
            *change = Change::Restart(id);
        }
    }
}

/// What must be there for a node to be made.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
enum Reach {
    Registry,
    Key,
    Request,
}

impl Reach {
    fn of(life: Life) -> Option<Self> {
        match life {
            Life::Service => None,
            Life::Singleton | Life::Eager => Some(Self::Registry),
            Life::Keyed => Some(Self::Key),
            Life::Request => Some(Self::Request),
        }
    }
}

impl Generator {
    fn chance(&mut self, percent: u8) -> bool {
        self.rng.u8(..100) < percent
    }

    fn pick<T: Copy>(&mut self, from: &[T]) -> T {
        from[self.rng.usize(..from.len())]
    }

    fn millis(&mut self) -> u64 {
        self.pick(&[0, 0, 1, 1, 2, 3, 5, 10, 20, 60])
    }

    fn scenario(mut self) -> Scenario {
        let mut nodes = self.graph();
        let many: Vec<_> = nodes.iter().map(|node| node.many).collect();
        for node in &mut nodes {
            self.furnish(node, &many);
            if self.changes {
                self.furnish_for_changes(node);
            }
        }
        if self.changes {
            self.add_beans(&mut nodes);
        }
        let mut registration: Vec<_> = (0..nodes.len()).collect();
        self.rng.shuffle(&mut registration);
        let callers = (0..self.rng.usize(1..6))
            .map(|_| self.caller(&nodes))
            .collect();
        let mut main = Vec::from_iter(self.chance(60).then(|| Step::Start(self.patience(true))));
        main.extend(
            (0..self.rng.usize(..5)).map(|_| Step::Pause(self.millis() * self.pick(&[1, 1, 5]))),
        );
        let (abandons, changes) = (self.chance(15), self.changes);
        if changes && self.chance(50) {
            main.push(Step::Pause(1000));
        }
        Scenario {
            weather: self.weather,
            nodes,
            registration,
            callers,
            main,
            abandons,
            changes,
            cap: self.rng.usize(..=KEYS),
            has_one_limit: self.chance(30),
            timeless: false,
        }
    }

    /// Edges that must not loop lead to later nodes, so the last is made first.
    fn graph(&mut self) -> Vec<Node> {
        let count = self.rng.usize(2..11);
        let (mut nodes, mut reach) = (vec![Node::default(); count], vec![Reach::Registry; count]);
        let lives = [
            Life::Service,
            Life::Singleton,
            Life::Eager,
            Life::Request,
            Life::Keyed,
        ];
        let lives: Vec<_> = (0..6)
            .map(|_| self.pick(&lives[..4 + usize::from(self.changes)]))
            .collect();
        // Factories and decorators add nothing to what lasts.
        let oddities = if self.weather == Weather::Lasting {
            0
        } else {
            10
        };
        for id in (0..count).rev() {
            // A factory may match any name, so a second would add edges that the scenario does not list.
            let many = nodes.iter().all(|node| !node.many) && self.chance(oddities);
            let mut node = Node {
                life: self.pick(&lives),
                many,
                ..Node::default()
            };
            if nodes.get(id + 1).is_some_and(|next| !next.decorates) && self.chance(oddities) {
                (node.life, node.many, node.decorates) =
                    (nodes[id + 1].life, nodes[id + 1].many, true);
                node.direct.extend(self.visible.pop());
            }
            let allowed: Vec<_> = self
                .visible
                .iter()
                .copied()
                .filter(|to| reach[*to] <= Reach::of(node.life).unwrap_or(Reach::Request))
                .collect();
            for _ in 0..self.rng.usize(..4).min(allowed.len()) {
                let edges = if self.chance(15) {
                    &mut node.after
                } else {
                    &mut node.direct
                };
                edges.push(self.pick(&allowed));
            }
            let held = node
                .direct
                .iter()
                .chain(&node.after)
                .map(|to| reach[*to])
                .max();
            reach[id] = Reach::of(node.life).or(held).unwrap_or(Reach::Registry);
            self.has_keys |= node.life == Life::Keyed;
            if self.changes {
                node.exclusive = node.is_shared() && !node.decorates && self.chance(12);
                node.configured = self.chance(20);
            }
            self.visible.push(id);
            nodes[id] = node;
        }
        nodes
    }

    fn target(&mut self) -> NodeId {
        self.visible[self.rng.usize(..self.visible.len())]
    }

    fn furnish(&mut self, node: &mut Node, many: &[bool]) {
        while node.suppliers.len() < 2 && self.chance(self.suppliers) {
            node.suppliers.push(self.target());
        }
        // A component is no member of its own list.
        node.suppliers.retain(|to| !(node.many && many[*to]));
        node.lookup = self.chance(self.lookups);
        // Closing a scope waits for its activations, which may wait for a provider or for what a
        // failed provider owns. Only a time limit ends that.
        let rough = self.weather != Weather::Calm;
        let opens = rough || node.is_singleton();
        (node.provider, node.recovers) = (self.script(node, rough), self.chance(50));
        node.good_runs = usize::from(self.changes && self.chance(30));
        node.disposers = (0..self.pick(&[0, 1, 1, 1, 2]))
            .map(|_| self.script(node, opens))
            .collect();
        node.task = self.chance(self.tasks).then(|| {
            let mut running = self.script(node, opens);
            if self.chance(70) {
                running.end = End::Well;
            }
            let draining = self.chance(90).then(|| self.script(node, opens));
            Task {
                running,
                draining,
                holds_instance: self.chance(50),
                rebuilds: 0,
            }
        });
    }

    fn furnish_for_changes(&mut self, node: &mut Node) {
        node.backing = self.chance(self.tasks / 2).then(|| self.wait_and_end());
        node.check = self.chance(25).then(|| self.wait_and_end());
        if !node.decorates && self.chance(25) {
            node.retries = self.rng.u32(1..3);
        }
        if let Some(task) = &mut node.task
            && self.chance(30)
        {
            task.rebuilds = self.rng.u32(1..4);
            task.running.end = self.pick(&[End::Error, End::Panic, End::Well]);
        }
    }

    /// A script that looks nothing up, and does not hang.
    fn wait_and_end(&mut self) -> Script {
        let fails = self.chance(self.faults);
        Script {
            steps: vec![Step::Pause(self.millis())],
            end: if fails {
                self.pick(&[End::Error, End::Panic])
            } else {
                End::Well
            },
        }
    }

    /// Picks nodes that come and go with the bean. Only others of their kind may have an edge to them.
    fn add_beans(&mut self, nodes: &mut [Node]) {
        let share = self.pick(&[0, 30, 70]);
        for id in 0..nodes.len() {
            let is_needed = nodes.iter().any(|node| {
                let is_firm = node.direct.contains(&id) || node.after.contains(&id);
                node.suppliers.contains(&id) || (is_firm && !node.needs_bean)
            });
            let is_plain = !nodes[id].decorates && !nodes[id].many;
            nodes[id].needs_bean = is_plain && !is_needed && self.chance(share);
        }
    }

    fn script(&mut self, node: &Node, opens: bool) -> Script {
        let mut steps = Vec::new();
        for _ in 0..2 {
            if self.chance(self.pauses) {
                steps.push(Step::Pause(self.millis()));
            }
            if !node.suppliers.is_empty() && self.chance(30) {
                steps.push(Step::Get(self.pick(&node.suppliers), self.patience(false)));
            }
            if node.lookup && self.chance(40) {
                let request = opens && self.chance(60);
                steps.push(if request {
                    self.request()
                } else {
                    Step::Get(self.target(), self.patience(false))
                });
            }
        }
        if self.rng.u8(..) == 0 {
            steps.push(Step::Shutdown(Patience::Waits));
        }
        let ends = [
            End::Error,
            End::Panic,
            if self.weather == Weather::Calm {
                End::Error
            } else {
                End::Hang
            },
        ];
        Script {
            steps,
            end: if self.chance(self.faults) {
                self.pick(&ends)
            } else {
                End::Well
            },
        }
    }

    fn patience(&mut self, may_forget: bool) -> Patience {
        match self.rng.u8(..10) {
            0 | 1 => Patience::Drops(self.millis()),
            2 if may_forget => Patience::Forgets(self.millis()),
            _ => Patience::Waits,
        }
    }

    fn gets(&mut self) -> Vec<Step> {
        let step = |it: &mut Self| {
            if it.chance(25) {
                Step::Pause(it.millis())
            } else {
                Step::Get(it.target(), it.patience(true))
            }
        };
        (0..self.rng.usize(1..5)).map(|_| step(self)).collect()
    }

    fn request(&mut self) -> Step {
        let parting = match self
            .rng
            .u8(..if self.weather == Weather::Calm { 8 } else { 10 })
        {
            0..4 => Parting::Close(self.patience(true)),
            4 => Parting::Fail,
            5 | 6 => Parting::Drop,
            7 => Parting::KeepOpen(self.gets()),
            8 => Parting::Leak,
            _ => Parting::LeakGuard,
        };
        Step::Request(self.rng.usize(..KEYS), self.gets(), parting)
    }

    fn change(&mut self, nodes: &[Node]) -> Step {
        let change = match (self.rng.u8(..12), self.target()) {
            (0, id) if !nodes[id].decorates && !nodes[id].needs_bean => Change::RestartWith(id),
            (1, id) => Change::Stop(id),
            (2..6, _) => {
                use Edit::*;
                Change::Reload(self.pick(&[Nothing, Renew, Renew, Renew, Break, Bean, Bean]))
            }
            (6 | 7, _) if self.has_keys => Change::Evict(self.rng.usize(..KEYS)),
            (_, id) => Change::Restart(id),
        };
        let patience = match self.weather {
            Weather::Lasting => Patience::Waits,
            _ => self.patience(true),
        };
        Step::Change(change, patience)
    }

    fn caller(&mut self, nodes: &[Node]) -> Vec<Step> {
        let step = |it: &mut Self| match (it.rng.u8(..40), it.target()) {
            _ if it.changes && it.chance(30) => it.change(nodes),
            (0, _) => Step::Shutdown(it.patience(true)),
            (1, _) => Step::Start(it.patience(true)),
            (2 | 3, id) if !nodes[id].decorates && !nodes[id].needs_bean => Step::Replace(id),
            (4, id) => Step::SetPrimary(id),
            (5..8, id) if !it.changes => Step::Hold(id, it.millis() * 5),
            (5..8, _) => Step::Health(it.patience(false)),
            (8..16, _) => Step::Pause(it.millis()),
            (16..28, _) => it.request(),
            (_, id) => Step::Get(id, it.patience(true)),
        };
        (0..self.rng.usize(1..7)).map(|_| step(self)).collect()
    }
}
