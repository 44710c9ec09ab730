use std::{
    ops::Deref,
    sync::{
        Arc, OnceLock,
        atomic::Ordering::{AcqRel, Acquire},
    },
    time::Duration,
};

use tokio::sync::Notify;

use crate::{
    instance::{Value, WeakValue},
    kernel::store::Made,
    rt::{self, AtomicU64, Mutex},
};

// Flags and counts share one word, so that beginning work and closing cannot miss each other.
const CLOSED: u64 = 1;
const ABORTED: u64 = 2;
const STOPPED: u64 = 4;
const SUPERSEDED: u64 = 8;
const HOLDS_TASKS: u64 = 16;
const ACTIVATING: u64 = 1 << 5;
const DISPOSING: u64 = 1 << 35;

/// Why a node is closed.
#[derive(Clone, Copy, PartialEq)]
pub(crate) enum Closure {
    Shutdown,
    /// Until a restart brings the component back.
    Stopped,
    /// Another generation has, or will have, a node for the component.
    Superseded,
}

/// Whether a component is still available, and how much work on it is under way, in any store.
#[derive(Default)]
pub(crate) struct Node {
    gate: AtomicU64,
    gate_changed: Notify,
    /// A singleton's instance and its maker, so that requests can inject it without sharing a lock.
    /// It is weak, since the store decides when the instance is dropped.
    singleton: OnceLock<(WeakValue, usize)>,
    /// The last run of its provider that was timed.
    pub(crate) timing: Mutex<Option<Timing>>,
}

/// A node that generations share. Those that one generation adds are allocated together.
#[derive(Clone)]
pub(crate) struct SharedNode(Arc<[Node]>, usize);

impl SharedNode {
    pub(super) fn many(count: usize) -> impl Iterator<Item = Self> {
        let all: Arc<[Node]> = std::iter::repeat_with(Node::default).take(count).collect();
        (0..count).map(move |at| Self(all.clone(), at))
    }
}

impl PartialEq for SharedNode {
    fn eq(&self, other: &Self) -> bool {
        std::ptr::eq::<Node>(&**self, &**other)
    }
}

impl Deref for SharedNode {
    type Target = Node;

    #[inline]
    fn deref(&self) -> &Node {
        &self.0[self.1]
    }
}

/// When something began and ended, counted from when the registry was built.
#[derive(Clone, Copy)]
pub(crate) struct Timing {
    pub(crate) began: Duration,
    pub(crate) ended: Duration,
}

impl Node {
    #[inline]
    pub(crate) fn is_closed(&self) -> bool {
        self.gate.load(Acquire) & CLOSED != 0
    }

    #[inline]
    pub(crate) fn is_aborted(&self) -> bool {
        self.gate.load(Acquire) & ABORTED != 0
    }

    /// For a node that is closed.
    pub(crate) fn closure(&self) -> Closure {
        match self.gate.load(Acquire) {
            gate if gate & STOPPED != 0 => Closure::Stopped,
            gate if gate & SUPERSEDED != 0 => Closure::Superseded,
            _ => Closure::Shutdown,
        }
    }

    /// Whether its instances' tasks may begin. They may not while those of its predecessor can still run.
    pub(crate) fn lets_tasks_run(&self) -> bool {
        self.gate.load(Acquire) & HOLDS_TASKS == 0
    }

    pub(crate) fn hold_tasks(&self) {
        self.gate.fetch_or(HOLDS_TASKS, AcqRel);
    }

    pub(crate) fn release_tasks(&self) {
        self.gate.fetch_and(!HOLDS_TASKS, AcqRel);
        self.gate_changed.notify_waiters();
    }

    pub(crate) fn is_activating(&self) -> bool {
        activations(self.gate.load(Acquire)) > 0
    }

    pub(crate) fn is_disposing(&self) -> bool {
        self.gate.load(Acquire) >= DISPOSING
    }

    pub(crate) fn is_busy(&self) -> bool {
        self.gate.load(Acquire) >= ACTIVATING
    }

    /// Counts an activation, even if the node is closed, and says how many others are under way.
    pub(crate) fn begin_activation(&self) -> u64 {
        activations(self.gate.fetch_add(ACTIVATING, AcqRel))
    }

    pub(crate) fn end_activation(&self) {
        // The counts are waited for only once the node is closed, and only for 0.
        let before = self.gate.fetch_sub(ACTIVATING, AcqRel);
        if before & CLOSED != 0 && activations(before) == 1 {
            self.gate_changed.notify_waiters();
        }
    }

    pub(crate) fn begin_disposal(&self) {
        self.gate.fetch_add(DISPOSING, AcqRel);
    }

    pub(crate) fn end_disposal(&self) {
        let before = self.gate.fetch_sub(DISPOSING, AcqRel);
        if before & CLOSED != 0 && before / DISPOSING == 1 {
            self.gate_changed.notify_waiters();
        }
    }

    /// Refuses new activations, and ends those that still wait for their inputs. Says whether anything
    /// was under way.
    pub(crate) fn close(&self, why: Closure) -> bool {
        let why = match why {
            Closure::Shutdown => 0,
            Closure::Stopped => STOPPED,
            Closure::Superseded => SUPERSEDED,
        };
        let was_busy = self.gate.fetch_or(CLOSED | why, AcqRel) >= ACTIVATING;
        if was_busy {
            self.gate_changed.notify_waiters();
        }
        was_busy
    }

    /// Ends the providers that are still running too.
    pub(crate) fn abort(&self) {
        self.gate.fetch_or(CLOSED | ABORTED, AcqRel);
        self.gate_changed.notify_waiters();
    }

    pub(crate) async fn until(&self, test: fn(&Self) -> bool) {
        rt::until(&self.gate_changed, || test(self).then_some(())).await;
    }

    pub(crate) fn set_singleton(&self, value: &Value, maker: usize) {
        self.singleton.get_or_init(|| (value.downgrade(), maker));
    }

    #[inline]
    pub(crate) fn singleton(&self) -> Option<Made> {
        let (value, maker) = self.singleton.get().filter(|_| !self.is_closed())?;
        Some(Made {
            value: value.upgrade()?,
            maker: *maker,
        })
    }
}

fn activations(gate: u64) -> u64 {
    gate % DISPOSING / ACTIVATING
}
