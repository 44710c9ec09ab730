//! Where the registry is in its life, and how its start and its shutdown went.

use std::{
    fmt,
    sync::atomic::Ordering::{Acquire, Release},
    time::Duration,
};

use init_core::ComponentId;
use rustc_hash::FxHashSet;
use tokio::sync::Notify;

use crate::{
    error::Error,
    instance::Outcome,
    rt::{self, AtomicBool, Instant, Mutex, MutexGuard},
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
pub(crate) struct Status {
    /// For reading without the lock.
    is_stopping: AtomicBool,
    progress: Mutex<Progress>,
    changed: Notify,
}

#[derive(Default)]
pub(crate) struct Progress {
    pub(crate) state: State,
    /// Counted from when the registry was built.
    pub(crate) start_began: Option<Duration>,
    /// Set by a start that succeeded.
    pub(crate) start_ended: Option<Duration>,
    pub(crate) stop_began: Option<Instant>,
    pub(crate) stop_ended: Option<Instant>,
    /// How the shutdown came about.
    pub(crate) reason: Option<Outcome>,
    pub(crate) has_shutdown_begun: bool,
    pub(crate) stops: Vec<Stop>,
    /// The first is the cause, if there was one.
    errors: Vec<Error>,
    seen: FxHashSet<usize>,
    outcome: Option<Result<(), Error>>,
}

/// One line of the shutdown's report.
pub(crate) struct Stop {
    pub(crate) id: ComponentId,
    pub(crate) duration: Duration,
    pub(crate) error: Option<Error>,
    /// Whether this was a wait for tasks or activations that came before the disposal.
    pub(crate) is_drain: bool,
}

impl Progress {
    fn note(&mut self, error: &Error) {
        if self.state == State::Stopping && self.seen.insert(error.identity()) {
            self.errors.push(error.clone());
        }
    }

    /// The failure that caused the shutdown.
    pub(crate) fn cause(&self) -> Option<&Error> {
        self.errors
            .first()
            .filter(|_| self.reason == Some(Outcome::Failed))
    }

    /// Whether a start has begun and has not succeeded.
    pub(crate) fn is_start_unfinished(&self) -> bool {
        self.start_began.is_some() && self.start_ended.is_none()
    }
}

impl Status {
    pub(crate) fn lock(&self) -> MutexGuard<'_, Progress> {
        self.progress.lock()
    }

    pub(crate) fn state(&self) -> State {
        self.lock().state
    }

    pub(crate) fn is_stopping(&self) -> bool {
        self.is_stopping.load(Acquire)
    }

    pub(crate) fn update<T>(&self, change: impl FnOnce(&mut Progress) -> T) -> T {
        let result = change(&mut self.lock());
        self.changed.notify_waiters();
        result
    }

    pub(crate) async fn until<T>(&self, look: impl Fn(&Progress) -> Option<T>) -> T {
        rt::until(&self.changed, || look(&self.lock())).await
    }

    pub(crate) async fn stopping(&self) {
        self.until(|progress| progress.reason).await;
    }

    pub(crate) async fn outcome(&self) -> Result<(), Error> {
        self.until(|progress| progress.outcome.clone()).await
    }

    /// Returns whether this call was the first. A later one's error still joins the outcome.
    pub(crate) fn mark_stopping(&self, reason: Outcome, error: Option<&Error>) -> bool {
        self.update(|progress| {
            let is_first = progress.reason.is_none();
            if is_first {
                progress.state = State::Stopping;
                progress.reason = Some(reason);
                progress.stop_began = Some(Instant::now());
                self.is_stopping.store(true, Release);
            }
            error.into_iter().for_each(|error| progress.note(error));
            is_first
        })
    }

    /// Adds an error to the outcome of a shutdown under way, once however often it is noted.
    pub(crate) fn note(&self, error: &Error) {
        self.lock().note(error);
    }

    /// Adds a line to the shutdown's report, and its errors to the outcome.
    pub(crate) fn report(
        &self,
        id: ComponentId,
        duration: Duration,
        errors: &[Error],
        is_drain: bool,
    ) {
        let error = Error::gather(errors.to_vec()).err();
        let mut progress = self.lock();
        errors.iter().for_each(|error| progress.note(error));
        progress.stops.push(Stop {
            id,
            duration,
            error,
            is_drain,
        });
    }

    pub(crate) fn mark_stopped(&self) {
        self.update(|progress| {
            progress.state = State::Stopped;
            progress.stop_ended = Some(Instant::now());
            progress.outcome = Some(Error::gather(progress.errors.clone()));
        });
    }
}
