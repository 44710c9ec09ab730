//! Telling systemd how the registry stands.

use std::{
    sync::{Arc, Mutex, MutexGuard, PoisonError},
    time::Duration,
};

use init_async::{Builder, CancellationToken, Component, Event, Instance, Lookup, State, Status};
use sd_notify::NotifyState;
use tokio::time::sleep;

/// How often the status line is renewed during the start and the shutdown.
const STATUS_PERIOD: Duration = Duration::from_millis(250);

/// The most components that the status line names.
const MOST_NAMED: usize = 8;

/// A [module](Builder::module) for a unit of `Type=notify` or `Type=notify-reload`.
///
/// | When | systemd is sent |
/// |---|---|
/// | The start is under way | A status line that names the components which are still starting |
/// | The start has completed | `READY=1` |
/// | A reload begins, whoever asked for it | `RELOADING=1`, and then `READY=1`, with a status line that says if it failed |
/// | A shutdown begins | `STOPPING=1`, and a status line that names the components which are stopping |
/// | Twice in each `WatchdogSec`, until all else has stopped | `WATCHDOG=1` |
///
/// The watchdog is fed by a task of the registry's runtime, so it notices a runtime that is stuck. It does not follow the
/// health checks, since a restart would not mend a database. A notification that cannot be sent is logged.
pub fn notify(builder: Builder) -> Builder {
    if std::env::var_os("NOTIFY_SOCKET").is_none() {
        return builder;
    }
    let notifier = Arc::new(Notifier::default());
    let observer = notifier.clone();
    let provider = move |lookup: Lookup| {
        let instance = Instance::from_arc(notifier.clone())
            .with_task(|notifier, stop| notifier.show_progress(lookup, stop))
            .with_task(Notifier::feed_watchdog);
        std::future::ready(instance)
    };
    builder
        .observe(move |event| observer.follow(event))
        .register(Component::eager(provider).name("init/systemd").outermost())
}

/// Notifications are sent under its lock, so that none overtakes a later one.
#[derive(Default)]
struct Notifier(Mutex<Told>);

/// What systemd has been told.
#[derive(Default)]
struct Told {
    state: State,
    status: String,
    /// Whether the last notification failed, so that a run of failures is logged once.
    is_failing: bool,
}

impl Told {
    fn send(&mut self, notifications: &[NotifyState<'_>]) {
        let failure = sd_notify::notify(notifications).err();
        let was_failing = std::mem::replace(&mut self.is_failing, failure.is_some());
        if let Some(error) = failure.filter(|_| !was_failing) {
            tracing::warn!("systemd could not be notified through NOTIFY_SOCKET: {error}");
        }
    }
}

impl Notifier {
    fn lock(&self) -> MutexGuard<'_, Told> {
        self.0.lock().unwrap_or_else(PoisonError::into_inner)
    }

    fn follow(&self, event: &Event<'_>) {
        match *event {
            Event::State(state) => self.enter(state),
            Event::Reloading => {
                let mut notifications =
                    vec![NotifyState::Reloading, NotifyState::Status("reloading")];
                notifications.extend(NotifyState::monotonic_usec_now().ok());
                self.send_if_running(&notifications);
            }
            Event::Reloaded { is_ok, .. } => {
                let status = if is_ok {
                    "running"
                } else {
                    "running; the last reload failed"
                };
                self.send_if_running(&[NotifyState::Ready, NotifyState::Status(status)]);
            }
            _ => {}
        }
    }

    /// States may be reported out of order, and one that comes late is passed over.
    fn enter(&self, state: State) {
        let mut told = self.lock();
        match (told.state, state) {
            (State::Built, State::Starting) => told.send(&[NotifyState::Status("starting")]),
            (State::Built | State::Starting, State::Running) => {
                told.send(&[NotifyState::Ready, NotifyState::Status("running")]);
            }
            (State::Built | State::Starting | State::Running, State::Stopping) => {
                told.send(&[NotifyState::Stopping, NotifyState::Status("stopping")]);
            }
            _ => return,
        }
        told.state = state;
    }

    fn send_if_running(&self, notifications: &[NotifyState<'_>]) {
        let mut told = self.lock();
        if told.state == State::Running {
            told.send(notifications);
        }
    }

    async fn show_progress(self: Arc<Self>, lookup: Lookup, stop: CancellationToken) {
        while stop
            .run_until_cancelled(sleep(STATUS_PERIOD))
            .await
            .is_some()
        {
            let state = self.lock().state;
            let busy = match state {
                State::Starting => Status::Activating,
                State::Stopping => Status::Stopping,
                _ => continue,
            };
            let status = status_line(&lookup, state, &busy);
            let mut told = self.lock();
            if told.state == state && told.status != status {
                told.send(&[NotifyState::Status(&status)]);
                told.status = status;
            }
        }
    }

    async fn feed_watchdog(self: Arc<Self>, stop: CancellationToken) {
        let Some(limit) = sd_notify::watchdog_enabled().filter(|it| !it.is_zero()) else {
            return stop.cancelled().await;
        };
        while !stop.is_cancelled() {
            self.lock().send(&[NotifyState::Watchdog]);
            stop.run_until_cancelled(sleep(limit / 2)).await;
        }
    }
}

/// A name prints with its control characters escaped, so none can begin a notification of its own.
fn status_line(lookup: &Lookup, state: State, busy: &Status) -> String {
    let all = lookup.components().components;
    let names: Vec<_> = all
        .iter()
        .filter(|it| it.status == *busy)
        .map(|it| it.name.to_string())
        .collect();
    match names.len() {
        0 => state.to_string(),
        1..=MOST_NAMED => format!("{state}: {}", names.join(", ")),
        count => format!(
            "{state}: {} and {} more",
            names[..MOST_NAMED].join(", "),
            count - MOST_NAMED
        ),
    }
}
