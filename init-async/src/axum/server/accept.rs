//! Accepting connections, and draining them.

use std::{any::Any, fmt, io, pin::pin, time::Duration};

use axum::serve::Listener;
use futures_util::future::select;
use socket2::{SockRef, TcpKeepalive};
use tokio::{net::TcpStream, sync::oneshot, task::JoinSet};

use super::{ServerBuilder, connection::Connection};
use crate::{CancellationToken, ShutdownHandle};

/// The connections of a server.
#[derive(Default)]
pub(super) struct Connections {
    tasks: JoinSet<()>,
    /// Dropped to drain them. They poll these for each request, which a token does under two locks.
    serving: Vec<oneshot::Sender<()>>,
}

impl Connections {
    /// Serves what `listener` accepts until `stop`.
    pub(super) async fn accept<L: Listener<Addr: Clone + fmt::Debug + Sync>>(
        mut listener: L,
        settings: ServerBuilder,
        shutdown: ShutdownHandle,
        stop: CancellationToken,
    ) -> Self {
        let mut all = Self::default();
        // axum's `accept` rides out errors such as running out of descriptors.
        while let Some((stream, peer)) = stop.run_until_cancelled(listener.accept()).await {
            if let Some(tcp) = (&stream as &dyn Any).downcast_ref::<TcpStream>() {
                drop(tune(tcp));
            }
            let (is_serving, until) = oneshot::channel();
            let settings = settings.clone();
            let shutdown = shutdown.clone();
            let stopped = stop.child_token();
            all.tasks.spawn(
                Connection {
                    settings,
                    peer,
                    shutdown,
                    stopped,
                    until,
                }
                .serve(stream),
            );
            all.serving.push(is_serving);
            while all.tasks.try_join_next().is_some() {}
            if all.serving.len() > 2 * all.tasks.len() {
                all.serving.retain(|it| !it.is_closed());
            }
        }
        all
    }

    /// Closes the idle ones, waits for the others, and cuts what is left once it is `out_of_time`.
    ///
    /// With `lingers`, busy clients first get a second to be told to move. Closing their connections might meet a
    /// request on its way.
    pub(super) async fn drain(mut self, lingers: bool, out_of_time: impl Future<Output = ()>) {
        let drained = async {
            if lingers {
                drop(tokio::time::timeout(Duration::from_secs(1), self.all_ended()).await);
            }
            self.serving.clear();
            self.all_ended().await;
        };
        select(pin!(drained), pin!(out_of_time)).await;
        if !self.tasks.is_empty() {
            report!(
                warn,
                [connections = self.tasks.len(),],
                "cutting the connections that are still open"
            );
            self.tasks.shutdown().await;
        }
    }

    async fn all_ended(&mut self) {
        while self.tasks.join_next().await.is_some() {}
    }
}

/// Sends small writes at once, and has the system notice a client that has vanished from a quiet connection.
fn tune(tcp: &TcpStream) -> io::Result<()> {
    const QUIET: Duration = Duration::from_secs(15);
    tcp.set_nodelay(true)?;
    let socket = SockRef::from(tcp);
    // A listener that the program has passed in may bring its own settings.
    if socket.keepalive()? {
        return Ok(());
    }
    let keepalive = TcpKeepalive::new().with_time(QUIET);
    #[cfg(any(target_os = "linux", target_os = "macos", windows))]
    let keepalive = keepalive.with_interval(QUIET);
    socket.set_tcp_keepalive(&keepalive)
}
