//! A site whose handlers a test can watch and hold up, and a client that shows what was on the wire.

use std::{io, net::SocketAddr, sync::Arc, time::Duration};

use actix_web::{
    App, HttpResponse,
    body::SizedStream,
    dev::RequestHead,
    http::StatusCode,
    web::{Bytes, Path, ServiceConfig, to},
};
use futures_util::{Stream, StreamExt, stream};
use init_actix::{CurrentScope, Draining, Inject, Rejection, Server, ServerBuilder, probes};
use init_async::{BoxError, Builder, Component, Instance, Lookup, Outcome, Registry};
use tokio::{
    io::{AsyncReadExt, AsyncWriteExt},
    net::TcpStream,
    sync::{Semaphore, mpsc},
};

pub(crate) type Test = Result<(), BoxError>;

/// The body of `/stream`, in chunks.
pub(crate) const WHOLE: &str = "3\r\none\r\n3\r\ntwo\r\n0\r\n\r\n";

/// Fails the test instead of hanging it.
pub(crate) async fn soon<T>(future: impl Future<Output = T>) -> T {
    let limited = tokio::time::timeout(Duration::from_secs(60), future);
    limited.await.expect("it hangs")
}

pub(crate) struct Stage {
    events: mpsc::UnboundedSender<String>,
    pub(crate) gate: Semaphore,
}

impl Stage {
    pub(crate) fn tell(&self, event: impl Into<String>) {
        drop(self.events.send(event.into()));
    }

    pub(crate) async fn pause(&self) {
        self.tell("paused");
        self.gate.acquire().await.unwrap().forget();
    }
}

/// It tells its outcome. Its commit fails if the request's query is `fail`.
pub(crate) struct Tx;

async fn tx(stage: Arc<Stage>, head: Arc<RequestHead>) -> Instance<Tx> {
    Instance::new(Tx).on_outcome(|_, outcome| async move {
        tokio::task::yield_now().await;
        stage.tell(format!("{outcome:?}"));
        if head.uri.query() == Some("fail") && outcome == Outcome::Succeeded {
            return Err("disk full");
        }
        Ok(())
    })
}

/// Yields "one", and after a pause `second`.
pub(crate) fn one_then(
    stage: Inject<Stage>,
    second: io::Result<&'static str>,
) -> impl Stream<Item = io::Result<Bytes>> {
    let second = stream::once(async move {
        stage.pause().await;
        second.map(Bytes::from)
    });
    stream::iter([Ok("one".into())]).chain(second)
}

pub(crate) async fn streams(stage: Inject<Stage>, _: Inject<Tx>) -> HttpResponse {
    HttpResponse::Ok().streaming(one_then(stage, Ok("two")))
}

async fn status(code: Path<u16>, _: Inject<Tx>) -> HttpResponse {
    HttpResponse::build(StatusCode::from_u16(*code).unwrap()).body("body")
}

async fn sized(length: Path<u64>, stage: Inject<Stage>, _: Inject<Tx>) -> HttpResponse {
    HttpResponse::Ok().body(SizedStream::new(*length, one_then(stage, Ok("two"))))
}

async fn declared(stage: Inject<Stage>, _: Inject<Tx>) -> HttpResponse {
    let body = actix_web::body::BodyStream::new(one_then(stage, Ok("two")));
    HttpResponse::Ok().no_chunking(6).body(body)
}

async fn unchunked(stage: Inject<Stage>, tx: Inject<Tx>) -> HttpResponse {
    let mut response = streams(stage, tx).await;
    response.head_mut().no_chunking(true);
    response
}

async fn broken(stage: Inject<Stage>, _: Inject<Tx>) -> HttpResponse {
    HttpResponse::Ok().streaming(one_then(stage, Err(io::Error::other("broke"))))
}

async fn finished(
    scope: CurrentScope,
    stage: Inject<Stage>,
    tx: Inject<Tx>,
) -> Result<HttpResponse, Rejection> {
    scope.finish::<Tx>().await?;
    Ok(streams(stage, tx).await)
}

async fn hangs(scope: CurrentScope, stage: Inject<Stage>, _: Inject<Tx>) -> &'static str {
    std::mem::forget(scope);
    stage.pause().await;
    "done"
}

async fn panics(_: Inject<Tx>) -> HttpResponse {
    panic!("the handler is broken")
}

async fn events(draining: Draining, _: Option<Inject<usize>>) -> HttpResponse {
    let endless = stream::pending::<io::Result<Bytes>>();
    HttpResponse::Ok().streaming(endless.take_until(draining.begun()))
}

/// Echoes on the upgraded connection.
async fn upgrade(
    received: actix_web::web::Payload,
    _: Inject<Tx>,
    _: Option<Inject<usize>>,
) -> HttpResponse {
    HttpResponse::SwitchingProtocols()
        .upgrade("websocket")
        .streaming(received)
}

/// Leaves work on its worker's thread, in the scope.
async fn keeps_open(scope: CurrentScope, stage: Inject<Stage>, _: Inject<Tx>) -> &'static str {
    let guard = scope.keep_open();
    actix_web::rt::spawn(async move {
        stage.pause().await;
        stage.tell(format!("open {}", guard.get::<Tx>().await.is_ok()));
    });
    "begun"
}

pub(crate) fn routes(config: &mut ServiceConfig) {
    config
        .route("/status/{code}", to(status))
        .route("/stream", to(streams))
        .route("/sized/{length}", to(sized))
        .route("/declared", to(declared))
        .route("/unchunked", to(unchunked))
        .route("/broken", to(broken))
        .route("/finished", to(finished))
        .route("/hangs", to(hangs))
        .route("/panics", to(panics))
        .route("/events", to(events))
        .route("/upgrade", to(upgrade))
        .route("/keeps-open", to(keeps_open));
}

