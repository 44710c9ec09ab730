//! What all the work in one registry shares.
//!
//! | Module | What it keeps |
//! |---|---|
//! | [`status`] | The registry's state, and the errors of its shutdown. |
//! | [`changes`] | The turn and the ledger: what the change under way has staged, paused or switched. |
//! | [`clock`] | The time limits, and the deadline of the shutdown. |
//! | [`patrol`], [`wait_graph`], [`frame`] | Which waits last, who waits for whom, and whose code a thread is polling. |
//! | [`succession`] | The order in which old and new instances run their tasks. |
//! | [`troubles`], [`event`], [`trace`] | What is told to health checks, observers and the log. |
//! | [`history`], [`start_report`], [`jobs`] | What listings show of past changes, of the start, and of jobs. |
//!
//! # The states of a registry
//!
//! ```text
//!   Built ──▶ Starting ──▶ Running ──▶ Stopping ──▶ Stopped
//!     └──────────┴────────────────────────▲
//! ```
//!
//! # Who moves it, and why that is safe
//!
//! - The start moves the registry to `Starting` and `Running`. Anybody may move it to `Stopping`, and the first to do
//!   so sets the reason. Only the one shutdown moves it to `Stopped`. No move is ever taken back.
//! - The current generation is replaced only under the ledger's lock, and never after a shutdown has frozen the
//!   ledger. So the shutdown has one plan to follow.
//! - Threads may answer from their caches only under `cached_generation`. A change clears that number before it
//!   touches anything, and so does the shutdown. Until it is set again, every lookup takes the way that checks.

mod change_report;
mod changes;
mod clock;
mod event;
mod frame;
mod history;
mod jobs;
mod patrol;
mod start_report;
mod status;
mod succession;
pub(crate) mod trace;
mod troubles;
mod wait_graph;

use std::sync::{
    Arc,
    atomic::Ordering::{Acquire, Release},
};

use arc_swap::{ArcSwap, Guard};
pub use change_report::ChangeReport;
pub(crate) use change_report::Finished;
pub(crate) use changes::{Caller, Changes, Ledger, Pause, Reread, Staged, Wiring};
pub(crate) use clock::{Clock, Deadline, Limits, SLACK, SLOW, after, earliest, rounded};
pub(crate) use event::Observer;
pub use event::{ChangeKind, Event};
pub(crate) use frame::{Actor, Entered, Frame, Lineage};
pub use history::PastChange;
use jobs::Tallies;
pub(crate) use jobs::TaskJournal;
pub use jobs::{FinishedJob, JobStats};
pub(crate) use patrol::{Alert, Pace, Patrol, Ticket};
pub use start_report::{StartReport, StartStep};
pub use status::State;
pub(crate) use status::Status;
pub(crate) use succession::{Rank, Seat, Succession, TaskName};
use troubles::Troubles;
pub(crate) use troubles::{Checked, Subject};
pub(crate) use wait_graph::{Loop, Shown, Target, WaitGraph};

use super::{
    generation::{Generation, Planned},
    store::SlotId,
};
use crate::{
    error::Error,
    instance::{HookFuture, Outcome, Restart},
    rt::{AtomicBool, AtomicU64, Runtime},
};

pub(crate) struct Host {
    generation: ArcSwap<Generation>,
    /// The number of the generation whose singletons may be served from the cache, or 0 for none.
    cached_generation: AtomicU64,
    pub(crate) changes: Changes,
    pub(crate) runtime: Runtime,
    pub(crate) clock: Clock,
    pub(crate) patrol: Arc<Patrol>,
    pub(crate) waits: Arc<WaitGraph>,
    pub(crate) status: Status,
    pub(crate) troubles: Troubles,
    pub(crate) jobs: Tallies,
    /// That of the singletons' tasks. Each key has its own.
    pub(crate) succession: Arc<Succession>,
    observers: Vec<Observer>,
    /// Whether any instance has had a task, a disposer or a health check.
    pub(crate) has_had_hooks: AtomicBool,
    /// Whether any generation has had a component that is made when a scope opens.
    pub(crate) has_on_open: AtomicBool,
    pub(crate) above: Box<dyn Above>,
}

/// What a failure down here can ask of the lifecycle, which hands this in.
pub(crate) trait Above: Send + Sync {
    fn begin_shutdown(&self);

    /// Restarts the singleton in `slot`, one of whose tasks has failed with `error`.
    fn rebuild(&self, slot: SlotId, restart: Restart, has_recovered: bool, error: Error);

