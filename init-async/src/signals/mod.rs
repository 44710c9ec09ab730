//! What `run()` does about signals.
//!
//! One thread listens for the whole process, from the first `run()` on. It runs no user code, not even a
//! `tracing` subscriber, so a second signal is obeyed whatever else is stuck.

mod exit;
mod listener;

use std::{
    convert::Infallible,
    future::poll_fn,
    io,
    sync::{Arc, Mutex, MutexGuard, OnceLock, PoisonError, Weak},
    time::{Duration, Instant},
};

use tokio::{runtime::Handle, sync::oneshot};

use crate::{
    error::{BoxError, Error, ErrorKind},
    instance::Outcome,
    kernel::{Command, ScopeManager, change},
    rt::log,
};

/// Wrappers such as `timeout` signal both the process and its group, so one signal can come twice.
const ECHO: Duration = Duration::from_millis(500);

static AUDIENCE: Mutex<Audience> = Mutex::new(Audience {
    listener: None,
    runs: Vec::new(),
    ended: None,
});

struct Audience {
    /// The runtime of the thread that listens.
    listener: Option<Handle>,
    /// The calls of `run()` that are under way.
    runs: Vec<Weak<Run>>,
    /// The last call that returned or was dropped. It answers for the process while no other is under way.
    ended: Option<(Arc<Run>, oneshot::Sender<()>)>,
}

impl Audience {
    /// Has `run` hear signals from now on, and gives the runtime of the thread that listens.
    fn admit(&mut self, run: &Arc<Run>) -> io::Result<Handle> {
        self.runs.push(Arc::downgrade(run));
        self.ended = None;
        let listener = self
            .listener
            .clone()
            .map_or_else(|| listener::spawn(obey), Ok)?;
        Ok(self.listener.insert(listener).clone())
    }
}

fn audience() -> MutexGuard<'static, Audience> {
    AUDIENCE.lock().unwrap_or_else(PoisonError::into_inner)
}

struct Run {
    manager: Weak<ScopeManager>,
    runtime: Handle,
    first_signal: OnceLock<Instant>,
}

/// A call of `run()` that is under way.
pub(crate) struct Listening {
    run: Arc<Run>,
    hangups: Option<listener::Subscription>,
    _exit_deadline: Option<exit::Watchdog>,
}

/// Returns once signals are being caught.
pub(crate) fn listen(manager: &Arc<ScopeManager>) -> Result<Listening, Error> {
    let listening = || -> Result<_, BoxError> {
        let mut listening = Listening {
            run: Arc::new(Run {
                manager: Arc::downgrade(manager),
                runtime: Handle::try_current()?,
                first_signal: OnceLock::new(),
            }),
            hangups: None,
            _exit_deadline: exit::Watchdog::spawn(manager)?,
        };
        let listener = audience().admit(&listening.run)?;
        if manager.host.clock.limits.reloads_on_sighup {
            let _context = listener.enter();
            listening.hangups = listener::hangups()?.pop();
        }
        Ok(listening)
    };
    listening()
        .map_err(|source| Error::caused(ErrorKind::Runtime, "could not listen for signals", source))
}

impl Listening {
    /// Reloads at each SIGHUP, if the registry has asked for that. Signals that come during a reload cause one more.
    pub(crate) async fn reload_on_hangups(&mut self) -> Infallible {
        while let Some(((_, poll), manager)) = self.hangups.as_mut().zip(self.run.manager.upgrade())
            && poll_fn(poll).await.is_some()
        {
            // A failure is logged, and shows in the health.
            drop(change(&manager, Command::Reload).await);
        }
        std::future::pending().await
    }
}

/// Tokio never gives a signal its default action back. So whether `run()` returns or is dropped, nothing else would
/// end the process from here on.
impl Drop for Listening {
    fn drop(&mut self) {
        // The sender closes when the runtime drops its tasks, which it does before it waits for blocking jobs.
        let (runtime_lives, idle) = oneshot::channel();
        self.run.runtime.spawn(idle);
        let mut audience = audience();
        audience
            .runs
            .retain(|run| run.as_ptr() != Arc::as_ptr(&self.run));
        audience.ended = Some((self.run.clone(), runtime_lives));
    }
}

fn obey(signal: i32) {
    let audience = audience();
    let mut runs: Vec<_> = audience.runs.iter().filter_map(Weak::upgrade).collect();
    let ended = audience.ended.as_ref().filter(|_| runs.is_empty());
    let has_ended = ended.is_some();
    let is_runtime_ending = ended.is_some_and(|(_, runtime_lives)| runtime_lives.is_closed());
    runs.extend(ended.map(|(run, _)| run.clone()));
    drop(audience);
    for run in runs {
        match run.first_signal.get().map(Instant::elapsed) {
            Some(since) if since < ECHO => {}
            Some(_) => exit::now(run.manager.clone(), "second signal".into(), 128 + signal),
            None if is_runtime_ending => {
                exit::now(run.manager.clone(), "signal".into(), 128 + signal)
            }
            None => run.ask_to_stop(signal, has_ended),
        }
    }
}

impl Run {
    fn ask_to_stop(&self, signal: i32, has_ended: bool) {
        self.first_signal.get_or_init(Instant::now);
        let Some(manager) = self.manager.upgrade() else {
            return;
        };
        // The state changes here, so that the exit deadline runs even if the runtime is blocked.
        let is_first = manager.host.status.mark_stopping(Outcome::Succeeded, None);
        if has_ended && is_first {
            // Dropping `run()` called the exit deadline off. Now that a stop is under way, nothing calls this one off.
            drop(exit::Watchdog::spawn(&manager));
        }
        self.runtime.spawn(async move {
            manager.host.request_shutdown(None);
            if is_first {
                log(|| tracing::info!(signal, "shutting down"));
            }
        });
    }
}
