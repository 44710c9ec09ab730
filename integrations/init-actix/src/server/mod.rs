//! The ready-made server.

mod line;
mod listener;
mod worker;

use std::{fmt, io, net::SocketAddr, num::NonZeroUsize, sync::Arc, thread, time::Duration};

use actix_service::ServiceFactory;
use actix_web::{
    App, Error,
    body::MessageBody,
    dev::{ServiceRequest, ServiceResponse},
};
use futures_util::future::try_join_all;
use init_async::{CancellationToken, Instance, Lookup};
pub(crate) use line::Line;
use listener::Listener;
use tokio::net::{TcpListener, ToSocketAddrs};
use tokio_util::task::TaskTracker;
use worker::{MakeApp, Shared, Worker};

/// How long a replaced server keeps idle connections. Closing one at once might meet a request on its way.
const LINGER: Duration = Duration::from_secs(1);

/// A longer limit is as good as none, and might not fit in a deadline.
const LONGEST_TIMEOUT: Duration = Duration::from_secs(u32::MAX as u64);

/// A listening HTTP/1 server for an actix-web `App`, with a request scope for each request.
///
/// It takes the place of `HttpServer`. Its workers have a thread each, but share the registry's runtime, so the pooled
/// connections and `tokio::spawn`ed tasks that handlers make do not die with the server. A task of
/// `actix_web::rt::spawn` ends with its worker, which waits for it only while it [keeps a scope open](init_async::RequestScope::keep_open).
///
/// Once a shutdown is asked for, each response tells its client to use another connection. When the server's turn to
/// stop comes it stops accepting, closes idle connections, tells streams to end through [`Draining`](crate::Draining),
/// and waits for the rest, and for scopes that are kept open. At its drain timeout it cuts what is left.
///
/// At a [restart](init_async::Registry::restart) it hands the socket that it has bound to its successor, so no
/// connection is refused, and then drains its own, for up to the [retire timeout](init_async::Builder::retire_timeout).
///
/// See the [crate](crate) for an example.
#[derive(Debug)]
pub struct Server {
    address: SocketAddr,
}

impl Server {
    /// Prepares to serve what `app` makes, which is called once on each worker. Pass the provider's own `Lookup`
    /// parameter, which is what makes the server stop before everything that a request may use.
    pub fn builder<T, B>(
        lookup: Lookup,
        app: impl Fn() -> App<T> + Send + Sync + 'static,
    ) -> ServerBuilder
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
        ServerBuilder {
            lookup,
            app: worker::erase(app),
            workers: thread::available_parallelism().map_or(1, NonZeroUsize::get),
            keep_alive: Duration::from_secs(5),
            drain_timeout: Some(Duration::from_secs(8)),
        }
    }

    /// The address that it listens on, with the port that was chosen if 0 was asked for.
    pub fn local_addr(&self) -> SocketAddr {
        self.address
    }
}

/// A [`Server`] that is not yet bound.
#[derive(Clone)]
#[must_use = "a server does nothing until it is bound"]
pub struct ServerBuilder {
    lookup: Lookup,
    app: MakeApp,
    workers: usize,
    keep_alive: Duration,
    drain_timeout: Option<Duration>,
}

impl ServerBuilder {
    /// Sets the number of threads that run handlers. The default is one for each core.
    pub fn workers(self, workers: usize) -> Self {
        Self { workers, ..self }
    }

    /// Sets how long an idle connection stays open. The default is actix-web's 5 s. Keep it above the idle timeout of
    /// a proxy in front.
    pub fn keep_alive(self, timeout: Duration) -> Self {
        Self {
            keep_alive: timeout.min(LONGEST_TIMEOUT),
            ..self
        }
    }

