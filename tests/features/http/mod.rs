//! The axum integration, over real loopback sockets.

mod client;
mod connections;
mod handlers;
mod lasting;
mod listeners;
mod outcomes;
mod peers;
mod providers;
mod rebinding;
mod restarts;
mod versions;
mod watching;

use std::{
    io,
    net::SocketAddr,
    sync::{
        Arc,
        atomic::{AtomicUsize, Ordering::SeqCst},
    },
    time::Duration,
};

use axum::{
    Router,
    body::Body,
    extract::{ConnectInfo, Path, Request},
    http::{StatusCode, header, request::Parts},
    response::IntoResponse,
    routing::get,
};
use futures_util::{StreamExt, stream};
use init_async::{
    Builder, Component, Error, ErrorKind, Instance, Lookup, Outcome, Registry, RequestScope,
    ShutdownHandle,
    axum::{Draining, Inject, ScopeLayer, Server, ServerBuilder, probes},
};
use tokio::{
    io::{AsyncReadExt, AsyncWriteExt},
    net::{TcpListener, TcpStream},
    sync::{Semaphore, mpsc},
};

use crate::support::capture_tracing;

/// How a test sees into the server, and holds it up.
struct Stage {
    events: mpsc::UnboundedSender<String>,
    gate: Semaphore,
}

impl Stage {
    async fn pause(&self) {
        self.events.send("paused".into()).unwrap();
        self.gate.acquire().await.unwrap().forget();
    }
}

/// Its commit fails if the request's query is `fail`.
struct Tx;

async fn tx(stage: Arc<Stage>, parts: Arc<Parts>) -> Instance<Tx> {
    Instance::new(Tx).on_outcome(|_, outcome| async move {
        tokio::task::yield_now().await;
        stage.events.send(format!("{outcome:?}")).unwrap();
        if parts.uri.query() == Some("fail") && outcome == Outcome::Succeeded {
            Err("disk full")
        } else {
            Ok(())
        }
    })
}

/// Yields "one", then after a pause "two", or an error.
fn two_chunks(stage: Arc<Stage>, breaks: bool) -> Body {
    let second = async move {
        stage.pause().await;
        if breaks {
            Err(io::Error::other("broke"))
        } else {
            Ok("two")
        }
    };
    Body::from_stream(stream::iter([Ok("one")]).chain(stream::once(second)))
}

async fn upgrade(
    scope: RequestScope,
    Inject(stage): Inject<Stage>,
    _: Inject<Tx>,
    request: Request,
) -> impl IntoResponse {
    let guard = scope.keep_open();
    tokio::spawn(async move {
        let mut socket = hyper_util::rt::TokioIo::new(hyper::upgrade::on(request).await.unwrap());
        while socket.read_u8().await.is_ok() {
            stage
                .events
                .send(format!("open {}", guard.get::<Tx>().await.is_ok()))
                .unwrap();
        }
    });
    (
        StatusCode::SWITCHING_PROTOCOLS,
        [(header::CONNECTION, "upgrade"), (header::UPGRADE, "test")],
    )
}

