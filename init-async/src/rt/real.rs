//! The standard library's primitives and Tokio's runtime.

use std::{
    future::poll_fn,
    pin::pin,
    sync::{
        Arc,
        atomic::{AtomicBool, Ordering::SeqCst},
    },
    task::Poll,
};
pub(crate) use std::{sync, thread_local};

use arc_swap::{ArcSwapOption, Guard};
pub(crate) use tokio::task::yield_now;
use tokio::{runtime::Handle, sync::oneshot, time::Instant};

use super::Boxed;

/// The registry's runtime: the one that it was started on or, until then, built on. If there was
/// none, or that one has ended, it is the next one that the registry is used on.
///
/// With no runtime, or one that is ending, a spawned task is dropped, so it must clean up on drop.
#[derive(Default)]
pub(crate) struct Runtime {
    home: ArcSwapOption<Home>,
    has_left: AtomicBool,
}

/// The runtime that a caller was on.
pub(crate) struct Nearby(Option<Handle>);

impl Nearby {
    pub(crate) fn here() -> Self {
        Self(Handle::try_current().ok())
    }

    pub(crate) fn is_plain_thread(&self) -> bool {
        self.0.is_none()
    }
}

struct Home {
    handle: Handle,
    /// An idle task holds the other end, which closes when the runtime drops its tasks.
    alive: oneshot::Sender<()>,
}

impl Home {
    fn here() -> Option<Arc<Self>> {
        let handle = Handle::try_current().ok()?;
        let (alive, released) = oneshot::channel();
        handle.spawn(Box::pin(async { drop(released.await) }) as Boxed<()>);
        Some(Arc::new(Self { handle, alive }))
    }
}

impl Runtime {
    /// Makes the current runtime, if there is one, the registry's.
    pub(crate) fn settle_here(&self) {
        if let Some(home) = Home::here() {
            self.home.store(Some(home));
            self.stay_away();
        }
    }

    /// Ends the idle task, for a registry that has stopped. Anything later runs where it is asked for.
    pub(crate) fn leave(&self) {
        self.has_left.store(true, SeqCst);
        self.stay_away();
    }

    /// Follows each change of home, which may have raced with [`leave`](Self::leave).
    fn stay_away(&self) {
        if self.has_left.load(SeqCst) {
            self.home.store(None);
        }
    }

    fn home(&self) -> Guard<Option<Arc<Home>>> {
        let home = self.home.load();
        if home.as_ref().is_some_and(|home| !home.alive.is_closed()) {
            return home;
        }
        let found = Home::here();
        self.home.compare_and_swap(&home, found.clone());
        self.stay_away();
        Guard::from_inner(found)
    }

    /// Takes the current runtime if it has none that lives, and says whether there is one now.
    pub(crate) fn find(&self) -> bool {
        self.home().is_some()
    }

    pub(crate) fn spawn(&self, task: Boxed<()>) {
        if let Some(home) = &*self.home() {
            home.handle.spawn(task);
        }
    }

    /// Spawns on a caller's runtime or, if that was a plain thread, on the registry's.
    pub(crate) fn spawn_on(&self, nearby: &Nearby, task: Boxed<()>) {
        match &nearby.0 {
            Some(handle) => drop(handle.spawn(task)),
            None => self.spawn(task),
        }
    }

    /// Calls `run` here, but has the tasks, timers and sockets that it makes belong to the registry's runtime.
    pub(crate) fn enter<T>(&self, run: impl FnOnce() -> T) -> T {
        let home = self.home();
        let _context = home.as_ref().map(|home| home.handle.enter());
        run()
    }
}

/// Runs code that may block. `None` if the runtime is ending.
pub(crate) async fn blocking<T: Send + 'static>(
    work: impl FnOnce() -> T + Send + 'static,
) -> Option<T> {
    let span = tracing::Span::current();
    let subscriber = tracing::dispatcher::get_default(Clone::clone);
    tokio::task::spawn_blocking(move || {
        tracing::dispatcher::with_default(&subscriber, || span.in_scope(work))
    })
    .await
    .ok()
}

/// Completes at `instant`, or never.
///
/// Work may move off a plain thread, or off a runtime that ends, so the timer is made anew at each poll.
pub(crate) async fn sleep_until(instant: Option<Instant>) {
    let Some(instant) = instant else {
        return std::future::pending().await;
    };
    let mut timer = pin!(None);
    let mut is_first = true;
    poll_fn(|cx| {
        if Handle::try_current().is_err() {
            // So that a set of futures polls this one again once it has moved.
            if std::mem::take(&mut is_first) {
                cx.waker().wake_by_ref();
            }
            return Poll::Pending;
        }
        timer.set((Instant::now() < instant).then(|| tokio::time::sleep_until(instant)));
        timer
            .as_mut()
            .as_pin_mut()
            .map_or(Poll::Ready(()), |timer| timer.poll(cx))
    })
    .await;
}
