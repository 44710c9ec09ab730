//! Cuts a failing scenario down to what it needs in order to fail.

use crate::scenario::*;

/// Leaves out one thing after another, for as long as the scenario still `fails` without it.
pub fn shrink(mut scenario: Scenario, fails: impl Fn(&Scenario) -> bool) -> Scenario {
    let mut position = 0;
    let mut has_shrunk = false;
    loop {
        let mut smaller = scenario.clone();
        let mut cut = Cut { position, seen: 0 };
        cut.scenario(&mut smaller);
        if cut.seen <= position {
            if !std::mem::take(&mut has_shrunk) {
                return scenario;
            }
            position = 0;
        } else if fails(&smaller) {
            scenario = smaller;
            has_shrunk = true;
        } else {
            position += 1;
        }
    }
}

/// Walks over all that could be left out, and leaves out the one at `position`.
struct Cut {
    position: usize,
    seen: usize,
}

impl Cut {
    fn is_next(&mut self) -> bool {
        self.seen += 1;
        self.seen == self.position + 1
    }

    fn reset<T: Default + PartialEq>(&mut self, value: &mut T) {
        if *value != T::default() && self.is_next() {
            *value = T::default();
        }
    }

    fn thin<T>(&mut self, list: &mut Vec<T>) {
        list.retain(|_| !self.is_next());
    }

    fn scenario(&mut self, scenario: &mut Scenario) {
        self.thin(&mut scenario.callers);
        for steps in scenario.callers.iter_mut().chain([&mut scenario.main]) {
            self.steps(steps);
        }
        self.reset(&mut scenario.abandons);
        self.reset(&mut scenario.has_one_limit);
        scenario.nodes.iter_mut().for_each(|node| self.node(node));
    }

    fn node(&mut self, node: &mut Node) {
        // A decorator cannot do without what it wraps.
        let mut others = node.direct.split_off(node.decorates.into());
        self.thin(&mut others);
        node.direct.append(&mut others);
        self.thin(&mut node.after);
        self.thin(&mut node.suppliers);
        self.thin(&mut node.disposers);
        self.reset(&mut node.lookup);
        self.reset(&mut node.exclusive);
        self.reset(&mut node.configured);
        self.reset(&mut node.recovers);
        self.reset(&mut node.good_runs);
        self.reset(&mut node.retries);
        self.reset(&mut node.backing);
        self.reset(&mut node.schedule);
        self.reset(&mut node.check);
        self.reset(&mut node.action);
        // The checker sees by this task when a schedule is told to stop.
        if node.schedule.is_none() {
            self.reset(&mut node.task);
        }
        node.backing.iter_mut().for_each(|it| self.script(it));
        if let Some(schedule) = &mut node.schedule {
            self.script(&mut schedule.run);
        }
        self.script(&mut node.provider);
        node.disposers.iter_mut().for_each(|it| self.script(it));
        if let Some(task) = &mut node.task {
            self.reset(&mut task.holds_instance);
            self.reset(&mut task.rebuilds);
            self.script(&mut task.running);
            task.draining.iter_mut().for_each(|it| self.script(it));
        }
    }

    fn script(&mut self, script: &mut Script) {
        self.reset(&mut script.end);
        self.steps(&mut script.steps);
    }

    fn steps(&mut self, steps: &mut Vec<Step>) {
        self.thin(steps);
        for step in steps {
            match step {
                Step::Pause(millis) if *millis > 10_000 && self.is_next() => *millis /= 2,
                Step::Get(_, patience) | Step::Change(_, patience) => self.reset(patience),
                Step::Request(_, steps, parting) => {
                    self.steps(steps);
                    self.reset(parting);
                    if let Parting::KeepOpen(steps) = parting {
                        self.steps(steps);
                    }
                }
                _ => {}
            }
        }
    }
}