    /// Limits the wait for open connections. The default is 8 s, and `None` is no limit. Keep it under the component's
    /// dispose timeout, which would otherwise cut them first and report an error.
    ///
    /// A server that a change has replaced has the [retire timeout](init_async::Builder::retire_timeout) instead.
    pub fn drain_timeout(self, timeout: impl Into<Option<Duration>>) -> Self {
        Self {
            drain_timeout: timeout.into(),
            ..self
        }
    }

    /// Binds and makes the apps now, so that a taken port fails the start. Serving begins when the provider returns.
    ///
    /// # Errors
    ///
    /// Fails, naming the address, if it cannot be bound, and also if there are no workers or an app cannot be made.
    pub async fn bind(
        self,
        address: impl ToSocketAddrs + fmt::Debug,
    ) -> io::Result<Instance<Server>> {
        let listener = Listener::inherit_or_bind(&self.lookup, address).await?;
        self.serve(listener).await
    }

    /// Serves on a listener that is bound already, such as one that a supervisor passed in.
    ///
    /// For a restart to refuse no connection, keep the socket in a component of its own, and pass a clone of it here.
    ///
    /// # Errors
    ///
    /// Fails if the listener cannot be used, there are no workers, or an app cannot be made.
    pub async fn listen(self, listener: std::net::TcpListener) -> io::Result<Instance<Server>> {
        listener.set_nonblocking(true)?;
        let listener = Listener::new(TcpListener::from_std(listener)?)?;
        self.serve(Arc::new(listener)).await
    }

    async fn serve(self, listener: Arc<Listener>) -> io::Result<Instance<Server>> {
        if self.workers == 0 {
            let message = "a server needs at least one worker";
            return Err(io::Error::new(io::ErrorKind::InvalidInput, message));
        }
        let address = listener.address;
        let shared = Shared {
            lookup: self.lookup.clone(),
            shutdown: self.lookup.construct().await.map_err(io::Error::other)?,
            address,
            keep_alive: self.keep_alive,
            stopped: CancellationToken::new(),
            closing: CancellationToken::new(),
            cut: CancellationToken::new(),
        };
        // The threads end with the task below, even if that is dropped or never runs.
        let ends_workers = shared.cut.clone().drop_guard();
        let threads = TaskTracker::new();
        let starting = (0..self.workers)
            .map(|_| Worker::start(self.app.clone(), shared.clone(), &threads))
            .collect::<io::Result<Vec<_>>>()?;
        threads.close();
        let workers = try_join_all(starting).await?;

        let task = |_, stop| async move {
            let _ends_workers = ends_workers;
            accept(listener, workers, stop).await?;
            shared.stopped.cancel();
            self.lookup.make_way();
            self.drain(&shared, &threads).await;
            Ok::<_, io::Error>(())
        };
        Ok(Instance::new(Server { address }).with_task(task))
    }

    async fn drain(&self, shared: &Shared, threads: &TaskTracker) {
        let drained = async {
            if !shared.shutdown.is_requested() {
                drop(tokio::time::timeout(LINGER, threads.wait()).await);
            }
            shared.closing.cancel();
            threads.wait().await;
        };
        tokio::select! {
            biased;
            () = drained => {}
            () = self.lookup.out_of_time(self.drain_timeout) => {
                tracing::warn!("cutting the connections that are still open");
                shared.cut.cancel();
                threads.wait().await;
            }
        }
    }
}

/// Gives each connection to the next worker, until `stop`.
async fn accept(
    listener: Arc<Listener>,
    workers: Vec<Worker>,
    stop: CancellationToken,
) -> io::Result<()> {
    for worker in workers.iter().cycle() {
        let Some((stream, peer)) = stop.run_until_cancelled(listener.accept()).await else {
            break;
        };
        // It fails only if the connection is gone already.
        drop(stream.set_nodelay(true));
        worker.serve(stream, peer)?;
    }
    Ok(())
}

impl fmt::Debug for ServerBuilder {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("ServerBuilder")
            .field("workers", &self.workers)
            .finish_non_exhaustive()
    }
}
