//! Serving one connection, from its handshake to its drain.

use std::{
    convert::Infallible,
    fmt,
    future::poll_fn,
    io,
    pin::pin,
    sync::{
        Arc, Mutex, PoisonError, Weak,
        atomic::{AtomicBool, Ordering::Relaxed},
    },
    task::{Poll, Waker},
    time::Duration,
};

use axum::{
    BoxError, Router,
    body::HttpBody,
    http::{HeaderValue, Request, StatusCode, Version, header::CONNECTION},
    response::Response,
};
use futures_util::{
    FutureExt,
    future::{Either, select},
};
use hyper::{body::Incoming, service::service_fn, upgrade::OnUpgrade};
use hyper_util::{
    rt::{TokioExecutor, TokioIo},
    server::conn::auto,
};
use tokio::{sync::oneshot, task::coop, time::Instant};
use tower_service::Service;

use super::{
    ServerBuilder,
    head_timer::HeadTimer,
    peer::{Established, Peer},
    socket::{Controls, Socket, Stream, tcp_of},
    upgrades::{MOST_UPGRADES, Upgrades},
};
use crate::{
    CancellationToken, ShutdownHandle,
    axum::{ScopeLayer, layer::respond, opened::Serving, reply::Reply, upgrade::Upgrading},
};

/// How long an unused connection stays after it has been told to go, since a request may be on its way.
const LAST_CALL: Duration = Duration::from_secs(1);

/// One accepted connection.
pub(super) struct Connection<A> {
    pub(super) settings: ServerBuilder,
    pub(super) peer: A,
    pub(super) shutdown: ShutdownHandle,
    /// Cancelled when the server stops accepting.
    pub(super) stopped: CancellationToken,
    /// Closes when the connection is to end as soon as it is idle.
    pub(super) until: oneshot::Receiver<()>,
}

/// In the extensions of a response, says not to send its client away during the drain delay.
#[derive(Clone)]
pub(crate) struct KeepsConnection;

/// What a connection shares with its requests.
struct Shared {
    scopes: ScopeLayer,
    /// A clone for each request would have all threads write to one count.
    routes: Mutex<Router>,
    shutdown: ShutdownHandle,
    serving: Arc<Serving>,
    socket: Arc<Controls>,
    /// The connection's task owns these, so that a request that outlives it keeps nothing in use.
    upgrades: Weak<Upgrades>,
    has_had_a_request: AtomicBool,
    /// Set when a response finds that the server is leaving, in a version that has no header to say so.
    must_go_away: AtomicBool,
    /// Wakes the connection's task.
    connection: Waker,
}

impl<A: Clone + fmt::Debug + Send + Sync + 'static> Connection<A> {
    pub(super) async fn serve(self, stream: impl Stream) {
        let peer = self.peer.clone();
        if let Err(error) = self.try_serve(stream).await {
            tracing::debug!(?peer, %error, "connection failed");
        }
    }

    async fn try_serve(self, stream: impl Stream) -> Result<(), BoxError> {
        let Self {
            settings,
            peer,
            shutdown,
            stopped,
            until,
        } = self;
        // A busy connection leaves none of the task's budget for the channel.
        let mut until = coop::unconstrained(until);
        // hyper's own limits begin only once it knows the protocol.
        let mut too_late = pin!(tokio::time::sleep(
            settings.head_timeout.unwrap_or(Duration::MAX)
        ));
        let (stream, peer) = match select(
            pin!(settings.handshake(stream, peer)),
            select(&mut until, too_late.as_mut()),
        )
        .await
        {
            Either::Left((established, _)) => established?,
            Either::Right(_) => return Err("the handshake did not finish".into()),
        };

        let can_reset = tcp_of(&*stream).is_some();
        let task = poll_fn(|cx| Poll::Ready(cx.waker().clone())).await;
        let upgrades = Arc::new(Upgrades::default());
        let (socket, mut line) = Socket::new(stream, settings.head_timeout);
        let protocols = protocols(&settings);
        let shared = Arc::new(Shared {
            scopes: settings.scopes,
            routes: Mutex::new(settings.routes),
            shutdown,
            serving: Arc::new(Serving { stopped, can_reset }),
            socket: line.controls(),
            upgrades: Arc::downgrade(&upgrades),
            has_had_a_request: AtomicBool::new(false),
            must_go_away: AtomicBool::new(false),
            connection: task,
        });
        let service = service_fn({
            let shared = shared.clone();
            move |mut request: Request<Incoming>| {
                peer.describe(&mut request);
                shared.clone().answer(request)
            }
        });
        let requests = async {
            let mut connection =
                pin!(protocols.serve_connection_with_upgrades(TokioIo::new(socket), service));
            let mut is_closing = false;
            poll_fn(|cx| {
                let is_unused =
                    !shared.has_had_a_request.load(Relaxed) && too_late.poll_unpin(cx).is_ready();
                if is_unused && is_closing {
                    return Poll::Ready(Err("no request came in time".into()));
                } else if is_unused {
                    too_late.as_mut().reset(Instant::now() + LAST_CALL);
                    shared.go_away();
                }
                if !is_closing
                    && (shared.must_go_away.load(Relaxed) || until.poll_unpin(cx).is_ready())
                {
                    is_closing = true;
                    connection.as_mut().graceful_shutdown();
                }
                connection.poll_unpin(cx)
            })
            .await
        };
        let served = async {
            let served = requests.await;
            // After an upgrade the socket lives on elsewhere.
            line.closed().await;
            served
        };
        let (served, cut) = match select(pin!(served), pin!(upgrades.next_cut())).await {
            Either::Left((served, _)) => (served, None),
            Either::Right((upgraded, _)) => (Ok(()), Some(upgraded)),
        };
        // The line is cut first, so that nothing goes over it once its instances are let go of.
        drop(line);
        drop(cut);
        served
    }
}