fn routes(lookup: Lookup) -> Router {
    type Text = dyn AsRef<str> + Send + Sync;
    let finished = |scope: RequestScope, Inject(stage): Inject<Stage>, _: Inject<Tx>| async move {
        scope
            .finish::<Tx>()
            .await
            .map(|()| two_chunks(stage, false))
    };
    let hangs = |scope: RequestScope, stage: Inject<Stage>, _: Inject<Tx>| async move {
        std::mem::forget(scope);
        stage.pause().await;
    };
    Router::new()
        .route(
            "/status/{code}",
            get(|Path(code): Path<u16>, _: Inject<Tx>| async move {
                (StatusCode::from_u16(code).unwrap(), "body")
            }),
        )
        .route(
            "/dyn",
            get(|text: Inject<Text>| async move { (*text).as_ref().to_owned() }),
        )
        .route(
            "/peer",
            get(|ConnectInfo(peer): ConnectInfo<SocketAddr>| async move { peer.ip().to_string() }),
        )
        .route(
            "/maybe",
            get(|it: Option<Inject<u8>>| async move { it.is_some().to_string() }),
        )
        .route("/missing", get(|_: Inject<u8>| async {}))
        .route(
            "/panics",
            get(|_: Inject<Tx>| async { assert!(std::hint::black_box(false)) }),
        )
        .route(
            "/stream",
            get(|Inject(stage), _: Inject<Tx>| async { two_chunks(stage, false) }),
        )
        .route(
            "/sized",
            get(|Inject(stage), _: Inject<Tx>| async {
                ([(header::CONTENT_LENGTH, "6")], two_chunks(stage, false))
            }),
        )
        .route(
            "/broken",
            get(|Inject(stage), _: Inject<Tx>| async { two_chunks(stage, true) }),
        )
        .route("/finished", get(finished))
        .route("/hangs", get(hangs))
        .route(
            "/events",
            get(|draining: Draining| async {
                Body::from_stream(
                    stream::pending::<io::Result<String>>().take_until(draining.begun()),
                )
            }),
        )
        .route("/upgrade", get(upgrade))
        .merge(probes(lookup))
}

struct Site {
    registry: Registry,
    address: SocketAddr,
    stage: Arc<Stage>,
    events: mpsc::UnboundedReceiver<String>,
}

fn components() -> (Builder, mpsc::UnboundedReceiver<String>) {
    let (events, received) = mpsc::unbounded_channel();
    let builder = Registry::builder()
        .value(Stage {
            events,
            gate: Semaphore::new(0),
        })
        .register(Component::value("text").provides::<dyn AsRef<str> + Send + Sync>(|it| it))
        .register(Component::given::<Parts>())
        .register(Component::request(tx));
    (builder, received)
}

fn server(address: String, drain_timeout: Duration) -> Component<Server> {
    Component::eager(move |lookup: Lookup| {
        Server::builder(lookup.clone(), routes(lookup))
            .drain_timeout(drain_timeout)
            .bind(address.clone())
    })
}

impl Site {
    /// Listens, though the registry is not yet started.
    async fn with(drain_timeout: Duration, module: impl FnOnce(Builder) -> Builder) -> Self {
        Self::set_up(
            move |lookup| {
                Server::builder(lookup.clone(), routes(lookup)).drain_timeout(drain_timeout)
            },
            module,
        )
        .await
    }

    /// Serves `routes`, with the components that all sites have.
    async fn serving(
        routes: fn(&Lookup) -> Router,
        module: impl FnOnce(Builder) -> Builder,
    ) -> Self {
        Self::set_up(
            move |lookup| Server::builder(lookup.clone(), routes(&lookup)),
            module,
        )
        .await
    }

    async fn set_up(
        server: impl Fn(Lookup) -> ServerBuilder + Send + Sync + 'static,
        module: impl FnOnce(Builder) -> Builder,
    ) -> Self {
        let (builder, events) = components();
        let server = Component::eager(move |lookup| server(lookup).bind("127.0.0.1:0"));
        let registry = builder.register(server).module(module).build().unwrap();
        Self {
            address: registry.get::<Server>().await.unwrap().local_addr(),
            stage: registry.get().await.unwrap(),
            registry,
            events,
        }
    }

    /// Its drain timeout is longer than the dispose timeout, so that waiting for it fails the shutdown.
    async fn new() -> Self {
        Self::with(Duration::from_secs(3600), |builder| builder).await
    }

    async fn send(&self, text: &str) -> TcpStream {
        let mut stream = TcpStream::connect(self.address).await.unwrap();
        stream.write_all(text.as_bytes()).await.unwrap();
        stream
    }

