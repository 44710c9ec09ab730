//! The place of one shared instance, and those who wait for it.

use std::{
    cell::Cell,
    num::NonZeroU64,
    sync::atomic::{AtomicU64, Ordering::Relaxed},
};

use init_core::ComponentId;
use tokio::sync::oneshot;

use crate::{error::Error, instance::Value, rt};

/// A component, as one generation renewed it. During a restart the old and the new have a slot each.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub(crate) struct SlotId {
    pub(crate) component: ComponentId,
    /// The ordinal of that generation. It is 0 in a request's store, which sees only one.
    pub(crate) born: u32,
}

impl From<ComponentId> for SlotId {
    #[inline]
    fn from(component: ComponentId) -> Self {
        Self { component, born: 0 }
    }
}

/// One attempt to make one instance or, in the graph of waits, the tasks of one instance.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub(crate) struct ActivationId(NonZeroU64);

impl ActivationId {
    /// Threads take ids in blocks, so that they seldom write to anything shared.
    #[inline]
    pub(crate) fn next() -> Self {
        const BLOCK: u64 = 1 << 20;
        static TAKEN: AtomicU64 = AtomicU64::new(0);
        rt::thread_local!(static LAST: Cell<u64> = const { Cell::new(0) });
        LAST.with(|last| {
            let before = if last.get().is_multiple_of(BLOCK) {
                TAKEN.fetch_add(BLOCK, Relaxed)
            } else {
                last.get()
            };
            last.set(before + 1);
            Self(NonZeroU64::MIN.saturating_add(before))
        })
    }
}

/// A shared instance, with the token of the code that made it. A change may since have replaced that code.
#[derive(Clone)]
pub(crate) struct Made {
    pub(crate) value: Value,
    pub(crate) maker: usize,
}

/// Says that an activation has ended. It carries no value, so that a caller who is never polled again
/// keeps no instance alive. With no error, ask again.
pub(crate) type Signal = oneshot::Receiver<Option<Error>>;

#[derive(Default)]
pub(crate) struct Waiters(Vec<oneshot::Sender<Option<Error>>>);

/// The place of a component's shared instance.
#[derive(Default)]
pub(super) enum Slot {
    #[default]
    Idle,
    Activating(ActivationId, Waiters),
    Active(Made),
    /// Its instance has been taken to be disposed, and there will be no other.
    Gone,
}

/// The claim that an activation has on a slot.
#[derive(Clone, Copy)]
pub(crate) struct Claimed {
    pub(super) slot: SlotId,
    /// Where its entry was, so that publishing need not search for that again.
    pub(super) position: u32,
}

/// What one who asks for a shared instance is to do.
pub(crate) enum Claim<'a> {
    /// Make it, and then publish it or withdraw.
    Activate(Claimed),
    Ready(Made),
    Wait(ActivationId, &'a mut Waiters),
    Refused,
}

impl Slot {
    #[inline]
    pub(super) fn claim(&mut self, claimant: ActivationId, claimed: Claimed) -> Claim<'_> {
        match self {
            Self::Idle => {
                *self = Self::Activating(claimant, Waiters::default());
                Claim::Activate(claimed)
            }
            Self::Activating(activation, waiters) => Claim::Wait(*activation, waiters),
            Self::Active(made) => Claim::Ready(made.clone()),
            Self::Gone => Claim::Refused,
        }
    }

    /// Ends an activation, and gives those who wait for it, to be woken outside the lock.
    #[inline]
    pub(super) fn settle(&mut self, settled: Self) -> Waiters {
        debug_assert!(
            !matches!(self, Self::Active(_)),
            "nobody else fills a slot that is claimed"
        );
        match std::mem::replace(self, settled) {
            Self::Activating(_, waiters) => waiters,
            _ => Waiters::default(),
        }
    }

    /// Takes the instance out for good. An activation under way is left to settle.
    #[inline]
    pub(super) fn retire(&mut self) -> Option<Value> {
        if matches!(self, Self::Activating(..)) {
            return None;
        }
        match std::mem::replace(self, Self::Gone) {
            Self::Active(made) => Some(made.value),
            _ => None,
        }
    }
}

impl Waiters {
    pub(crate) fn join(&mut self) -> Signal {
        // Callers that time out and retry must not pile up behind one slow provider.
        if self.0.len() == self.0.capacity() {
            self.0.retain(|waiter| !waiter.is_closed());
            self.0.reserve(self.0.len());
        }
        let (sender, signal) = oneshot::channel();
        self.0.push(sender);
        signal
    }

    #[inline]
    pub(super) fn tell(self, error: Option<&Error>) {
        if !self.0.is_empty() {
            self.tell_each(error);
        }
    }

    fn tell_each(self, error: Option<&Error>) {
        for waiter in self.0 {
            drop(waiter.send(error.cloned()));
        }
    }
}
