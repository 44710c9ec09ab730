//! The thread that hears signals.

use std::{
    io,
    sync::mpsc,
    task::{Context, Poll},
    thread,
};

use tokio::runtime;

/// Has `obey` called with the conventional number of each stop signal. Returns once they are being caught,
/// with the thread's runtime.
pub(super) fn spawn(obey: fn(i32)) -> io::Result<runtime::Handle> {
    let (report, reported) = mpsc::channel();
    let listen = move || {
        let set_up = runtime::Builder::new_current_thread()
            .enable_all()
            .build()
            .and_then(|runtime| {
                let sources = runtime.block_on(async { sources() })?;
                Ok((runtime, sources))
            });
        let (runtime, mut sources) = match set_up {
            Ok(set_up) => set_up,
            Err(error) => return drop(report.send(Err(error))),
        };
        drop(report.send(Ok(runtime.handle().clone())));
        loop {
            obey(runtime.block_on(std::future::poll_fn(|cx| {
                let arrived = sources
                    .iter_mut()
                    .find_map(|(number, poll)| poll(cx).is_ready().then_some(*number));
                arrived.map_or(Poll::Pending, Poll::Ready)
            })));
        }
    };
    thread::Builder::new()
        .name("init-signals".into())
        .spawn(listen)?;
    // A blocking wait, of microseconds: an async one would let a paused clock run ahead.
    reported.recv().map_err(io::Error::other)?
}

/// A signal's conventional number, and the means to poll for it.
pub(super) type Subscription = (
    i32,
    Box<dyn FnMut(&mut Context<'_>) -> Poll<Option<()>> + Send + Sync>,
);

macro_rules! sources {
    ($($number:literal => $listener:expr),*) => {
        Ok(vec![$({
            let mut listener = $listener?;
            ($number, Box::new(move |cx: &mut Context<'_>| listener.poll_recv(cx)) as _)
        }),*])
    };
}

#[cfg(unix)]
fn sources() -> io::Result<Vec<Subscription>> {
    use tokio::signal::unix::{SignalKind, signal};
    sources!(2 => signal(SignalKind::interrupt()), 15 => signal(SignalKind::terminate()))
}

/// SIGHUP, where there is one. It must be called in the context of the thread's runtime.
pub(super) fn hangups() -> io::Result<Vec<Subscription>> {
    #[cfg(unix)]
    return sources!(1 => tokio::signal::unix::signal(tokio::signal::unix::SignalKind::hangup()));
    #[cfg(windows)]
    return Ok(Vec::new());
}

#[cfg(windows)]
fn sources() -> io::Result<Vec<Subscription>> {
    use tokio::signal::windows::{ctrl_break, ctrl_c, ctrl_close, ctrl_shutdown};
    sources!(2 => ctrl_c(), 21 => ctrl_break(), 15 => ctrl_close(), 15 => ctrl_shutdown())
}