    /// Has `run` count as a user of what it looks up.
    fn as_user(&self, run: HookFuture) -> HookFuture;
}

/// What a builder gives the host.
#[derive(Default)]
pub(crate) struct Settings {
    pub(crate) limits: Limits,
    pub(crate) observers: Vec<Observer>,
    pub(crate) sources: Option<Box<dyn Reread>>,
}

impl Host {
    pub(crate) fn new(generation: Generation, settings: Settings, above: Box<dyn Above>) -> Self {
        let Settings {
            limits,
            observers,
            sources,
        } = settings;
        let runtime = Runtime::default();
        runtime.settle_here();
        Self {
            cached_generation: AtomicU64::new(generation.number),
            has_on_open: AtomicBool::new(!generation.on_open.is_empty()),
            changes: Changes::new(sources, generation.definitions.len()),
            generation: ArcSwap::from_pointee(generation),
            runtime,
            clock: Clock::new(limits),
            patrol: Arc::default(),
            waits: Arc::default(),
            status: Status::default(),
            troubles: Troubles::default(),
            jobs: Tallies::default(),
            succession: Arc::default(),
            observers,
            has_had_hooks: AtomicBool::new(false),
            above,
        }
    }

    /// The current generation. Reading it writes to nothing that threads share. Clone it to keep it across a wait.
    #[inline]
    pub(crate) fn generation(&self) -> Guard<Arc<Generation>> {
        self.generation.load()
    }

    /// Makes `next` the current generation, and gives the last one, to be dropped outside the lock.
    pub(crate) fn switch_to(&self, next: Arc<Generation>, ledger: &Ledger) -> Arc<Generation> {
        debug_assert!(!ledger.is_frozen, "the shutdown has one plan to follow");
        debug_assert!(
            ledger.is_changing || next.ordinal == self.generation().ordinal,
            "only the change that has the turn renews nodes"
        );
        self.has_on_open.fetch_or(!next.on_open.is_empty(), Release);
        // In this order, nobody who has seen the new generation is then served from the old one's cache.
        self.cached_generation
            .store(if ledger.is_changing { 0 } else { next.number }, Release);
        self.generation.swap(next)
    }

    /// The staged generation, if one of its providers is being polled. That must not be given what is about to go.
    pub(crate) fn staged_for_caller(&self) -> Option<Arc<Generation>> {
        let ordinal = self
            .provider_ordinal()
            .filter(|_| self.cached_generation() == 0)?;
        let ledger = self.changes.lock();
        let staged = &ledger.staged.as_ref()?.generation;
        (staged.ordinal == ordinal).then(|| staged.clone())
    }

    /// The current generation, if that is newer than `generation` and still has this node. Otherwise the
    /// one that a view has the node from.
    pub(crate) fn newer_with(
        &self,
        generation: &Generation,
        component: &Planned,
    ) -> Option<Guard<Arc<Generation>>> {
        let current = (self.cached_generation() != generation.number).then(|| self.generation())?;
        let is_newer = current.number != generation.number && current.ordinal >= generation.ordinal;
        if is_newer && current.component(component.id).node == component.node {
            return Some(current);
        }
        generation
            .home_of(component.id)
            .cloned()
            .map(Guard::from_inner)
    }

    #[inline]
    pub(crate) fn cached_generation(&self) -> u64 {
        self.cached_generation.load(Acquire)
    }

    /// Has every lookup ask whether its component is still available, for a change or the shutdown.
    pub(crate) fn end_caching(&self) {
        self.cached_generation.store(0, Release);
    }

    /// Ends a change's turn.
    pub(crate) fn resume_caching(&self, ledger: &mut Ledger) {
        ledger.is_changing = false;
        ledger.epoch += 1;
        if !ledger.is_frozen {
            self.cached_generation
                .store(self.generation().number, Release);
        }
    }

    /// Asks for the shutdown, because of `error` if there is one.
    pub(crate) fn request_shutdown(&self, error: Option<&Error>) {
        self.status.mark_stopping(
            if error.is_some() {
                Outcome::Failed
            } else {
                Outcome::Succeeded
            },
            error,
        );
        self.above.begin_shutdown();
    }

    /// The same for work that its runtime has dropped. That runtime could only drop the instances too, so the
    /// shutdown begins only if a task still runs, or else when it is next asked for or awaited.
    pub(crate) fn fail_from_lost_runtime(self: &Arc<Self>, error: &Error) {
        self.status.mark_stopping(Outcome::Failed, Some(error));
        let host = self.clone();
        self.runtime
            .spawn(Box::pin(async move { host.above.begin_shutdown() }));
    }
}
