//! What all the work in one registry shares.

mod clock;
mod event;
mod frame;
mod status;
pub(crate) mod trace;
mod troubles;
mod wait_graph;
mod watch;

use std::sync::{
    Arc,
    atomic::Ordering::{Acquire, Release},
};

use arc_swap::{ArcSwap, Guard};
pub(crate) use clock::{Clock, Deadline, Limits, SLACK, after, earliest, rounded};
pub use event::Event;
pub(crate) use event::Observer;
pub(crate) use frame::{Actor, Entered, Frame, Lineage};
pub use status::State;
pub(crate) use status::Status;
use troubles::Troubles;
pub(crate) use troubles::{Checked, Subject};
pub(crate) use wait_graph::{Loop, Shown, Target, WaitGraph};
pub(crate) use watch::{Alert, Pace, Ticket, Watch};

use super::generation::Generation;
use crate::{
    error::Error,
    instance::Outcome,
    rt::{AtomicBool, AtomicU64, Mutex, Runtime},
};

pub(crate) struct Host {
    generation: ArcSwap<Generation>,
    /// The number of the generation whose singletons may be served from the cache, or 0 for none.
    cached_generation: AtomicU64,
    /// Held during a change. It is `true` once a shutdown has begun, which must have one plan to follow.
    pub(crate) is_frozen: Mutex<bool>,
    pub(crate) runtime: Runtime,
    pub(crate) clock: Clock,
    pub(crate) watch: Arc<Watch>,
    pub(crate) waits: Arc<WaitGraph>,
    pub(crate) status: Status,
    pub(crate) troubles: Troubles,
    observers: Vec<Observer>,
    /// Whether any instance has had a task, a disposer or a health check.
    pub(crate) has_had_hooks: AtomicBool,
    /// Handed in by the lifecycle, so that a failure down here can set the shutdown going.
    begin_shutdown: Box<dyn Fn() + Send + Sync>,
}

impl Host {
    pub(crate) fn new(
        generation: Generation,
        limits: Limits,
        observers: Vec<Observer>,
        begin_shutdown: Box<dyn Fn() + Send + Sync>,
    ) -> Self {
        let runtime = Runtime::default();
        runtime.settle_here();
        Self {
            cached_generation: AtomicU64::new(generation.number),
            generation: ArcSwap::from_pointee(generation),
            is_frozen: Mutex::new(false),
            runtime,
            clock: Clock::new(limits),
            watch: Arc::default(),
            waits: Arc::default(),
            status: Status::default(),
            troubles: Troubles::default(),
            observers,
            has_had_hooks: AtomicBool::new(false),
            begin_shutdown,
        }
    }

    /// The current generation. Reading it writes to nothing that threads share. Clone it to keep it across a wait.
    pub(crate) fn generation(&self) -> Guard<Arc<Generation>> {
        self.generation.load()
    }

    /// Makes `next` the current generation. Only under [`is_frozen`](Self::is_frozen).
    pub(crate) fn switch_to(&self, next: Arc<Generation>) {
        // In this order, nobody who has seen the new generation is then served from the old one's cache.
        self.cached_generation.store(next.number, Release);
        self.generation.store(next);
    }

    #[inline]
    pub(crate) fn cached_generation(&self) -> u64 {
        self.cached_generation.load(Acquire)
    }

    /// Has every lookup ask whether its component is still available. Only once changes are frozen.
    pub(crate) fn end_caching(&self) {
        self.cached_generation.store(0, Release);
    }

    /// Asks for the shutdown, because of `error` if there is one.
    pub(crate) fn request_shutdown(&self, error: Option<&Error>) {
        self.status.mark_stopping(if error.is_some() { Outcome::Failed } else { Outcome::Succeeded }, error);
        (self.begin_shutdown)();
    }

    /// The same for work that its runtime has dropped. That runtime could only drop the instances too, so the
    /// shutdown begins only if a task still runs, or else when it is next asked for or awaited.
    pub(crate) fn fail_from_lost_runtime(self: &Arc<Self>, error: &Error) {
        self.status.mark_stopping(Outcome::Failed, Some(error));
        let host = self.clone();
        self.runtime.spawn(Box::pin(async move { (host.begin_shutdown)() }));
    }
}
