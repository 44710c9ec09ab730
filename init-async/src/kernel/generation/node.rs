//! What does change about a component: whether it is available, and how much work on it is under way.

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
    kernel::store::{Made, SlotId},
    rt::{self, AtomicU64, AtomicUsize, Mutex},
};

// Flags and counts share one word, so that beginning work and closing cannot miss each other.
const CLOSED: u64 = 1;
const ABORTED: u64 = 2;
const STOPPED: u64 = 4;
const SUPERSEDED: u64 = 8;
// The bits between are the marks.
const ACTIVATING: u64 = 1 << 10;
const DISPOSING: u64 = 1 << 37;

/// What a change has said of a node. The node's tasks listen for these.
#[derive(Clone, Copy)]
pub(crate) enum Mark {
    /// It belongs to a generation that is being built aside.
    Staged = 1 << 4,
    /// Its ordinary tasks may not begin yet.
    TasksHeld = 1 << 5,
    /// It is on its way out, so a failure of its tasks harms nobody.
    Replaced = 1 << 6,
    /// Its ordinary tasks are to stop, even if its instances live on.
    TasksTold = 1 << 7,
    /// Others wait for it to go, so its tasks have only the dispose timeout.
    Hurried = 1 << 8,
    /// The retire timeout has passed.
    OutOfTime = 1 << 9,
}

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
    /// How many [`Hold`]s there are on it.
    holds: AtomicUsize,
    /// A singleton's instance and its maker, so that requests can inject it without sharing a lock.
    /// It is weak, since the store decides when the instance is dropped.
    singleton: OnceLock<(WeakValue, usize)>,
    /// The last run of its provider that was timed.
    pub(crate) timing: Mutex<Option<Timing>>,
    /// How many tasks of a singleton have returned `Ok` though nothing asked them to stop.
    pub(crate) ended_tasks: Mutex<usize>,
}

/// A node that generations share. Two are equal if they are the same node.
#[derive(Clone, Default)]
pub(crate) struct SharedNode(Arc<Node>);

impl PartialEq for SharedNode {
    fn eq(&self, other: &Self) -> bool {
        Arc::ptr_eq(&self.0, &other.0)
    }
}

impl Deref for SharedNode {
    type Target = Node;

    #[inline]
    fn deref(&self) -> &Node {
        &self.0
    }
}

/// Keeps a change from disposing a node's instances.
///
/// Only a change takes one, while it has its turn. So once the change that replaces a node has switched, the
/// node's count can only fall.
pub(crate) struct Hold {
    pub(crate) slot: SlotId,
    node: SharedNode,
}

impl Hold {
    pub(super) fn new(slot: SlotId, node: SharedNode) -> Self {
        node.holds.fetch_add(1, AcqRel);
        Self { slot, node }
    }
}

impl Drop for Hold {
    fn drop(&mut self) {
        if self.node.holds.fetch_sub(1, AcqRel) == 1 {
            self.node.gate_changed.notify_waiters();
        }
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

    pub(crate) fn is_held(&self) -> bool {
        self.holds.load(Acquire) > 0
    }

    pub(crate) fn is(&self, mark: Mark) -> bool {
        self.gate.load(Acquire) & mark as u64 != 0
    }

    pub(crate) fn mark(&self, mark: Mark) {
        self.gate.fetch_or(mark as u64, AcqRel);
        self.gate_changed.notify_waiters();
    }

    pub(crate) fn unmark(&self, mark: Mark) {
        self.gate.fetch_and(!(mark as u64), AcqRel);
        self.gate_changed.notify_waiters();
    }

    pub(crate) async fn marked(&self, mark: Mark) {
        self.until(|node| node.is(mark)).await;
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
        debug_assert!(
            activations(before) > 0,
            "an activation ends on the node where it began"
        );
        if before & CLOSED != 0 && activations(before) == 1 {
            self.gate_changed.notify_waiters();
        }
    }

    pub(crate) fn begin_disposal(&self) {
        self.gate.fetch_add(DISPOSING, AcqRel);
    }

    pub(crate) fn end_disposal(&self) {
        let before = self.gate.fetch_sub(DISPOSING, AcqRel);
        debug_assert!(
            before >= DISPOSING,
            "a disposal ends on the node where it began"
        );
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

    /// Closes a staged node, and ends its providers at once.
    pub(crate) fn give_up(&self) {
        self.close(Closure::Superseded);
        self.abort();
    }

    /// Ends the providers that are still running too.
    pub(crate) fn abort(&self) {
        self.gate.fetch_or(CLOSED | ABORTED, AcqRel);
        self.gate_changed.notify_waiters();
    }

    pub(crate) async fn until(&self, test: impl Fn(&Self) -> bool) {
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
