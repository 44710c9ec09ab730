//! Listens for stop signals on a thread of its own, so that a second one is obeyed even when every
//! thread of the application's runtime is blocked.

use std::{
    io::{self, Write},
    sync::{Arc, OnceLock},
    task::{Context, Poll},
    thread,
    time::{Duration, Instant},
};

use init_core::Names;
use tokio::{runtime, sync::oneshot};

use crate::{
    error::{Error, ErrorKind},
    kernel::Core,
    rt,
    unwind::log,
};

/// Wrappers such as `timeout` signal both the process and its group, so one signal can come twice.
const ECHO: Duration = Duration::from_millis(500);

/// Listening ends when this is dropped.
pub(crate) struct Listening(#[expect(dead_code, reason = "held for its drop")] oneshot::Sender<()>);

/// Returns once signals are being caught.
pub(crate) fn listen(core: &Arc<Core>) -> Result<Listening, Error> {
    let failed = |source| Error::caused(ErrorKind::Runtime, "could not listen for signals", source);
    let home = runtime::Handle::try_current().map_err(|error| failed(error.into()))?;
    let (core, (listening, ended)) = (core.clone(), oneshot::channel());
    let ready = Arc::new(Ready::default());
    let report = Report(ready.clone());
    let listener = move || {
        let runtime = match runtime::Builder::new_current_thread().enable_all().build() {
            Ok(runtime) => runtime,
            Err(error) => return report.send(Err(error)),
        };
        runtime.block_on(async {
            let signals = match sources() {
                Ok(signals) => signals,
                Err(error) => return report.send(Err(error)),
            };
            report.send(Ok(()));
            let deadline = async {
                enforce_exit_deadline(&core).await;
                std::future::pending::<()>().await;
            };
            drop(rt::unless(rt::unless(deadline, obey(&core, &home, signals)), ended).await);
        });
    };
    thread::Builder::new()
        .name("init-signals".into())
        .spawn(Box::new(listener) as Work)
        .map_err(|error| failed(error.into()))?;
    // A blocking wait, of microseconds: an async one would let a paused clock run ahead.
    let set_up = ready.wait().lock().take();
    set_up.map_or(Ok(Listening(listening)), |error| Err(failed(error.into())))
}

/// Boxed, so that the code which starts a thread is compiled once.
type Work = Box<dyn FnOnce() + Send>;

/// Set once the listener is set up, to the error if that failed.
type Ready = OnceLock<rt::Mutex<Option<io::Error>>>;

struct Report(Arc<Ready>);

impl Report {
    fn send(&self, result: io::Result<()>) {
        self.0.get_or_init(|| rt::Mutex::new(result.err()));
    }
}

impl Drop for Report {
    fn drop(&mut self) {
        self.send(Err(io::Error::other("the listening thread ended early")));
    }
}

async fn obey(core: &Arc<Core>, home: &runtime::Handle, mut signals: Vec<Source>) {
    let mut first = None;
    loop {
        let number = std::future::poll_fn(|cx| {
            let arrived =
                signals.iter_mut().find_map(|(number, poll)| (poll(cx) == Poll::Ready(Some(()))).then_some(*number));
            arrived.map_or(Poll::Pending, Poll::Ready)
        })
        .await;
        match first {
            None => {
                first = Some(Instant::now());
                log(&|| tracing::info!(signal = number, "shutting down"));
                let _home = home.enter();
                core.request_shutdown();
            }
            Some(first) if first.elapsed() < ECHO => {}
            Some(_) => exit(core, "second signal", 128 + number),
        }
    }
}

async fn enforce_exit_deadline(core: &Arc<Core>) {
    let Some(deadline) = core.clock.limits.exit else { return };
    core.lifecycle.stopping().await;
    // Its own thread, since it must outlive `run()`: dropping a runtime waits for blocking tasks.
    let core = core.clone();
    let watch: Work = Box::new(move || {
        thread::sleep(deadline);
        exit(&core, &format!("still running {deadline:?} after shutdown was asked for"), 1);
    });
    let watchdog = thread::Builder::new().name("init-exit".into()).spawn(watch);
    if let Err(error) = watchdog {
        log(&|| tracing::error!(%error, "the exit deadline cannot be enforced"));
    }
}

fn exit(core: &Core, why: &str, status: i32) -> ! {
    let (wiring, mut busy) = (core.wiring(), Names::joined_by(", "));
    for id in wiring.plan.ids() {
        if wiring.node(id).is_busy() {
            busy.push(wiring.name(id));
        }
    }
    let stopping = match core.open_scopes().len() {
        0 => busy.or("no component").to_owned(),
        open if busy.is_empty() => format!("{open} open request scope(s)"),
        open => format!("{busy}, {open} open request scope(s)"),
    };
    let _ = writeln!(io::stderr(), "{why}: exiting now; still stopping: {stopping}");
    std::process::exit(status)
}

/// A signal's conventional number, and the means to poll for it.
type Source = (i32, Box<dyn FnMut(&mut Context<'_>) -> Poll<Option<()>>>);

macro_rules! sources {
    ($($number:literal => $listener:expr),*) => {
        Ok(vec![$({
            let mut listener = $listener?;
            ($number, Box::new(move |cx: &mut Context<'_>| listener.poll_recv(cx)) as _)
        }),*])
    };
}

#[cfg(unix)]
fn sources() -> io::Result<Vec<Source>> {
    use tokio::signal::unix::{SignalKind, signal};
    sources!(2 => signal(SignalKind::interrupt()), 15 => signal(SignalKind::terminate()))
}

#[cfg(windows)]
fn sources() -> io::Result<Vec<Source>> {
    use tokio::signal::windows::{ctrl_break, ctrl_c, ctrl_close, ctrl_shutdown};
    sources!(2 => ctrl_c(), 21 => ctrl_break(), 15 => ctrl_close(), 15 => ctrl_shutdown())
}
