//! What is particular to HTTP/1.0 and HTTP/2.

use http_body_util::BodyExt;
use init_async::BoxError;
use tokio::io::{AsyncRead, AsyncWrite};

use super::{
    client::{Answer, Client, request},
    listeners::{certified, secured, site},
    *,
};
use crate::support::sleep;

/// All that an HTTP/1.0 client reads, or the error with which its connection ends.
async fn old_client(
    mut stream: impl AsyncRead + AsyncWrite + Unpin,
    path: &str,
) -> io::Result<String> {
    let head = format!("GET {path} HTTP/1.0\r\n\r\n");
    stream.write_all(head.as_bytes()).await?;
    let mut text = String::new();
    stream.read_to_string(&mut text).await?;
    Ok(text)
}

impl Site {
    /// Lets a streamed response go on once it has paused, and gives the outcome of its scope.
    async fn resume(&mut self) -> String {
        assert_eq!(self.event().await, "paused");
        self.stage.gate.add_permits(1);
        self.event().await
    }
}

#[tokio::test]
async fn over_http_1_0_a_stream_that_is_cut_ends_in_a_reset() -> Result<(), BoxError> {
    let (config, certificate) = certified();
    for is_secure in [false, true] {
        let config = config.clone();
        let mut site = site(move |server| match is_secure {
            true => Box::pin(server.tls(config.clone()).bind("127.0.0.1:0")),
            false => Box::pin(server.bind("127.0.0.1:0")),
        })
        .await?;
        for path in ["/stream", "/stream?fail", "/broken"] {
            let stream = site.send("").await;
            let read = async {
                match is_secure {
                    true => old_client(secured(stream, &certificate, "http/1.1").await, path).await,
                    false => old_client(stream, path).await,
                }
            };
            let (read, _) = tokio::join!(read, site.resume());
            match path {
                "/stream" => assert!(read?.ends_with("\r\n\r\nonetwo")),
                _ => assert_eq!(read.unwrap_err().kind(), io::ErrorKind::ConnectionReset),
            }
        }
        site.registry.shutdown().await?;
    }
    Ok(())
}

#[tokio::test]
async fn over_http_1_0_a_stream_that_the_drain_cuts_ends_in_a_reset() -> Result<(), Error> {
    let site = Site::with(Duration::ZERO, |builder| builder).await;
    let mut stream = site.send("GET /stream HTTP/1.0\r\n\r\n").await;
    stream.read_u8().await.unwrap();
    site.registry.shutdown().await?;
    let error = stream.read_to_end(&mut Vec::new()).await.unwrap_err();
    assert_eq!(error.kind(), io::ErrorKind::ConnectionReset);
    Ok(())
}

/// Under axum's own server, whose connections the layer cannot reset.
async fn foreign_site() -> Result<Site, BoxError> {
    let (builder, events) = components();
    let registry = builder.build()?;
    let endless = async |_: Inject<Tx>| {
        Body::from_stream(
            stream::repeat(axum::body::Bytes::from(vec![0; 1 << 20])).map(io::Result::Ok),
        )
    };
    let feed = async |Inject(stage), _: Inject<Tx>| {
        let kind = [(header::CONTENT_TYPE, "text/event-stream")];
        (kind, two_chunks(stage, false))
    };
    let routes = routes((&registry).into())
        .route("/endless", get(endless))
        .route("/feed", get(feed))
        .route(
            "/plain",
            get(async |Inject(stage)| two_chunks(stage, false)),
        )
        .layer(ScopeLayer::new(&registry));
    let listener = TcpListener::bind("127.0.0.1:0").await?;
    let address = listener.local_addr()?;
    tokio::spawn(axum::serve(listener, routes).into_future());
    Ok(Site {
        address,
        stage: registry.get().await?,
        registry,
        events,
    })
}

#[tokio::test]
async fn over_http_1_0_with_no_reset_a_stream_waits_for_its_commit() -> Result<(), BoxError> {
    let mut site = foreign_site().await?;
    for (path, status, body, outcome) in [
        ("/stream", 200, "onetwo", "Succeeded"),
        ("/stream?fail", 500, "", "Succeeded"),
        ("/broken", 500, "", "Failed"),
    ] {
        let stream = site.send(&format!("GET {path} HTTP/1.0\r\n\r\n")).await;
        assert_eq!(site.resume().await, outcome);
        assert_eq!(response(stream).await, (status, body.into()));
    }

    let (logged, _guard) = capture_tracing();
    let mut endless = site.send("GET /endless HTTP/1.0\r\n\r\n").await;
    let mut line = [0; 12];
    endless.read_exact(&mut line).await?;
    assert_eq!(&line, b"HTTP/1.0 500");
    assert_eq!(site.event().await, "Failed");
    assert!(logged().contains("proxy_http_version"), "{}", logged());
    Ok(site.registry.shutdown().await?)
}

