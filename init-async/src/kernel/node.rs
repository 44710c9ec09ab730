use std::sync::{
    OnceLock,
    atomic::Ordering::{AcqRel, Acquire},
};

use tokio::sync::Notify;

use super::{clock::Timing, record::Record, slot::Slot};
use crate::{
    rt::{self, AtomicU64, Mutex},
    value::{Contracts, Value, WeakValue},
};

// Flags and counts share one word, so that entering and closing cannot miss each other.
const CLOSED: u64 = 1;
const ABORTED: u64 = 2;
const ACTIVATING: u64 = 1 << 2;
const DISPOSING: u64 = 1 << 33;

/// The live state of one component.
#[derive(Default)]
pub(crate) struct Node {
    gate: AtomicU64,
    gate_changed: Notify,
    /// A singleton's value, for reading without the lock. Weak, so that dropping it is up to `state`.
    active: OnceLock<(WeakValue, Contracts)>,
    /// The last run of its provider that was timed.
    pub(crate) timing: Timing,
    pub(crate) state: Mutex<NodeState>,
}

#[derive(Default)]
pub(crate) struct NodeState {
    /// Used by singletons only.
    pub(crate) slot: Slot,
    /// The singleton's own records, and those of the `service` instances that it owns.
    pub(crate) records: Vec<Record>,
}

impl Node {
    #[inline]
    pub(crate) fn is_closed(&self) -> bool {
        self.gate.load(Acquire) & CLOSED != 0
    }

    #[inline]
    pub(super) fn is_aborted(&self) -> bool {
        self.gate.load(Acquire) & ABORTED != 0
    }

    pub(crate) fn is_activating(&self) -> bool {
        self.gate.load(Acquire) % DISPOSING >= ACTIVATING
    }

    pub(crate) fn is_disposing(&self) -> bool {
        self.gate.load(Acquire) >= DISPOSING
    }

    pub(crate) fn is_busy(&self) -> bool {
        self.gate.load(Acquire) >= ACTIVATING
    }

    /// Counts an activation unless the node is closed. Says whether others are under way.
    #[inline]
    pub(super) fn enter(&self) -> Option<(Entered<'_>, bool)> {
        let before = self.gate.fetch_add(ACTIVATING, AcqRel);
        let entered = Entered(self);
        (before & CLOSED == 0).then_some((entered, before >= ACTIVATING))
    }

    /// Counts an activation that is already under way.
    pub(super) fn hold_activating(&self) {
        self.gate.fetch_add(ACTIVATING, AcqRel);
    }

    #[inline]
    pub(super) fn release_activating(&self) {
        self.release(ACTIVATING);
    }

    pub(super) fn hold_disposing(&self) {
        self.gate.fetch_add(DISPOSING, AcqRel);
    }

    pub(super) fn release_disposing(&self) {
        self.release(DISPOSING);
    }

    #[inline]
    fn release(&self, count: u64) {
        // Only a shutdown waits for the counts, after it has closed the node, and only for 0. Waking
        // for less would wake every activation of the component as each one ends.
        let left = self.gate.fetch_sub(count, AcqRel) - count;
        if left & CLOSED != 0 && (left / count).is_multiple_of(DISPOSING / ACTIVATING) {
            self.gate_changed.notify_waiters();
        }
    }

    /// Refuses new activations, and ends those that still wait for their dependencies.
    /// Returns whether anything is under way.
    pub(super) fn close(&self) -> bool {
        let busy = self.gate.fetch_or(CLOSED, AcqRel) >= ACTIVATING;
        if busy {
            self.gate_changed.notify_waiters();
        }
        busy
    }

    /// Ends the providers that are still running too.
    pub(super) fn abort(&self) {
        self.gate.fetch_or(CLOSED | ABORTED, AcqRel);
        self.gate_changed.notify_waiters();
    }

    pub(super) async fn until(&self, test: fn(&Self) -> bool) {
        rt::until(&self.gate_changed, || test(self).then_some(())).await;
    }

    pub(super) fn publish(&self, value: &Value, contracts: &Contracts) {
        self.active.get_or_init(|| (value.downgrade(), contracts.clone()));
    }

    #[inline]
    pub(super) fn value(&self) -> Option<Value> {
        self.active.get().filter(|_| !self.is_closed())?.0.upgrade()
    }

    #[inline]
    pub(crate) fn contracts(&self) -> Option<&Contracts> {
        self.active.get().map(|(_, contracts)| contracts)
    }
}

pub(super) struct Entered<'a>(&'a Node);

impl Drop for Entered<'_> {
    #[inline]
    fn drop(&mut self) {
        self.0.release_activating();
    }
}
