//! What `run()` does about signals.
//!
//! One thread listens for the whole process, from the first `run()` on. It runs no user code, not even a
//! `tracing` subscriber, so a second signal is obeyed whatever else is stuck.

mod exit;
mod listener;

use std::{
    convert::Infallible,
    future::poll_fn,
    sync::{Arc, Mutex, MutexGuard, OnceLock, PoisonError, Weak},
    time::{Duration, Instant},
};

use tokio::{runtime::Handle, sync::oneshot};

use crate::{
    error::{BoxError, Error, ErrorKind},
    instance::Outcome,
    kernel::{ScopeManager, Wish, change},
    rt::log,
};

/// Wrappers such as `timeout` signal both the process and its group, so one signal can come twice.
const ECHO: Duration = Duration::from_millis(500);

static AUDIENCE: Mutex<Audience> = Mutex::new(Audience {
    listener: None,
    runs: Vec::new(),
    returned: None,
});

struct Audience {
    /// The runtime of the thread that listens.
    listener: Option<Handle>,
    /// The calls of `run()` that are under way.
    runs: Vec<Weak<Run>>,
    /// The last call that returned. It answers for the process while no other is under way.
    returned: Option<(Arc<Run>, oneshot::Sender<()>)>,
}

fn audience() -> MutexGuard<'static, Audience> {
    AUDIENCE.lock().unwrap_or_else(PoisonError::into_inner)
}

struct Run {
    manager: Weak<ScopeManager>,
    runtime: Handle,
    first_signal: OnceLock<Instant>,
}

/// Listening for a registry ends when this is dropped.
pub(crate) struct Listening {
    run: Arc<Run>,
    hangups: Option<listener::Source>,
    _exit_deadline: Option<exit::Watchdog>,
}

/// Returns once signals are being caught.
pub(crate) fn listen(manager: &Arc<ScopeManager>) -> Result<Listening, Error> {
    let listening = || -> Result<_, BoxError> {
        let (runtime, mut audience) = (Handle::try_current()?, audience());
        let run = Arc::new(Run {
            manager: Arc::downgrade(manager),
            runtime,
            first_signal: OnceLock::new(),
        });
        audience.runs.retain(|run| run.strong_count() > 0);
        audience.runs.push(Arc::downgrade(&run));
        audience.returned = None;
        let listener = audience
            .listener
            .clone()
            .map_or_else(|| listener::spawn(obey), Ok)?;
        let _context = audience.listener.insert(listener).enter();
        let hangups = if manager.host.clock.limits.reloads_on_sighup {
            listener::hangups()?.pop()
        } else {
            None
        };
        Ok(Listening {
            run,
            hangups,
            _exit_deadline: exit::Watchdog::spawn(manager)?,
        })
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
            drop(change(&manager, Wish::Reload).await);
        }
        std::future::pending().await
    }

    /// For a `run()` that returns. Tokio never gives a signal its default action back, so from here on
    /// nothing else would end a process that is stuck.
    pub(crate) fn until_the_process_ends(self) {
        // The sender closes when the runtime drops its tasks, which it does before it waits for blocking jobs.
        let (runtime_lives, idle) = oneshot::channel();
        self.run.runtime.spawn(idle);
        let mut audience = audience();
        audience
            .runs
            .retain(|run| run.as_ptr() != Arc::as_ptr(&self.run));
        audience.returned = Some((self.run, runtime_lives));
    }
}

fn obey(signal: i32) {
    let audience = audience();
    let mut runs: Vec<_> = audience.runs.iter().filter_map(Weak::upgrade).collect();
    let returned = audience.returned.as_ref().filter(|_| runs.is_empty());
    let is_runtime_ending = returned.is_some_and(|(_, runtime_lives)| runtime_lives.is_closed());
    runs.extend(returned.map(|(run, _)| run.clone()));
    drop(audience);
    for run in runs {
        match run.first_signal.get().map(Instant::elapsed) {
            Some(since) if since < ECHO => {}
            Some(_) => exit::now(run.manager.clone(), "second signal".into(), 128 + signal),
            None if is_runtime_ending => {
                exit::now(run.manager.clone(), "signal".into(), 128 + signal)
            }
            None => run.ask_to_stop(signal),
        }
    }
}

impl Run {
    fn ask_to_stop(&self, signal: i32) {
        self.first_signal.get_or_init(Instant::now);
        let Some(manager) = self.manager.upgrade() else {
            return;
        };
        // The state changes here, so that the exit deadline runs even if the runtime is blocked.
        let is_first = manager.host.status.mark_stopping(Outcome::Succeeded, None);
        self.runtime.spawn(async move {
            manager.host.request_shutdown(None);
            if is_first {
                log(|| tracing::info!(signal, "shutting down"));
            }
        });
    }
}