#[tokio::test]
async fn over_http_1_0_events_and_streams_with_nothing_to_commit_do_not_wait()
-> Result<(), BoxError> {
    let site = foreign_site().await?;
    for path in ["/feed", "/plain"] {
        let mut stream = site.send(&format!("GET {path} HTTP/1.0\r\n\r\n")).await;
        let mut read = Vec::new();
        while !read.ends_with(b"\r\n\r\none") {
            read.push(stream.read_u8().await?);
        }
    }
    Ok(())
}

/// Passes on what the server sends at 10 KB a second, behind a buffer like that of a kernel.
fn slow_link(server: tokio::io::DuplexStream) -> tokio::io::DuplexStream {
    let (near, far) = tokio::io::duplex(1024);
    let (mut from_client, mut to_client) = tokio::io::split(far);
    let (mut from_server, mut to_server) = tokio::io::split(server);
    tokio::spawn(async move { tokio::io::copy(&mut from_client, &mut to_server).await });
    tokio::spawn(async move {
        let mut buffer = [0; 10_000];
        while let Ok(read @ 1..) = from_server.read(&mut buffer).await {
            to_client.write_all(&buffer[..read]).await?;
            sleep(1000).await;
        }
        to_client.shutdown().await
    });
    near
}

#[tokio::test(start_paused = true)]
async fn a_slow_http2_download_outlasts_the_head_timeout() -> Result<(), Error> {
    let site = lasting::Piped::new(|it| it, |it| it).await;
    let mut client = Client::http2(slow_link(site.pipe(1 << 20))).await;
    let answer = client.get("/bytes/3000000", &[]).await;
    assert_eq!((answer.data.len(), answer.is_cut), (3_000_000, false));
    site.registry.shutdown().await
}

#[tokio::test(start_paused = true)]
async fn a_slow_http2_upload_and_a_used_connection_outlast_the_head_timeout() -> Result<(), Error> {
    let site = lasting::Piped::new(|it| it, |it| it).await;
    let mut client = Client::http2(site.pipe(61)).await;
    let parts = stream::iter(0..3).then(async |_| {
        sleep(100_000).await;
        io::Result::Ok("x")
    });
    let upload = Request::post("http://localhost/count").body(Body::from_stream(parts));
    let answer = Answer::of(client.send(upload.unwrap()).await.unwrap()).await;
    assert_eq!(answer.text(), (200, "3"));
    sleep(1_000_000).await;
    let mut response = client.send(request("/bytes/1", &[])).await.unwrap();
    assert!(response.frame().await.is_some());
    site.registry.shutdown().await
}

#[tokio::test(start_paused = true)]
async fn an_unused_http2_connection_is_closed_with_goaway() -> Result<(), Error> {
    const PING: u8 = 6;
    const GOAWAY: u8 = 7;
    const ACK: u8 = 1;
    let site = lasting::Piped::new(|it| it, |it| it).await;
    let mut stream = site.pipe(1024);
    let opening = [connections::PREFACE, connections::SETTINGS].concat();
    stream.write_all(&opening).await.unwrap();
    let mut kinds = Vec::new();
    let mut header = [0; 9];
    while stream.read_exact(&mut header).await.is_ok() {
        kinds.push(header[3]);
        let mut payload = vec![0; header[2].into()];
        stream.read_exact(&mut payload).await.unwrap();
        if header[3] == PING {
            header[4] = ACK;
            drop(stream.write_all(&[&header[..], &payload].concat()).await);
        }
    }
    assert!(kinds.contains(&GOAWAY), "{kinds:?}");
    site.registry.shutdown().await
}

#[tokio::test(start_paused = true)]
async fn a_request_past_max_streams_waits_for_another_to_end() -> Result<(), Error> {
    let site = lasting::Piped::new(|it| it.max_streams(1), |it| it).await;
    let mut client = Client::http2(site.pipe(1024)).await;
    let began = tokio::time::Instant::now();
    let _first = client.send(request("/download/5", &[])).await.unwrap();
    assert_eq!(client.get("/bytes/1", &[]).await.text().0, 200);
    assert_eq!(began.elapsed().as_secs(), 5);
    site.registry.shutdown().await
}

#[tokio::test]
async fn max_streams_of_zero_is_refused() {
    let none = site(|server| Box::pin(server.max_streams(0).bind("127.0.0.1:0"))).await;
    assert!(none.is_err_and(|error| format!("{error:?}").contains("max_streams(0)")));
}

#[tokio::test(start_paused = true)]
async fn each_http1_request_has_the_whole_head_timeout() -> Result<(), Error> {
    let site = lasting::Piped::new(|it| it, |it| it).await;
    let mut stream = site.pipe(1024);
    for _ in 0..4 {
        sleep(20_000).await;
        let head = b"GET /bytes/0 HTTP/1.1\r\nhost: test\r\n\r\n";
        stream.write_all(head).await.unwrap();
        assert_ne!(stream.read(&mut [0; 1024]).await.unwrap(), 0);
    }
    let idle_since = tokio::time::Instant::now();
    assert_eq!(stream.read(&mut [0]).await.unwrap(), 0);
    assert_eq!(idle_since.elapsed().as_secs(), 30);
    site.registry.shutdown().await
}
