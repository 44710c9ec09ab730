//! Scenarios in which requests, tasks and scheduled runs last, amid changes.
//!
//! Every pause is either far shorter than the checker's tolerance, or longer than it. Only callers, and the hooks
//! of singletons and keyed instances, take the long ones.

use super::Generator;
use crate::scenario::*;

/// Within the dispose timeout, past that, and past the retire timeout.
const LONG_PAUSES: [u64; 5] = [4000, 4000, 15_000, 15_000, 70_000];

/// Time for the start to be over.
const START: u64 = 2000;

impl Generator {
    pub(super) fn lasting(mut self) -> Scenario {
        let mut nodes = self.graph();
        // A `service` that nobody owns would keep what it holds until the next sweep.
        self.visible.retain(|id| nodes[*id].life != Life::Service);
        if self.visible.is_empty() {
            nodes[0].life = Life::Eager;
            self.visible.push(0);
        }
        let singletons: Vec<_> = (0..nodes.len())
            .filter(|id| nodes[*id].is_singleton())
            .collect();
        for node in &mut nodes {
            self.furnish_briefly(node);
            if node.is_shared() {
                self.furnish_to_last(node, &singletons);
            }
        }
        self.add_beans(&mut nodes);
        for node in &mut nodes {
            if node.is_singleton() && !node.needs_bean && self.chance(15) {
                node.action = Some(Action {
                    reruns: self.chance(70),
                    bad_run: self.chance(30).then(|| self.rng.usize(1..3)),
                });
            }
        }
        let mut registration: Vec<_> = (0..nodes.len()).collect();
        self.rng.shuffle(&mut registration);
        let callers = (0..self.rng.usize(2..6)).map(|_| self.lasting_caller(&nodes));
        let callers = callers.collect();
        let lifetime = self.pick(&[9000, 25_000, 100_000, 150_000]);
        Scenario {
            weather: Weather::Lasting,
            nodes,
            registration,
            callers,
            main: vec![Step::Start(Patience::Waits), Step::Pause(lifetime)],
            changes: true,
            cap: self.pick(&[0, 1, KEYS, KEYS, KEYS]),
            has_one_limit: self.chance(15),
            ..Scenario::default()
        }
    }

    fn brief(&mut self) -> Script {
        waiting(self.pick(&[0, 0, 1, 3, 10]))
    }

    fn brief_or_long(&mut self, percent: u8) -> Script {
        match self.chance(percent) {
            true => waiting(self.pick(&LONG_PAUSES)),
            false => self.brief(),
        }
    }

    fn furnish_briefly(&mut self, node: &mut Node) {
        node.provider = self.brief();
        if self.chance(self.faults) {
            node.provider.end = End::Error;
            node.good_runs = self.rng.usize(1..4);
            node.recovers = self.chance(70);
        }
        node.retries = self.pick(&[0, 0, 1, 2]);
        node.disposers = vec![self.brief()];
        node.backing = self.chance(30).then(Script::default);
        node.task = self.chance(self.tasks).then(|| Task {
            draining: Some(self.brief()),
            holds_instance: self.chance(50),
            ..Task::default()
        });
    }

    fn furnish_to_last(&mut self, node: &mut Node, singletons: &[NodeId]) {
        if self.chance(20) {
            node.disposers = vec![waiting(4000)];
        }
        if self.chance(25) {
            let mut check = waiting(self.pick(&[0, 10, 500]));
            check.end = self.pick(&[End::Well, End::Well, End::Error]);
            node.check = Some(check);
        }
        if node.backing.is_some() && self.chance(self.faults * 2) {
            node.backing = Some(self.breaking());
        }
        node.lookup = node.is_singleton() && self.chance(self.lookups);
        if node.task.is_some() {
            node.task = Some(self.lasting_task(node.lookup));
        }
        if self.chance(25) {
            let mut run = self.brief_or_long(40);
            if !singletons.is_empty() && self.chance(40) {
                let target = self.pick(singletons);
                node.suppliers.push(target);
                run.steps.insert(0, Step::Get(target, Patience::Waits));
            }
            run.end = self.pick(&[End::Well, End::Well, End::Well, End::Error]);
            node.schedule = Some(Schedule { period: 7000, run });
            // A schedule has no token to watch. This task shows the checker when the schedule may run.
            node.task = Some(Task {
                draining: Some(self.brief_or_long(20)),
                ..Task::default()
            });
        }
    }

    fn lasting_task(&mut self, opens_scopes: bool) -> Task {
        let mut running = self.brief_or_long(20);
        if opens_scopes {
            running.steps.push(self.lasting_request());
        }
        let breaks = self.chance(self.faults * 2);
        Task {
            running: if breaks { self.breaking() } else { running },
            draining: self.chance(90).then(|| self.brief_or_long(35)),
            holds_instance: self.chance(50),
            rebuilds: self.pick(&[0, 1, 3]),
        }
    }

    fn breaking(&mut self) -> Script {
        Script {
            steps: vec![Step::Pause(self.pick(&[0, 6000, 6000, 20_000]))],
            end: self.pick(&[End::Error, End::Panic]),
        }
    }

    fn lasting_request(&mut self) -> Step {
        let mut steps = Vec::new();
        for _ in 0..self.rng.usize(1..3) {
            steps.push(Step::Get(self.target(), Patience::Waits));
            steps.extend(self.brief_or_long(60).steps);
        }
        let parting = match self.rng.u8(..6) {
            0 => Parting::Drop,
            1 => Parting::KeepOpen(vec![
                Step::Pause(4000),
                Step::Get(self.target(), Patience::Waits),
            ]),
            _ => Parting::Close(Patience::Waits),
        };
        Step::Request(self.rng.usize(..KEYS), steps, parting)
    }

    fn lasting_caller(&mut self, nodes: &[Node]) -> Vec<Step> {
        let mut steps = vec![Step::Pause(START)];
        for _ in 0..self.rng.usize(1..6) {
            steps.push(Step::Pause(
                self.pick(&[0, 5, 200, 1300, 2900, 6100, 17_000]),
            ));
            steps.push(match self.rng.u8(..10) {
                0..4 => self.change(nodes),
                4..8 => self.lasting_request(),
                8 => Step::Get(self.target(), Patience::Waits),
                _ => Step::Health(Patience::Waits),
            });
        }
        steps
    }
}

fn waiting(millis: u64) -> Script {
    Script {
        steps: vec![Step::Pause(millis)],
        end: End::Well,
    }
}