    async fn begin(&self, path: &str) -> TcpStream {
        self.send(&format!(
            "GET {path} HTTP/1.1\r\nhost: test\r\nconnection: close\r\n\r\n"
        ))
        .await
    }

    async fn get(&self, path: &str) -> (u16, String) {
        response(self.begin(path).await).await
    }

    async fn event(&mut self) -> String {
        tokio::time::timeout(Duration::from_secs(60), self.events.recv())
            .await
            .unwrap()
            .unwrap()
    }
}

/// The status, or 0 if there was none, and the body as it was on the wire.
async fn response(mut stream: TcpStream) -> (u16, String) {
    let mut bytes = Vec::new();
    // A reset is one of the ways in which a connection is cut.
    let _ = tokio::time::timeout(Duration::from_secs(60), stream.read_to_end(&mut bytes))
        .await
        .unwrap();
    let text = String::from_utf8(bytes).unwrap();
    text.split_once("\r\n\r\n")
        .map_or((0, String::new()), |(head, body)| {
            (head[9..12].parse().unwrap(), body.into())
        })
}

const WHOLE: &str = "3\r\none\r\n3\r\ntwo\r\n0\r\n\r\n";

#[tokio::test]
async fn the_scope_closes_before_a_complete_response_and_a_failed_commit_is_a_500()
-> Result<(), Error> {
    let mut site = Site::new().await;
    let cases = [
        ("200", 200, "body", "Succeeded"),
        ("422", 422, "body", "Failed"),
        ("503", 503, "body", "Failed"),
        ("201?fail", 500, "", "Succeeded"),
    ];
    for (path, status, body, outcome) in cases {
        assert_eq!(
            site.get(&format!("/status/{path}")).await,
            (status, body.into())
        );
        assert_eq!(site.events.try_recv().unwrap(), outcome);
    }
    assert_eq!(site.get("/dyn").await.1, "text");
    assert_eq!(site.get("/maybe").await.1, "false");
    assert_eq!(site.get("/peer").await.1, "127.0.0.1");
    assert_eq!(
        (site.get("/panics").await.0, site.event().await),
        (0, "Dropped".into())
    );
    site.registry.shutdown().await
}

#[tokio::test]
async fn http2_streams_have_a_scope_each_and_are_drained_at_shutdown()
-> Result<(), init_async::BoxError> {
    use hyper_util::rt::{TokioExecutor, TokioIo};

    let mut site = Site::new().await;
    let socket = TokioIo::new(TcpStream::connect(site.address).await?);
    let (mut client, connection) =
        hyper::client::conn::http2::handshake(TokioExecutor::new(), socket).await?;
    tokio::spawn(connection);
    let mut get = |path| {
        client.send_request(
            Request::get(format!("http://test{path}"))
                .body(Body::empty())
                .unwrap(),
        )
    };

    let streaming = get("/stream").await?;
    assert_eq!(site.event().await, "paused");
    assert_eq!(get("/status/201?fail").await?.status(), 500);
    assert_eq!(site.event().await, "Succeeded");
    drop(get("/stream").await?);
    assert_eq!(
        [site.event().await, site.event().await],
        ["paused", "Dropped"]
    );

    site.registry.shutdown_handle().request();
    site.stage.gate.add_permits(1);
    assert_eq!(
        axum::body::to_bytes(Body::new(streaming.into_body()), 100).await?,
        "onetwo"
    );
    assert_eq!(site.event().await, "Succeeded");
    Ok(site.registry.stopped().await?)
}

#[tokio::test]
async fn an_injection_failure_is_logged_whole_and_answered_with_a_bare_500() -> Result<(), Error> {
    let (logged, _guard) = capture_tracing();
    let site = Site::new().await;
    assert_eq!(site.get("/missing").await, (500, String::new()));
    assert!(
        logged().contains("injection failed: nothing provides `u8`") && logged().contains("help:"),
        "{}",
        logged()
    );
    site.registry.shutdown().await
}

