//! Downloads, streams and upgraded connections under a change. They go over pipes, so that time can be paused.

use axum::{routing::any, serve::Listener};
use http_body_util::BodyExt;
use hyper::ext::Protocol;
use hyper_util::rt::TokioIo;
use tokio::{io::DuplexStream, sync::Mutex};

use super::{
    client::{Answer, Client, request},
    *,
};
use crate::support::{FOREVER, Log, Unit, ms, sleep};

const MINUTE: u64 = 60_000;

#[derive(Clone)]
struct Pipes(Arc<Mutex<mpsc::UnboundedReceiver<DuplexStream>>>);

impl Listener for Pipes {
    type Io = DuplexStream;
    type Addr = ();

    async fn accept(&mut self) -> (DuplexStream, ()) {
        (self.0.lock().await.recv().await.unwrap(), ())
    }

    fn local_addr(&self) -> io::Result<()> {
        Ok(())
    }
}

struct Certificate;

/// Logs when the work that holds it is dropped.
struct Work(Log);

impl Drop for Work {
    fn drop(&mut self) {
        self.0.push("work dropped");
    }
}

/// Echoes until its client leaves, and logs when it is told to drain.
async fn echo(
    Inject(log): Inject<Log>,
    _: Inject<Unit>,
    draining: Draining,
    request: Request,
) -> impl IntoResponse {
    let status = if request.method() == "CONNECT" {
        StatusCode::OK
    } else {
        StatusCode::SWITCHING_PROTOCOLS
    };
    let told = log.clone();
    tokio::spawn(async move {
        draining.begun().await;
        told.push("draining");
    });
    tokio::spawn(async move {
        let (mut read, mut write) =
            tokio::io::split(TokioIo::new(hyper::upgrade::on(request).await.unwrap()));
        drop(tokio::io::copy(&mut read, &mut write).await);
        log.push("echo ended");
    });
    (
        status,
        [(header::CONNECTION, "upgrade"), (header::UPGRADE, "test")],
    )
}

fn routes() -> Router {
    let download = async |Path(seconds): Path<u64>| {
        Body::from_stream(
            stream::iter(0..seconds)
                .then(|_| sleep(1000))
                .map(|()| io::Result::Ok("x")),
        )
    };
    let hangs = async |Inject(log): Inject<Log>, _: Inject<Unit>| {
        let _work = Work(Log::clone(&log));
        sleep(FOREVER).await;
    };
    let floods = async |Inject(log): Inject<Log>, _: Inject<Unit>| {
        let work = Work(Log::clone(&log));
        Body::from_stream(stream::repeat_with(move || {
            io::Result::Ok((&work, vec![0_u8; 4096]).1)
        }))
    };
    let events = async |_: Inject<Unit>, draining: Draining| {
        Body::from_stream(stream::pending::<io::Result<String>>().take_until(draining.begun()))
    };
    Router::new()
        .route("/download/{seconds}", get(download))
        .route("/bytes/{count}", get(async |Path(count)| vec![0_u8; count]))
        .route("/count", any(async |body: String| body.len().to_string()))
        .route("/hangs", get(hangs))
        .route("/floods", get(floods))
        .route("/events", get(events))
        .route("/echo", any(echo))
}

/// A server that holds a certificate, and whose handlers inject a pool.
pub(super) struct Piped {
    pub(super) registry: Registry,
    log: Log,
    connect: mpsc::UnboundedSender<DuplexStream>,
}

impl Piped {
    pub(super) async fn new(
        server: fn(ServerBuilder) -> ServerBuilder,
        module: fn(Builder) -> Builder,
    ) -> Self {
        let log = Log::new();
        let (connect, accepted) = mpsc::unbounded_channel();
        let pipes = Pipes(Arc::new(Mutex::new(accepted)));
        let serve = move |_: Arc<Certificate>, lookup| {
            std::future::ready(server(Server::builder(lookup, routes())).listen(pipes.clone()))
        };
        let registry = Registry::builder()
            .value(log.clone())
            .register(log.part("pool").eager())
            .register(Component::singleton(async || Instance::new(Certificate)).name("certificate"))
            .register(Component::eager(serve).name("server"))
            .module(module)
            .build()
            .unwrap();
        registry.start().await.unwrap();
        Self {
            registry,
            log,
            connect,
        }
    }

    /// A connection that buffers `capacity` bytes each way.
    pub(super) fn pipe(&self, capacity: usize) -> DuplexStream {
        let (near, far) = tokio::io::duplex(capacity);
        self.connect.send(far).unwrap();
        near
    }

    async fn client(&self, is_http2: bool) -> Client {
        let near = self.pipe(1024);
        if is_http2 {
            Client::http2(near).await
        } else {
            Client::http1(near).await
        }
    }

    async fn echo(&self, is_http2: bool) -> TokioIo<hyper::upgrade::Upgraded> {
        let mut client = self.client(is_http2).await;
        // By its answer, the client has the server's settings.
        client.get("/", &[]).await;
        let upgrade = match is_http2 {
            true => Request::connect("http://localhost/echo")
                .extension(Protocol::from_static("test"))
                .body(Body::empty())
                .unwrap(),
            false => request("/echo", &[("connection", "upgrade"), ("upgrade", "test")]),
        };
        TokioIo::new(
            hyper::upgrade::on(client.send(upgrade).await.unwrap())
                .await
                .unwrap(),
        )
    }
}

