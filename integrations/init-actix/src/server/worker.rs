//! A thread that serves connections.
//!
//! actix-web's futures cannot move between threads, so each worker needs a thread. Unlike those of `HttpServer`, it has
//! no runtime of its own: it runs its tasks inside the registry's. The sockets, timers and spawned tasks that a handler
//! makes therefore belong to that runtime, and a connection that has gone back to a pool outlives the worker.

use std::{io, net::SocketAddr, sync::Arc, thread, time::Duration};

use actix_http::{HttpService, Protocol, Response};
use actix_service::{IntoServiceFactory, Service, ServiceFactory, ServiceFactoryExt, map_config};
use actix_web::{
    App, Error,
    body::{BoxBody, MessageBody},
    dev::{AppConfig, ServiceRequest, ServiceResponse},
    http::{ConnectionType, StatusCode},
};
use futures_util::{FutureExt, future::LocalBoxFuture};
use init_async::{CancellationToken, Lookup, ShutdownHandle};
use tokio::{
    net::TcpStream,
    runtime::Handle,
    sync::{mpsc, oneshot},
    task::LocalSet,
};
use tokio_util::task::TaskTracker;

use super::line::{Line, Socket};
use crate::ScopeMiddleware;

/// What the workers of one server share.
#[derive(Clone)]
pub(super) struct Shared {
    pub(super) lookup: Lookup,
    pub(super) shutdown: ShutdownHandle,
    pub(super) address: SocketAddr,
    pub(super) keep_alive: Duration,
    /// The server has stopped accepting.
    pub(super) stopped: CancellationToken,
    /// Each connection is to close as soon as it is idle.
    pub(super) closing: CancellationToken,
    /// The workers are to drop all that they have.
    pub(super) cut: CancellationToken,
}

impl Shared {
    /// Has the client move to another connection, before this one is closed under its next request.
    fn send_away(&self, mut response: Response<BoxBody>) -> Response<BoxBody> {
        let is_leaving = self.shutdown.is_requested() || self.stopped.is_cancelled();
        if is_leaving && response.status() != StatusCode::SWITCHING_PROTOCOLS {
            let head = response.head_mut();
            head.set_connection_type(ConnectionType::Close);
        }
        response
    }
}

/// Serves one connection to its end.
type Serve = Box<dyn Fn(Socket, SocketAddr) -> LocalBoxFuture<'static, ()>>;

/// Makes the user's app on a worker's thread.
pub(super) type MakeApp =
    Arc<dyn Fn(Shared) -> LocalBoxFuture<'static, Option<Serve>> + Send + Sync>;

pub(super) fn erase<T, B>(app: impl Fn() -> App<T> + Send + Sync + 'static) -> MakeApp
where
    T: ServiceFactory<
            ServiceRequest,
            Config = (),
            Response = ServiceResponse<B>,
            Error = Error,
            InitError = (),
        > + 'static,
    B: MessageBody + 'static,
{
    Arc::new(move |shared| {
        let address = shared.address;
        let closing = shared.closing.clone();
        let keep_alive = shared.keep_alive;
        let for_errors = shared.clone();
        let app = app()
            .wrap(ScopeMiddleware::new(shared.lookup.clone()))
            .into_factory()
            .map(move |response| shared.send_away(response.into()))
            .map_err(move |error| for_errors.send_away(error.error_response().into()));
        // This constructor and `graceful_shutdown_signal` are hidden from actix's documentation. Its own released
        // crates call both, and nothing else can tell an app its address, or close a connection once it is idle.
        let config = move |()| AppConfig::__priv_test_new(false, address.to_string(), address);
        let http = HttpService::build()
            .graceful_shutdown_signal(move || closing.clone().cancelled_owned())
            .keep_alive(keep_alive)
            .client_disconnect_timeout(Duration::from_secs(1))
            // Otherwise the request of a client that has hung up would run on, and commit.
            .h1_allow_half_closed(false)
            .local_addr(address)
            .on_connect_ext(|socket: &Socket, data| drop(data.insert(socket.line.clone())))
            .finish(map_config(app, config));
        Box::pin(async move {
            let http = http.new_service(()).await.ok()?;
            let serve = move |socket, peer| {
                let served = http.call((socket, Protocol::Http1, Some(peer)));
                let logged = served.map(move |served| {
                    if let Err(error) = served {
                        tracing::debug!(%peer, %error, "connection failed");
                    }
                });
                logged.boxed_local()
            };
            Some(Box::new(serve) as Serve)
        })
    })
}

/// The server's end of a worker. Once it is dropped, the worker ends with its last connection.
pub(super) struct Worker(mpsc::UnboundedSender<(TcpStream, SocketAddr)>);

impl Worker {
    /// Starts a thread, which counts among `threads` until it has dropped the app. The future completes once that
    /// has been made.
    pub(super) fn start(
        app: MakeApp,
        shared: Shared,
        threads: &TaskTracker,
    ) -> io::Result<impl Future<Output = io::Result<Self>> + use<>> {
        let (sender, connections) = mpsc::unbounded_channel();
        let (report, is_ready) = oneshot::channel();
        let runtime = Handle::current();
        let running = threads.token();
        let run = move || {
            let _running = running;
            // The tasks that are left may need the runtime as they are dropped.
            let _context = runtime.enter();
            let tasks = LocalSet::new();
            let cut = shared.cut.clone();
            runtime.block_on(tasks.run_until(async {
                tokio::select! {
                    biased;
                    () = cut.cancelled() => {}
                    () = work(app, shared, report, connections) => {}
                }
            }));
        };
        thread::Builder::new()
            .name("init-actix worker".into())
            .spawn(run)?;
        Ok(is_ready.map(|is_ready| match is_ready {
            Ok(()) => Ok(Self(sender)),
            Err(_) => Err(io::Error::other(
                "the `App` cannot be made: its closure has panicked, or one of its services or middleware has failed to start",
            )),
        }))
    }

    pub(super) fn serve(&self, stream: TcpStream, peer: SocketAddr) -> io::Result<()> {
        let sent = self.0.send((stream, peer));
        sent.map_err(|_| io::Error::other("a worker's thread has ended"))
    }
}

async fn work(
    app: MakeApp,
    shared: Shared,
    report: oneshot::Sender<()>,
    mut connections: mpsc::UnboundedReceiver<(TcpStream, SocketAddr)>,
) {
    let Some(serve) = app(shared.clone()).await else {
        return;
    };
    // If nobody waits for this any more, no connection comes either.
    let _ = report.send(());
    let work = TaskTracker::new();
    while let Some((stream, peer)) = connections.recv().await {
        let line = Line::new(shared.stopped.clone(), work.clone());
        let cut = line.cut.clone();
        work.spawn_local(cut.run_until_cancelled_owned(serve(Socket { stream, line }, peer)));
    }
    work.close();
    work.wait().await;
}
