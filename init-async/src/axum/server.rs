use std::{
    fmt, io,
    net::SocketAddr,
    pin::pin,
    sync::{Arc, Mutex, PoisonError},
    time::Duration,
};

use axum::{Router, extract::ConnectInfo, http::Request, serve::Listener};
use futures_util::future::{Either, select};
use hyper::{body::Incoming, service::service_fn};
use hyper_util::{
    rt::{TokioExecutor, TokioIo},
    server::conn::auto,
};
use tokio::{
    net::{TcpListener, TcpStream, ToSocketAddrs},
    sync::oneshot,
    task::{JoinSet, coop},
};
use tower_service::Service;

use super::{Draining, ScopeLayer, layer::respond, socket::Socket};
use crate::{CancellationToken, Instance, Lookup};

/// A listening HTTP/1 and HTTP/2 server, with a request scope for each request.
///
/// When its turn to stop comes it stops accepting, closes idle connections, tells streams to end
/// through [`Draining`], and waits for the rest. At its drain timeout it cuts what is left, upgraded
/// connections included. Handlers can extract `ConnectInfo<SocketAddr>`.
///
/// See the [module](super) for an example.
#[derive(Debug)]
pub struct Server {
    address: SocketAddr,
}

impl Server {
    /// Prepares to serve `routes`. Pass the provider's own `Lookup` parameter, which is what makes the
    /// server stop before everything that a request may use.
    pub fn builder(lookup: Lookup, routes: Router) -> ServerBuilder {
        // Finalising the routes here saves doing so for each request.
        ServerBuilder {
            scopes: ScopeLayer::new(lookup),
            routes: routes.with_state(()),
            drain_timeout: Some(Duration::from_secs(8)),
        }
    }

    /// The address that it listens on, with the port that was chosen if 0 was asked for.
    pub fn local_addr(&self) -> SocketAddr {
        self.address
    }
}

/// A [`Server`] that is not yet bound.
#[derive(Clone, Debug)]
#[must_use = "a server does nothing until it is bound"]
pub struct ServerBuilder {
    scopes: ScopeLayer,
    routes: Router,
    drain_timeout: Option<Duration>,
}

impl ServerBuilder {
    /// Limits the wait for open connections. The default is 8 s, and `None` is no limit. Keep it
    /// under the component's dispose
    /// timeout, which would otherwise cut them first and report an error.
    pub fn drain_timeout(self, timeout: impl Into<Option<Duration>>) -> Self {
        Self { drain_timeout: timeout.into(), ..self }
    }

    /// Binds now, so that a taken port fails the start. Serving begins when the provider returns.
    ///
    /// # Errors
    ///
    /// Fails, naming the address, if it cannot be bound.
    pub async fn bind(self, address: impl ToSocketAddrs + fmt::Debug) -> io::Result<Instance<Server>> {
        let named = format!("cannot listen on {address:?}");
        let listener = TcpListener::bind(address)
            .await
            .map_err(|error| io::Error::new(error.kind(), format!("{named}: {error}")))?;
        Ok(Instance::new(Server { address: listener.local_addr()? }).with_task(|_, stop| self.serve(listener, stop)))
    }

    async fn serve(self, mut listener: TcpListener, stop: CancellationToken) {
        let mut connections = JoinSet::new();
        // Dropped to drain the connections. They poll these for each request, which a token does under two locks.
        let mut serving = Vec::<oneshot::Sender<()>>::new();
        // axum's `accept` rides out errors such as running out of descriptors.
        while let Some((stream, peer)) = stop.run_until_cancelled(Listener::accept(&mut listener)).await {
            let (is_serving, until) = oneshot::channel();
            serving.push(is_serving);
            connections.spawn(self.clone().connection(stream, peer, Draining(Arc::new(stop.child_token())), until));
            while connections.try_join_next().is_some() {}
            if serving.len() > 2 * connections.len() {
                serving.retain(|it| !it.is_closed());
            }
        }
        drop((listener, serving));
        let drained = async { while connections.join_next().await.is_some() {} };
        if tokio::time::timeout(self.drain_timeout.unwrap_or(Duration::MAX), drained).await.is_err() {
            tracing::warn!(connections = connections.len(), "cutting the connections that are still open");
            connections.shutdown().await;
        }
    }

    async fn connection(self, stream: TcpStream, peer: SocketAddr, draining: Draining, until: oneshot::Receiver<()>) {
        let _ = stream.set_nodelay(true);
        let (socket, mut line) = Socket::new(stream);
        // A clone for each request would have all threads write to one count.
        let routes = Mutex::new(self.routes);
        let service = service_fn(move |mut request: Request<Incoming>| {
            request.extensions_mut().insert(ConnectInfo(peer));
            respond(self.scopes.begin(request, Some(draining.clone()), |request| {
                routes.lock().unwrap_or_else(PoisonError::into_inner).call(request)
            }))
        });
        let mut protocols = auto::Builder::new(TokioExecutor::new());
        // WebSockets over HTTP/2 need this.
        protocols.http2().enable_connect_protocol();
        let served = async {
            let mut connection = pin!(protocols.serve_connection_with_upgrades(TokioIo::new(socket), service));
            // A busy connection leaves none of the task's budget for the channel.
            if let Either::Left((ended, _)) = select(connection.as_mut(), coop::unconstrained(until)).await {
                return ended;
            }
            connection.as_mut().graceful_shutdown();
            connection.await
        };
        if let Err(error) = served.await {
            tracing::debug!(%peer, %error, "connection failed");
        }
        // After an upgrade the socket lives on elsewhere.
        line.closed().await;
    }
}
