//! The order in which the instances of one component run their ordinary tasks.
//!
//! Each task takes a [`Seat`] when its instance is made, and gives it up when it ends. Its *rank* is that of the
//! instance. The tasks of one rank may run together, and begin once no task of an earlier rank has a seat and none of
//! another rank is running. So no task runs twice at once, and each waits for nothing but its own predecessors.
//!
//! A schedule that ends leaves its position here, and its successor goes on from that.

use std::{collections::BTreeMap, sync::Arc};

use init_core::{ComponentId, Tag};
use rustc_hash::FxHashMap;
use tokio::sync::Notify;

use crate::{
    instance::Position,
    rt::{self, Mutex},
};

/// Orders the instances of one component.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct Rank {
    /// The serial of its key's store, or 0 for a singleton.
    pub(crate) store: u64,
    pub(crate) born: u32,
}

/// A queue for each component that has a task.
#[derive(Default)]
pub(crate) struct Succession {
    queues: Mutex<FxHashMap<ComponentId, Queue>>,
    /// For each component, what the schedules of one rank have left.
    positions: Mutex<FxHashMap<ComponentId, (Rank, Positions)>>,
}

type Positions = Vec<(TaskName, Position)>;

/// Tells a task from the others of its owner: the name of its instance, and its place among that one's tasks.
pub(crate) type TaskName = (Tag, usize);

#[derive(Default)]
struct Queue {
    /// How many seats each rank has.
    seats: BTreeMap<Rank, usize>,
    running: Option<Rank>,
    moved: Arc<Notify>,
}

/// One task's place in its component's queue.
pub(crate) struct Seat {
    succession: Arc<Succession>,
    component: ComponentId,
    rank: Rank,
    moved: Arc<Notify>,
}

impl Succession {
    pub(crate) fn seat(self: &Arc<Self>, component: ComponentId, rank: Rank) -> Seat {
        let mut queues = self.queues.lock();
        let queue = queues.entry(component).or_default();
        *queue.seats.entry(rank).or_default() += 1;
        Seat {
            succession: self.clone(),
            component,
            rank,
            moved: queue.moved.clone(),
        }
    }

    /// For a component that a change has removed.
    pub(crate) fn forget(&self, component: ComponentId) {
        self.positions.lock().remove(&component);
    }

    /// Whether the component has tasks, none of which has begun.
    pub(crate) fn is_waiting(&self, component: ComponentId) -> bool {
        self.queues
            .lock()
            .get(&component)
            .is_some_and(|queue| queue.running.is_none())
    }
}

impl Seat {
    pub(crate) fn take_position(&self, name: &TaskName) -> Option<Position> {
        let mut positions = self.succession.positions.lock();
        let (_, left) = positions.get_mut(&self.component)?;
        let at = left.iter().position(|(its, _)| its == name)?;
        Some(left.remove(at).1)
    }

    pub(crate) fn leave_position(&self, name: TaskName, position: Position) {
        let mut positions = self.succession.positions.lock();
        let (rank, left) = positions
            .entry(self.component)
            .or_insert((self.rank, Vec::new()));
        // What the tasks of this rank have not taken belongs to schedules that no longer exist.
        if std::mem::replace(rank, self.rank) != self.rank {
            left.clear();
        }
        left.push((name, position));
    }

    /// Completes when the task may begin.
    pub(crate) async fn reached(&self) {
        let begin = || {
            let mut queues = self.succession.queues.lock();
            let queue = queues.get_mut(&self.component)?;
            if queue.running.is_none() && queue.seats.keys().next() == Some(&self.rank) {
                queue.running = Some(self.rank);
            }
            (queue.running == Some(self.rank)).then_some(())
        };
        rt::until(&self.moved, begin).await;
    }
}

impl Drop for Seat {
    fn drop(&mut self) {
        let mut queues = self.succession.queues.lock();
        let Some(queue) = queues.get_mut(&self.component) else {
            return;
        };
        let seats = queue.seats.entry(self.rank).or_insert(1);
        *seats -= 1;
        if *seats > 0 {
            return;
        }
        queue.seats.remove(&self.rank);
        queue.running.take_if(|running| *running == self.rank);
        if queue.seats.is_empty() {
            queues.remove(&self.component);
        }
        drop(queues);
        self.moved.notify_waiters();
    }
}