#[tokio::test(start_paused = true)]
async fn g24_a_download_outlasts_its_server_up_to_the_limit_that_applies() -> Result<(), Error> {
    type Case = (
        fn(ServerBuilder) -> ServerBuilder,
        fn(Builder) -> Builder,
        usize,
    );
    let cases: [Case; 4] = [
        (|it| it, |it| it, 120),
        (|it| it, |it| it.retire_timeout(ms(30_500)), 30),
        (|it| it.drain_timeout(ms(5500)), |it| it, 5),
        (
            |it| it.drain_timeout(ms(5500)),
            |it| it.retire_timeout(ms(30_500)),
            30,
        ),
    ];
    for ((server, module, bytes), is_http2) in cases
        .into_iter()
        .flat_map(|case| [(case, false), (case, true)])
    {
        let site = Piped::new(server, module).await;
        let download = site
            .client(is_http2)
            .await
            .send(request("/download/120", &[]))
            .await
            .unwrap();
        let report = site.registry.restart("certificate").await?;
        assert_eq!(
            (
                site.client(is_http2)
                    .await
                    .get("/download/0", &[])
                    .await
                    .text(),
                site.log.now()
            ),
            ((200, ""), 0)
        );
        let answer = Answer::of(download).await;
        assert_eq!((answer.data.len(), answer.is_cut), (bytes, bytes < 120));
        report.finished().await?;
        site.registry.shutdown().await?;
    }
    Ok(())
}

#[tokio::test(start_paused = true)]
async fn g29_a_shutdown_gives_a_replaced_server_only_its_drain_timeout() -> Result<(), Error> {
    let site = Piped::new(|it| it, |it| it).await;
    let _download = site
        .client(false)
        .await
        .send(request("/download/120", &[]))
        .await
        .unwrap();
    site.registry.restart("certificate").await?;
    site.registry.shutdown().await?;
    assert_eq!(site.log.now(), 8000);
    Ok(())
}

#[tokio::test(start_paused = true)]
async fn g24_a_stream_is_told_at_the_switch_if_it_uses_what_was_replaced() -> Result<(), Error> {
    let site = Piped::new(|it| it, |it| it).await;
    let mut events = site
        .client(false)
        .await
        .send(request("/events", &[]))
        .await
        .unwrap();
    sleep(MINUTE).await;
    site.registry.restart("pool").await?.finished().await?;
    assert!(events.frame().await.is_none());
    assert_eq!(site.log.now(), MINUTE);
    site.registry.shutdown().await
}

#[tokio::test(start_paused = true)]
async fn g24_an_upgraded_connection_keeps_the_pool_until_it_ends_or_is_cut() -> Result<(), Error> {
    for (is_http2, stays) in [(false, false), (false, true), (true, false), (true, true)] {
        let site = Piped::new(|it| it, |it| it).await;
        let mut echo = site.echo(is_http2).await;
        let report = site.registry.restart("pool").await?;
        sleep(5 * MINUTE).await;
        echo.write_u8(7).await.unwrap();
        assert_eq!(
            (
                echo.read_u8().await.unwrap(),
                site.log.at("draining"),
                site.log.of("closing").len()
            ),
            (7, 0, 0)
        );
        let _kept = stays.then_some(echo);
        report.finished().await?;
        sleep(1).await;
        let end = if stays { 10 * MINUTE } else { 5 * MINUTE };
        assert_eq!(
            (site.log.at("echo ended"), site.log.at("closing pool")),
            (end, end)
        );
        site.registry.shutdown().await?;
    }
    Ok(())
}

#[tokio::test(start_paused = true)]
async fn g24_at_the_limit_a_handler_or_a_stalled_body_is_dropped_before_the_pool()
-> Result<(), Error> {
    for (path, status) in [("/hangs", 503), ("/floods", 200)] {
        let site = Piped::new(|it| it, |it| it).await;
        let mut client = site.client(false).await;
        let rotation = async {
            sleep(1).await;
            site.registry.restart("pool").await?.finished().await
        };
        let (response, rotated) = tokio::join!(client.send(request(path, &[])), rotation);
        rotated?;
        assert_eq!(
            (
                response.unwrap().status().as_u16(),
                site.log.at("work dropped")
            ),
            (status, 10 * MINUTE + 1)
        );
        assert_eq!(site.log.all()[4..6], ["work dropped", "closing pool"]);
        site.registry.shutdown().await?;
    }
    Ok(())
}

#[tokio::test]
async fn g38_a_probe_does_not_wait_for_a_component_that_its_scope_opens() -> Result<(), Error> {
    let stuck =
        Component::request(async || Instance::new(std::future::pending::<u8>().await)).on_open();
    let site = Site::with(Duration::ZERO, |builder| {
        builder
            .register(stuck)
            .dispose_timeout(None)
            .activation_timeout(None)
    })
    .await;
    site.registry.start().await?;
    assert_eq!(
        (site.get("/livez").await.0, site.get("/readyz").await.0),
        (200, 200)
    );
    Ok(())
}