#[tokio::test]
async fn the_scope_lives_as_long_as_a_streamed_body_whose_end_waits_for_the_commit()
-> Result<(), Error> {
    let mut site = Site::new().await;
    let cases = [
        ("/stream", WHOLE, "Succeeded"),
        ("/sized", "onetwo", "Succeeded"),
        ("/stream?fail", "3\r\none\r\n3\r\ntwo\r\n", "Succeeded"),
        ("/sized?fail", "one", "Succeeded"),
        ("/broken", "3\r\none\r\n", "Failed"),
    ];
    for (path, body, outcome) in cases {
        let stream = site.begin(path).await;
        assert_eq!(site.event().await, "paused");
        site.stage.gate.add_permits(1);
        assert_eq!(response(stream).await, (200, body.into()), "{path}");
        assert_eq!(site.events.try_recv().unwrap(), outcome);
    }
    site.registry.shutdown().await
}

#[tokio::test]
async fn a_handler_can_finish_the_transaction_before_it_streams() -> Result<(), Error> {
    let mut site = Site::new().await;
    site.stage.gate.add_permits(1);
    assert_eq!(site.get("/finished").await, (200, WHOLE.into()));
    assert_eq!(
        [site.event().await, site.event().await],
        ["Succeeded", "paused"]
    );
    assert_eq!(site.get("/finished?fail").await, (500, String::new()));
    site.registry.shutdown().await
}

#[tokio::test]
async fn a_client_that_hangs_up_mid_handler_or_mid_body_still_gets_its_disposers_run()
-> Result<(), Error> {
    let mut site = Site::new().await;
    for path in ["/hangs", "/stream"] {
        let stream = site.begin(path).await;
        assert_eq!(site.event().await, "paused");
        drop(stream);
        assert_eq!(site.event().await, "Dropped");
    }
    site.registry.shutdown().await
}

#[tokio::test]
async fn shutdown_finishes_requests_ends_streams_and_closes_silent_connections_at_once()
-> Result<(), Error> {
    let mut site = Site::new().await;
    let (silent, events) = (site.send("").await, site.begin("/events").await);
    events.peek(&mut [0]).await.unwrap();
    let busy = site.begin("/stream").await;
    assert_eq!(site.event().await, "paused");

    site.registry.shutdown_handle().request();
    assert_eq!(
        (response(silent).await.0, response(events).await),
        (0, (200, "0\r\n\r\n".into()))
    );
    assert!(TcpStream::connect(site.address).await.is_err());
    site.stage.gate.add_permits(1);
    assert_eq!(
        (response(busy).await.1, site.event().await),
        (WHOLE.into(), "Succeeded".into())
    );
    site.registry.stopped().await
}

#[tokio::test]
async fn stalled_endless_and_upgraded_connections_are_cut_at_the_deadline() -> Result<(), Error> {
    let mut site = Site::with(Duration::from_millis(50), |builder| builder).await;
    let stalled = site.send("GET / HTTP/1.1\r\nhost").await;
    let mut upgraded = site
        .send("GET /upgrade HTTP/1.1\r\nhost: test\r\nconnection: upgrade\r\nupgrade: test\r\n\r\n")
        .await;
    upgraded.peek(&mut [0]).await.unwrap();
    upgraded.write_u8(1).await.unwrap();
    assert_eq!(site.event().await, "open true");
    let endless = site.begin("/stream").await;
    assert_eq!(site.event().await, "paused");

    site.registry.shutdown().await?;
    assert_eq!(
        [response(stalled).await.0, response(upgraded).await.0],
        [0, 101]
    );
    assert_eq!(response(endless).await.1, "3\r\none\r\n");
    let mut outcomes = [site.event().await, site.event().await];
    outcomes.sort();
    assert_eq!(outcomes, ["Dropped", "Succeeded"]);
    Ok(())
}

