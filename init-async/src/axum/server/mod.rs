//! The ready-made server.

mod accept;
mod bound;
#[cfg(feature = "tls")]
mod certificates;
mod connection;
mod head_timer;
mod http2_heads;
mod peer;
mod socket;
mod tcp;
#[cfg(feature = "tonic")]
mod tonic_info;
#[cfg(unix)]
mod unix;
mod upgrades;

use std::{
    any::Any,
    fmt, io,
    net::{Ipv4Addr, SocketAddr},
    time::Duration,
};

use accept::Connections;
use axum::{Router, serve::Listener};
#[cfg(feature = "tls")]
pub use certificates::ClientCertificates;
#[cfg(feature = "tonic")]
pub(crate) use connection::KeepsConnection;
use tokio::net::{TcpListener, ToSocketAddrs};

use super::ScopeLayer;
use crate::{Instance, Lookup, ShutdownHandle};

/// A longer limit is as good as none, and might not fit in a deadline.
const LONGEST_TIMEOUT: Duration = Duration::from_secs(u32::MAX as u64);

const DEFAULT_DRAIN_TIMEOUT: Duration = Duration::from_secs(8);

/// A listening HTTP/1 and HTTP/2 server, with a request scope for each request.
///
/// Once a shutdown is asked for, each response tells its client to use another connection. When the server's
/// turn to stop comes it stops accepting, closes idle connections, tells streams to end through
/// [`Draining`](super::Draining), and waits for the rest. At its drain timeout it cuts what is left, upgraded
/// connections included. Handlers can extract a `ConnectInfo` of the listener's kind of address.
///
/// At a [restart](crate::Registry::restart) or a reload it hands the socket that it has bound to whichever new
/// server asks for that address, so no connection is refused. It then drains its own connections, for up to the
/// [retire timeout](crate::Builder::retire_timeout).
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
            scopes: ScopeLayer::new(lookup.clone()),
            lookup,
            routes: routes.with_state(()),
            drain_timeout: None,
            head_timeout: Some(Duration::from_secs(30)),
            max_streams: Some(10_000),
            #[cfg(feature = "tls")]
            tls: None,
        }
    }

    /// The address that it listens on, with the port that was chosen if 0 was asked for. A listener that
    /// has no IP address gives `0.0.0.0:0`.
    pub fn local_addr(&self) -> SocketAddr {
        self.address
    }
}

/// A [`Server`] that is not yet bound.
#[derive(Clone, Debug)]
#[must_use = "a server does nothing until it is bound"]
pub struct ServerBuilder {
    lookup: Lookup,
    scopes: ScopeLayer,
    routes: Router,
    /// The outer `None` says that the program has not chosen one.
    drain_timeout: Option<Option<Duration>>,
    head_timeout: Option<Duration>,
    max_streams: Option<u32>,
    #[cfg(feature = "tls")]
    tls: Option<std::sync::Arc<tokio_rustls::rustls::ServerConfig>>,
}

impl ServerBuilder {
    /// Limits the wait for open connections. The default is 8 s, and `None` is no limit. Keep it
    /// under the component's dispose timeout, which would otherwise cut them first and report an error.
    ///
    /// A server that a change has replaced has the [retire timeout](crate::Builder::retire_timeout) instead, unless the
    /// program sets this and not that.
    pub fn drain_timeout(self, timeout: impl Into<Option<Duration>>) -> Self {
        Self {
            drain_timeout: Some(timeout.into()),
            ..self
        }
    }

    /// Limits the wait for the head of a request, and for a TLS handshake. The default is 30 s, and `None` is
    /// no limit.
    ///
    /// An idle HTTP/1 connection is waiting for a head too, so set this above the idle timeout of a proxy in
    /// front. An HTTP/2 connection that has had no request by then is sent `GOAWAY`. One that has been used stays.
    pub fn head_timeout(self, timeout: impl Into<Option<Duration>>) -> Self {
        Self {
            head_timeout: timeout.into().filter(|timeout| *timeout < LONGEST_TIMEOUT),
            ..self
        }
    }

    /// Limits the requests or gRPC calls that one HTTP/2 connection has open at once. Its client holds further ones
    /// back until one ends. The default is 10,000, and `None` is no limit.
    pub fn max_streams(self, most: impl Into<Option<u32>>) -> Self {
        Self {
            max_streams: most.into(),
            ..self
        }
    }

