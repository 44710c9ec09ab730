//! The one start and the one shutdown: their state, their outcomes, and who may wait for them.

use std::{
    fmt,
    sync::{
        Arc,
        atomic::Ordering::{Acquire, Relaxed, Release},
    },
    time::Duration,
};

use init_core::ComponentId;
use rustc_hash::FxHashSet;
use tokio::sync::Notify;

use super::{Core, clock::Tick, frame, teardown::Teardown};
use crate::{
    error::{Error, ErrorKind},
    instance::Outcome,
    rt::{self, AtomicBool, Instant, Mutex},
    unwind::log,
};

/// Where a registry is in its life. It only moves forward.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum State {
    /// Not started. Lookups already work.
    #[default]
    Built,
    /// The eager components are being activated.
    Starting,
    /// Started, and not asked to stop.
    Running,
    /// Asked to stop, or failed.
    Stopping,
    /// Everything has been disposed.
    Stopped,
}

impl fmt::Display for State {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(&format!("{self:?}").to_lowercase())
    }
}

#[derive(Default)]
pub(crate) struct Lifecycle {
    stopping: AtomicBool,
    pub(crate) progress: Mutex<Progress>,
    changed: Notify,
}

#[derive(Default)]
pub(crate) struct Progress {
    pub(crate) state: State,
    pub(crate) start_began: Option<Tick>,
    /// Set by a start that succeeded.
    pub(crate) start_ended: Option<Tick>,
    pub(crate) stop_began: Option<Instant>,
    pub(crate) stop_ended: Option<Instant>,
    /// How the shutdown came about.
    pub(super) reason: Option<Outcome>,
    has_teardown: bool,
    /// The first is the cause, if there was one.
    errors: Vec<Error>,
    seen: FxHashSet<usize>,
    outcome: Option<Result<(), Error>>,
    pub(crate) stops: Vec<Stop>,
}

/// How the disposal of one instance went.
pub(crate) struct Stop {
    pub(crate) id: ComponentId,
    pub(crate) duration: Duration,
    pub(crate) error: Option<Error>,
    /// Whether this was the wait for tasks or activations that came before the disposal.
    pub(crate) is_drain: bool,
}

impl Progress {
    fn record(&mut self, error: &Error) {
        if self.state == State::Stopping && self.seen.insert(error.identity()) {
            self.errors.push(error.clone());
        }
    }

    fn cause(&self) -> Option<&Error> {
        self.errors.first().filter(|_| self.reason == Some(Outcome::Failed))
    }
}

pub(super) fn interrupted() -> Error {
    Error::new(ErrorKind::ShuttingDown, "the registry did not start: it was asked to shut down")
}

impl Lifecycle {
    pub(crate) fn state(&self) -> State {
        self.progress.lock().state
    }

    #[inline]
    pub(crate) fn is_stopping(&self) -> bool {
        self.stopping.load(Acquire)
    }

    pub(super) fn update<T>(&self, change: impl FnOnce(&mut Progress) -> T) -> T {
        let result = change(&mut self.progress.lock());
        self.changed.notify_waiters();
        result
    }

    async fn until<T>(&self, look: impl Fn(&Progress) -> Option<T>) -> T {
        rt::until(&self.changed, || look(&self.progress.lock())).await
    }

    pub(crate) async fn stopping(&self) {
        rt::until(&self.changed, || self.is_stopping().then_some(())).await;
    }

    /// Does not wait for the disposal after a failure, which may be waiting for the caller.
    pub(crate) async fn started(&self) -> Result<(), Error> {
        self.until(|progress| match (progress.start_ended, progress.reason) {
            (Some(_), _) => Some(Ok(())),
            (None, Some(_)) => Some(Err(progress.cause().cloned().unwrap_or_else(interrupted))),
            (None, None) => None,
        })
        .await
    }

    pub(super) async fn stopped(&self) -> Result<(), Error> {
        self.until(|progress| progress.outcome.clone()).await
    }

    /// Adds an error to the outcome of a shutdown under way.
    pub(super) fn note(&self, error: &Error) {
        self.progress.lock().record(error);
    }

    pub(super) fn has_failed(&self) -> bool {
        self.progress.lock().cause().is_some()
    }

    pub(super) fn finish(&self, stops: Vec<Stop>) {
        self.update(|progress| {
            (progress.state, progress.stops, progress.stop_ended) = (State::Stopped, stops, Some(Instant::now()));
            progress.outcome = Some(Error::gather(progress.errors.clone()));
        });
    }
}

impl Core {
    /// Returns whether this call was the first.
    fn mark_stopping(&self, reason: Outcome, error: Option<&Error>) -> bool {
        self.lifecycle.update(|progress| {
            let first = progress.reason.is_none();
            if first {
                (progress.state, progress.reason, progress.stop_began) =
                    (State::Stopping, Some(reason), Some(Instant::now()));
                self.lifecycle.stopping.store(true, Release);
            }
            error.into_iter().for_each(|error| progress.record(error));
            first
        })
    }

    fn claim_teardown(self: &Arc<Self>) -> Option<Teardown> {
        let mut progress = self.lifecycle.progress.lock();
        let reason = progress.reason.filter(|_| !progress.has_teardown)?;
        progress.has_teardown = true;
        let was_running = progress.start_ended.is_some();
        drop(progress);
        Some(Teardown::new(self.clone(), reason, was_running))
    }

    /// A request made where there is no runtime is kept until somebody calls from one.
    fn spawn_teardown(self: &Arc<Self>) {
        if self.spawner.is_available()
            && let Some(teardown) = self.claim_teardown()
        {
            self.spawner.spawn(Box::pin(teardown.run()));
        }
    }

    pub(crate) fn request_shutdown(self: &Arc<Self>) {
        self.mark_stopping(Outcome::Succeeded, None);
        self.spawn_teardown();
    }

    /// Shuts down because of `error`.
    pub(super) fn fail(self: &Arc<Self>, error: Error) {
        self.mark_stopping(Outcome::Failed, Some(&error));
        self.spawn_teardown();
    }

    pub(crate) async fn shutdown(self: &Arc<Self>) -> Result<(), Error> {
        self.request_shutdown();
        if frame::is_inside(self) { Ok(()) } else { self.stopped().await }
    }

    pub(crate) async fn stopped(self: &Arc<Self>) -> Result<(), Error> {
        self.lifecycle.stopping().await;
        self.spawn_teardown();
        self.lifecycle.stopped().await
    }

    /// The last `Registry` handle is gone.
    pub(crate) fn abandon(self: &Arc<Self>) {
        let hooked = self.hooked.load(Relaxed);
        if self.mark_stopping(Outcome::Dropped, None) && (hooked || self.used.load(Relaxed)) {
            log(&|| {
                tracing::warn!(
                    "the registry was dropped without `shutdown()`; disposing its components in the background"
                )
            });
        }
        match self.claim_teardown() {
            Some(teardown) if hooked => self.spawner.spawn(Box::pin(teardown.run())),
            // With no disposer to run, there is only dropping to do, and this is a drop.
            Some(teardown) => drop(self.spawner.drive(Box::pin(teardown.run()))),
            None => {}
        }
    }
}