/// Serves the routes that all sites have, and `more`.
pub(crate) fn server(lookup: Lookup, more: fn(&mut ServiceConfig, &Lookup)) -> ServerBuilder {
    let inner = lookup.clone();
    let app = move || {
        App::new()
            .configure(routes)
            .service(probes(inner.clone()))
            .configure(|config| more(config, &inner))
    };
    // Longer than the dispose timeout, so that waiting for it fails the shutdown.
    Server::builder(lookup, app)
        .workers(2)
        .drain_timeout(Duration::from_secs(3600))
}

pub(crate) fn components() -> (Builder, mpsc::UnboundedReceiver<String>) {
    let (events, received) = mpsc::unbounded_channel();
    let gate = Semaphore::new(0);
    let builder = Registry::builder()
        .value(Stage { events, gate })
        .register(Component::given::<RequestHead>())
        .register(Component::request(tx));
    (builder, received)
}

pub(crate) struct Site {
    pub(crate) registry: Registry,
    pub(crate) address: SocketAddr,
    pub(crate) stage: Arc<Stage>,
    pub(crate) events: mpsc::UnboundedReceiver<String>,
}

impl Site {
    pub(crate) async fn new() -> Self {
        Self::serving(|_, _| {}, |builder| builder).await
    }

    pub(crate) async fn serving(
        more: fn(&mut ServiceConfig, &Lookup),
        module: impl FnOnce(Builder) -> Builder,
    ) -> Self {
        let server = Component::eager(move |lookup| server(lookup, more).bind("127.0.0.1:0"));
        Self::of(|builder| builder.register(server).module(module)).await
    }

    /// `module` has the server. It listens, though the registry is not yet started.
    pub(crate) async fn of(module: impl FnOnce(Builder) -> Builder) -> Self {
        let (builder, events) = components();
        let registry = builder.module(module).build().unwrap();
        Self {
            address: registry.get::<Server>().await.unwrap().local_addr(),
            stage: registry.get().await.unwrap(),
            registry,
            events,
        }
    }

    pub(crate) async fn send(&self, text: &str) -> TcpStream {
        send(self.address, text).await
    }

    pub(crate) async fn begin(&self, path: &str) -> TcpStream {
        self.send(&request(path, "")).await
    }

    /// Begins a request, and waits until it has paused and the head of its response is there.
    pub(crate) async fn paused(&mut self, request: &str) -> TcpStream {
        let stream = self.send(request).await;
        assert_eq!(self.event().await, "paused");
        soon(stream.peek(&mut [0])).await.unwrap();
        stream
    }

    pub(crate) async fn upgraded(&self) -> TcpStream {
        let head =
            "GET /upgrade HTTP/1.1\r\nhost: test\r\nconnection: upgrade\r\nupgrade: websocket";
        let mut stream = self.send(&format!("{head}\r\n\r\n")).await;
        assert_eq!(head_of(&mut stream).await.status, 101);
        stream
    }

    pub(crate) async fn get(&self, path: &str) -> Answer {
        answer(self.begin(path).await).await
    }

    pub(crate) async fn event(&mut self) -> String {
        soon(self.events.recv()).await.unwrap()
    }

    /// The events that have happened by now.
    pub(crate) fn past(&mut self) -> Vec<String> {
        std::iter::from_fn(|| self.events.try_recv().ok()).collect()
    }
}

pub(crate) fn request(path: &str, headers: &str) -> String {
    format!("GET {path} HTTP/1.1\r\nhost: test\r\nconnection: close\r\n{headers}\r\n")
}

pub(crate) async fn send(address: SocketAddr, text: &str) -> TcpStream {
    let mut stream = TcpStream::connect(address).await.unwrap();
    stream.write_all(text.as_bytes()).await.unwrap();
    stream
}

#[derive(Debug, Default)]
pub(crate) struct Answer {
    /// 0 if there was none.
    pub(crate) status: u16,
    pub(crate) headers: Vec<String>,
    /// As it was on the wire.
    pub(crate) body: String,
    pub(crate) is_reset: bool,
}

impl Answer {
    fn of(bytes: &[u8]) -> Self {
        let text = String::from_utf8_lossy(bytes);
        let Some((head, body)) = text.split_once("\r\n\r\n") else {
            return Self::default();
        };
        let mut headers: Vec<_> = head.lines().skip(1).map(String::from).collect();
        headers.retain(|header| !header.starts_with("date:"));
        headers.sort();
        Self {
            status: head[9..12].parse().unwrap(),
            headers,
            body: body.into(),
            is_reset: false,
        }
    }

    pub(crate) fn text(&self) -> (u16, &str) {
        (self.status, &self.body)
    }

    pub(crate) fn has(&self, header: &str) -> bool {
        self.headers.iter().any(|it| it == header)
    }
}

/// Reads until the connection ends.
pub(crate) async fn answer(mut stream: TcpStream) -> Answer {
    let mut bytes = Vec::new();
    let is_reset = soon(stream.read_to_end(&mut bytes)).await.is_err();
    Answer {
        is_reset,
        ..Answer::of(&bytes)
    }
}

/// Reads no further than the head.
pub(crate) async fn head_of(stream: &mut TcpStream) -> Answer {
    let mut bytes = Vec::new();
    while !bytes.ends_with(b"\r\n\r\n") {
        bytes.push(soon(stream.read_u8()).await.unwrap());
    }
    Answer::of(&bytes)
}