fn protocols(settings: &ServerBuilder) -> auto::Builder<TokioExecutor> {
    let mut protocols = auto::Builder::new(TokioExecutor::new());
    protocols
        .http1()
        .timer(HeadTimer::default())
        .header_read_timeout(settings.head_timeout);
    // WebSockets over HTTP/2 need this.
    protocols.http2().enable_connect_protocol();
    protocols
        .http2()
        .max_concurrent_streams(settings.max_streams);
    protocols
}

impl ServerBuilder {
    async fn handshake<A: Clone + Send + Sync + 'static>(
        &self,
        stream: impl Stream,
        address: A,
    ) -> io::Result<Established<A>> {
        #[cfg(feature = "tls")]
        if let Some(tls) = &self.tls {
            let acceptor = tokio_rustls::TlsAcceptor::from(tls.clone());
            return Ok(Peer::secured(acceptor.accept(stream).await?, address));
        }
        Ok(Peer::plain(stream, address))
    }
}

impl Shared {
    fn answer(
        self: Arc<Self>,
        request: Request<Incoming>,
    ) -> impl Future<Output = Result<Response<Reply>, Infallible>> {
        self.has_had_a_request.store(true, Relaxed);
        let version = request.version();
        if version < Version::HTTP_2 && request.extensions().get::<OnUpgrade>().is_some() {
            self.socket.prepare_for_upgrade();
        }
        let handling = self
            .scopes
            .begin(request, Some(self.serving.clone()), |request| {
                self.routes
                    .lock()
                    .unwrap_or_else(PoisonError::into_inner)
                    .call(request)
            });
        respond(handling).map(move |Ok(mut response)| {
            if let Some(upgraded) = Upgrading::take(&mut response)
                && let Some(upgrades) = self.upgrades.upgrade()
            {
                // In HTTP/2 the end of one stream cannot be seen, so the connection goes when its streams have ended.
                let shared = Arc::downgrade(&self);
                let go_away = move || {
                    shared
                        .upgrade()
                        .filter(|_| version >= Version::HTTP_2)
                        .iter()
                        .for_each(|it| it.go_away())
                };
                if upgrades.add(upgraded.until_cut(go_away).boxed()) >= MOST_UPGRADES {
                    self.go_away();
                }
                self.connection.wake_by_ref();
            }
            // In HTTP/1.0 such a body ends with its connection, so a cut one would pass for whole.
            if version < Version::HTTP_11 && response.body().size_hint().exact().is_none() {
                self.socket.reset_if_cut();
            }
            let is_leaving = self.shutdown.is_requested()
                && response.extensions().get::<KeepsConnection>().is_none();
            if is_leaving || self.serving.stopped.is_cancelled() {
                self.send_away(version, &mut response);
            }
            Ok(response)
        })
    }

    fn go_away(&self) {
        self.must_go_away.store(true, Relaxed);
        self.connection.wake_by_ref();
    }

    /// Has the client move to another connection, before this one is closed under its next request.
    fn send_away(&self, version: Version, response: &mut Response<Reply>) {
        if version >= Version::HTTP_2 {
            self.go_away();
        } else if response.status() != StatusCode::SWITCHING_PROTOCOLS {
            response
                .headers_mut()
                .insert(CONNECTION, HeaderValue::from_static("close"));
        }
    }
}