    /// Speaks TLS on every connection. Unless `config` names its own protocols, ALPN offers HTTP/2 and HTTP/1.1.
    ///
    /// Each handshake runs on its connection's task, so one that stalls holds up no other. If `config` verifies
    /// clients, requests carry their [`ClientCertificates`].
    #[cfg(feature = "tls")]
    pub fn tls(self, mut config: tokio_rustls::rustls::ServerConfig) -> Self {
        if config.alpn_protocols.is_empty() {
            config.alpn_protocols = vec![b"h2".into(), b"http/1.1".into()];
        }
        Self {
            tls: Some(config.into()),
            ..self
        }
    }

    /// Binds now, so that a taken port fails the start. Serving begins when the provider returns.
    ///
    /// # Errors
    ///
    /// Fails, naming the address, if it cannot be bound.
    pub async fn bind(
        self,
        address: impl ToSocketAddrs + fmt::Debug,
    ) -> io::Result<Instance<Server>> {
        let name = format!("{address:?}");
        let bound = tcp::bind(&self.lookup, &name, address).await;
        let bound = bound.map_err(|error| cannot_listen(&name, &error))?;
        let listener = TcpListener::from_std(bound.socket.listener.try_clone()?)?;
        self.serve(listener, bound)
    }

    /// Binds a Unix socket, and removes its file at the end. A socket file that nobody listens on is replaced.
    ///
    /// The server's health check fails while its file is gone, and a restart makes the file again.
    ///
    /// # Errors
    ///
    /// Fails, naming the path, if it cannot be bound.
    #[cfg(unix)]
    pub async fn bind_unix(
        self,
        path: impl AsRef<std::path::Path>,
    ) -> io::Result<Instance<Server>> {
        let path = path.as_ref().to_owned();
        let name = format!("{path:?}");
        let bound = unix::bind(&self.lookup, &name, &path).await;
        let bound = bound.map_err(|error| cannot_listen(&name, &error))?;
        let listener = tokio::net::UnixListener::from_std(bound.socket.listener.try_clone()?)?;
        let file = bound.socket.file.clone();
        let server = self.serve(listener, bound)?;
        Ok(server.with_health_check(move |_| std::future::ready(file.check())))
    }

    /// Serves on a listener that is bound already: one that a supervisor passed in, or any other kind.
    ///
    /// For a restart to refuse no connection, keep the socket in a component of its own, and pass a clone of it here.
    ///
    /// # Errors
    ///
    /// Fails if the listener cannot tell its address.
    pub fn listen<L: Listener<Addr: Clone + fmt::Debug + Sync>>(
        self,
        listener: L,
    ) -> io::Result<Instance<Server>> {
        self.serve(listener, ())
    }

    /// `bound` is kept for as long as it accepts.
    fn serve<L: Listener<Addr: Clone + fmt::Debug + Sync>>(
        self,
        listener: L,
        bound: impl Send + 'static,
    ) -> io::Result<Instance<Server>> {
        if self.max_streams == Some(0) {
            let message =
                "`max_streams(0)` would let no HTTP/2 request in: pass `None` for no limit";
            return Err(io::Error::new(io::ErrorKind::InvalidInput, message));
        }
        let address = (&listener.local_addr()? as &dyn Any)
            .downcast_ref()
            .copied();
        let server = Instance::new(Server {
            address: address.unwrap_or((Ipv4Addr::UNSPECIFIED, 0).into()),
        });
        let serve = |_, stop| async move {
            let lookup = self.lookup.clone();
            let shutdown: ShutdownHandle = lookup.construct().await?;
            let out_of_time = self.out_of_time();
            let connections = Connections::accept(listener, self, shutdown.clone(), stop).await;
            drop(bound);
            lookup.make_way();
            connections
                .drain(!shutdown.is_requested(), out_of_time)
                .await;
            Ok::<_, crate::Error>(())
        };
        Ok(server.with_task(serve))
    }

    /// Completes when the connections must be cut, counted from its first poll.
    fn out_of_time(&self) -> impl Future<Output = ()> + use<> {
        let lookup = self.lookup.clone();
        let chosen = self.drain_timeout;
        async move {
            match chosen {
                Some(own) if !lookup.has_retire_timeout() => {
                    tokio::time::sleep(own.unwrap_or(Duration::MAX)).await
                }
                _ => {
                    lookup
                        .out_of_time(chosen.unwrap_or(Some(DEFAULT_DRAIN_TIMEOUT)))
                        .await
                }
            }
        }
    }
}

fn cannot_listen(name: &str, error: &io::Error) -> io::Error {
    io::Error::new(error.kind(), format!("cannot listen on {name}: {error}"))
}
