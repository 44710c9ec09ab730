//! The machine that runs a plan. Everything in it is erased; the typed API is a thin layer above.
//!
//! # Invariants
//!
//! 1. No user code runs under a lock. That includes the `Drop` of an instance.
//! 2. An activation belongs to the registry. It is polled once on the caller's stack and, if it must
//!    wait, moves to a task of its own. Callers hold nothing but a receiver.
//! 3. Activations nest on one stack at most [`INLINE_DEPTH`] deep. Deeper ones start on a fresh task.
//! 4. An instance with tasks or disposers is in exactly one [`Record`](record::Record), which is
//!    always in exactly one place: a running activation, a singleton's node, a request scope, the
//!    loose list, or a disposal. Moving it is what makes disposal happen exactly once.
//! 5. While an activation or a background disposal runs, it is counted on its component's node, or
//!    on that of a dependent below which it is nested. Shutdown waits for a node's count before it
//!    goes on to the node's dependencies. In a request scope it is counted on the scope too, or
//!    holds a claim there, which is counted before anyone waits for the scope.
//! 6. Every spawned future cleans up when dropped unfinished, since a runtime may drop it.
//! 7. Locks nest in one order: a scope's state, a shard of the scope list or the loose list; then `latest`;
//!    then node states by id, or the lifecycle's. A wiring read under a lock knows every component behind that lock.

mod activate;
mod begin;
mod change;
mod clock;
mod definition;
mod deliver;
mod dispose;
mod fetch;
mod frame;
mod gather;
mod hot;
mod job;
mod keys;
mod layered;
mod lifecycle;
mod loose;
mod make;
mod node;
mod ordinary;
mod orphans;
mod provide;
mod recipe;
mod record;
mod request;
mod resolved;
mod scopes;
pub(crate) mod single;
mod slot;
mod start;
mod stops;
mod table;
mod task;
mod teardown;
mod trace;
mod wait_graph;
mod waits;
mod wiring;

use std::{
    borrow::Cow,
    sync::{Arc, atomic::Ordering},
};

pub(crate) use clock::{Limits, after};
pub(crate) use definition::{Definition, Definitions, Ending, Source, Started};
pub(crate) use fetch::{Fetch, Origin, Place, Route};
pub(crate) use hot::Hot;
pub(crate) use keys::KeyCheck;
pub use lifecycle::State;
pub(crate) use request::RequestCore;
pub use resolved::Resolved;
pub(crate) use resolved::{Found, mismatch};
pub(crate) use slot::Slot;
pub(crate) use wiring::Wiring;

use crate::rt::{AtomicBool, AtomicU64, Mutex, Spawner};

const INLINE_DEPTH: u32 = 16;

/// The epoch of the first wiring.
const FIRST_EPOCH: u64 = 1;

/// The epoch once a component has closed. No cache entry is ever valid in it.
const CLOSING: u64 = u64::MAX;

/// The state of one registry.
pub(crate) struct Core {
    /// Cached lookups are valid in the epoch that they were made in. A change starts a new one.
    epoch: AtomicU64,
    front: hot::FrontRow,
    hot: hot::HotTable,
    /// The wiring as built, which is read without a lock for as long as it is the only one.
    first: Arc<Wiring>,
    changed: AtomicBool,
    latest: Mutex<change::Latest>,
    pub(crate) clock: clock::Clock,
    pub(crate) lifecycle: lifecycle::Lifecycle,
    pub(crate) spawner: Spawner,
    waits: Mutex<wait_graph::WaitGraph>,
    loose: Mutex<loose::Loose>,
    scopes: scopes::Scopes,
    /// Whether a singleton has been activated.
    used: AtomicBool,
    /// Whether any instance has had a task or a disposer.
    hooked: AtomicBool,
}

impl Core {
    pub(crate) fn new(wiring: Wiring, limits: Limits) -> Arc<Self> {
        Arc::new(Self {
            epoch: AtomicU64::new(FIRST_EPOCH),
            front: hot::FrontRow::new(),
            hot: hot::HotTable::new(&wiring),
            first: Arc::new(wiring),
            changed: AtomicBool::new(false),
            latest: Mutex::default(),
            clock: clock::Clock::new(limits),
            lifecycle: lifecycle::Lifecycle::default(),
            spawner: Spawner::default(),
            waits: Mutex::default(),
            loose: Mutex::default(),
            scopes: scopes::Scopes::default(),
            used: AtomicBool::new(false),
            hooked: AtomicBool::new(false),
        })
    }

    #[inline]
    pub(crate) fn epoch(&self) -> u64 {
        self.epoch.load(Ordering::Acquire)
    }

    #[inline]
    pub(crate) fn wiring(&self) -> Cow<'_, Arc<Wiring>> {
        self.unchanged_wiring().map_or_else(|| self.changed_wiring(), Cow::Borrowed)
    }

    #[inline]
    fn unchanged_wiring(&self) -> Option<&Arc<Wiring>> {
        if self.changed.load(Ordering::Acquire) { None } else { Some(&self.first) }
    }

    #[cold]
    fn changed_wiring(&self) -> Cow<'_, Arc<Wiring>> {
        self.latest.lock().wiring.clone().map_or(Cow::Borrowed(&self.first), Cow::Owned)
    }
}