#[tokio::test]
async fn readiness_follows_the_start_the_checks_and_the_shutdown() -> Result<(), Error> {
    let check = |stage: Arc<Stage>| async move { stage.gate.try_acquire().map(drop) };
    let db = Component::eager(move |stage: Arc<Stage>| async move {
        Instance::new(()).with_health_check(move |_| check(stage.clone()))
    });
    let drains = |builder: Builder| {
        builder
            .register(db.name("db"))
            .drain_delay(Duration::from_secs(3600))
            .shutdown_timeout(None)
    };
    let site = Site::with(Duration::ZERO, drains).await;
    assert_eq!(
        (site.get("/livez").await.0, site.get("/readyz").await),
        (200, (503, "built\n".into()))
    );
    site.registry.start().await?;
    assert_eq!(
        site.get("/readyz").await,
        (503, "running\ndb: failing\n".into())
    );
    site.stage.gate.add_permits(1);
    assert_eq!(site.get("/readyz").await, (200, "running\ndb: ok\n".into()));
    site.registry.shutdown_handle().request();
    assert_eq!(
        [
            site.get("/readyz").await.0,
            site.get("/livez").await.0,
            site.get("/status/200").await.0
        ],
        [503, 200, 200]
    );
    Ok(())
}

#[tokio::test]
async fn a_taken_port_fails_the_start() {
    let taken = TcpListener::bind("127.0.0.1:0").await.unwrap();
    let address = taken.local_addr().unwrap().to_string();
    let error = components()
        .0
        .register(server(address.clone(), Duration::ZERO))
        .build()
        .unwrap()
        .start()
        .await
        .unwrap_err();
    assert!(
        error.kind() == ErrorKind::Provider && format!("{error:?}").contains(&address),
        "{error:?}"
    );
}

#[tokio::test]
async fn the_layer_works_under_axums_own_server() -> Result<(), Error> {
    let (builder, events) = components();
    let (registry, listener) = (
        builder.build()?,
        TcpListener::bind("127.0.0.1:0").await.unwrap(),
    );
    let mut site = Site {
        address: listener.local_addr().unwrap(),
        stage: registry.get().await?,
        registry,
        events,
    };
    let routes = routes(Lookup::from(&site.registry))
        .layer(ScopeLayer::new(&site.registry))
        .layer(ScopeLayer::new(&site.registry));
    tokio::spawn(axum::serve(listener, routes).into_future());
    assert_eq!(
        (site.get("/status/200?fail").await.0, site.event().await),
        (500, "Succeeded".into())
    );
    site.registry.shutdown().await?;
    assert_eq!(site.get("/dyn").await.0, 503);
    Ok(())
}

#[tokio::test]
async fn a_connection_that_always_spends_its_budget_is_drained_too()
-> Result<(), init_async::BoxError> {
    const SENT: usize = 200;
    async fn work(Inject(served): Inject<AtomicUsize>, Inject(shutdown): Inject<ShutdownHandle>) {
        served.fetch_add(1, SeqCst);
        shutdown.request();
        for _ in 0..1000 {
            tokio::task::consume_budget().await;
        }
    }
    let served = Arc::new(AtomicUsize::new(0));
    let server =
        |lookup| Server::builder(lookup, Router::new().route("/", get(work))).bind("127.0.0.1:0");
    let registry = Registry::builder()
        .register(Component::from_arc(served.clone()))
        .register(Component::mapped(|it: ShutdownHandle| it))
        .register(Component::eager(server))
        .build()?;
    let mut stream = TcpStream::connect(registry.get::<Server>().await?.local_addr()).await?;
    stream
        .write_all(
            "GET / HTTP/1.1\r\nhost: test\r\n\r\n"
                .repeat(SENT)
                .as_bytes(),
        )
        .await?;
    registry.stopped().await?;
    assert!((1..SENT / 2).contains(&served.load(SeqCst)), "{served:?}");
    Ok(())
}
