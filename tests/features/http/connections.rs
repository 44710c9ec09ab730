//! Connections that stall, are upgraded, or are asked to move.

use axum::{extract::WebSocketUpgrade, routing::any};
use hyper::ext::Protocol;

use super::*;

pub(super) const PREFACE: &[u8] = b"PRI * HTTP/2.0\r\n\r\nSM\r\n\r\n";
pub(super) const SETTINGS: &[u8] = &[0, 0, 0, 4, 0, 0, 0, 0, 0];
/// `GET http://…/` on stream 1, whole, and on stream 3 without the flag that ends a head.
const WHOLE_HEAD: &[u8] = &[0, 0, 3, 1, 5, 0, 0, 0, 1, 0x82, 0x86, 0x84];
const HALF_A_HEAD: &[u8] = &[0, 0, 3, 1, 1, 0, 0, 0, 3, 0x82, 0x86, 0x84];

#[tokio::test(start_paused = true)]
async fn a_client_that_never_finishes_a_head_is_cut_after_30_seconds() -> Result<(), Error> {
    let site = Site::new().await;
    let stalls: [&[&[u8]]; 7] = [
        &[],
        &[b"PRI"],
        &[b"GET / HTTP/1.1\r\nhost"],
        &[b"GET /dyn HTTP/1.1\r\nhost: test\r\n\r\n", b"GET / HT"],
        &[PREFACE],
        &[PREFACE, SETTINGS, HALF_A_HEAD],
        &[PREFACE, SETTINGS, WHOLE_HEAD, HALF_A_HEAD],
    ];
    // A paused clock leaps to the next timer even with bytes in flight, so this keeps its leaps short.
    let ticks = tokio::spawn(async {
        loop {
            crate::support::sleep(100).await;
        }
    });
    for sent in stalls {
        let (mut stream, began) = (site.send("").await, tokio::time::Instant::now());
        stream.write_all(&sent.concat()).await.unwrap();
        drop(
            tokio::time::timeout(
                Duration::from_secs(600),
                stream.read_to_end(&mut Vec::new()),
            )
            .await
            .unwrap(),
        );
        assert!(
            (30..60).contains(&began.elapsed().as_secs()),
            "{sent:?}: {:?}",
            began.elapsed()
        );
    }
    ticks.abort();
    site.registry.shutdown().await
}

#[tokio::test]
async fn the_head_timeout_does_not_limit_a_handler() -> Result<(), Error> {
    let mut site = Site::new().await;
    let slow = site.begin("/stream").await;
    assert_eq!(site.event().await, "paused");
    tokio::time::pause();
    crate::support::sleep(100_000).await;
    tokio::time::resume();
    site.stage.gate.add_permits(1);
    assert_eq!(response(slow).await, (200, WHOLE.into()));
    site.registry.shutdown().await
}

/// Hands the connection to a task that reads and one that writes. With `?idle`, nobody polls it.
async fn split(Inject(stage): Inject<Stage>, request: Request) -> impl IntoResponse {
    let (is_idle, is_connect) = (
        request.uri().query() == Some("idle"),
        request.method() == "CONNECT",
    );
    tokio::spawn(async move {
        let (mut reader, mut writer) = tokio::io::split(hyper_util::rt::TokioIo::new(
            hyper::upgrade::on(request).await.unwrap(),
        ));
        if is_idle {
            return stage.pause().await;
        }
        let reading = stage.clone();
        tokio::spawn(async move {
            drop(reader.read_u8().await);
            reading.events.send("ended".into()).unwrap();
        });
        tokio::task::yield_now().await;
        stage.events.send("paused".into()).unwrap();
        while writer.write_all(&[0; 65536]).await.is_ok() {}
        stage.events.send("ended".into()).unwrap();
    });
    let status = if is_connect {
        StatusCode::OK
    } else {
        StatusCode::SWITCHING_PROTOCOLS
    };
    (
        status,
        [(header::CONNECTION, "upgrade"), (header::UPGRADE, "test")],
    )
}

fn connect(path: &str, protocol: &'static str) -> Request {
    let request = Request::connect(format!("http://localhost{path}"))
        .extension(Protocol::from_static(protocol));
    request
        .header("sec-websocket-version", "13")
        .body(Body::empty())
        .unwrap()
}

#[tokio::test]
async fn an_upgraded_connection_is_cut_however_its_tasks_hold_it() -> Result<(), Error> {
    let server = |lookup| {
        Server::builder(lookup, Router::new().route("/split", any(split)))
            .drain_timeout(Duration::ZERO)
    };
    let mut site = Site::set_up(server, |builder| builder).await;
    let upgrade = |query| {
        format!(
            "GET /split{query} HTTP/1.1\r\nhost: test\r\nconnection: upgrade\r\nupgrade: test\r\n\r\n"
        )
    };
    let (_split, idle) = (
        site.send(&upgrade("")).await,
        site.send(&upgrade("?idle")).await,
    );
    let mut client = site.http2().await;
    client.get("/", &[]).await;
    let _tunnel = hyper::upgrade::on(client.send(connect("/split", "test")).await.unwrap())
        .await
        .unwrap();
    for _ in 0..3 {
        assert_eq!(site.event().await, "paused");
    }
    site.registry.shutdown().await?;
    for _ in 0..4 {
        assert_eq!(site.event().await, "ended");
    }
    assert_eq!(response(idle).await.0, 101);
    Ok(())
}

#[tokio::test]
async fn connect_over_http2_is_a_websocket_only_if_it_says_so() -> Result<(), Error> {
    let routes = |_: &Lookup| {
        Router::new().route(
            "/ws",
            any(async |it: WebSocketUpgrade| it.on_upgrade(async |_| {})),
        )
    };
    let site = Site::serving(routes, |builder| builder).await;
    let mut client = site.http2().await;
    // By its answer, the client has the server's settings.
    client.get("/", &[]).await;
    assert_eq!(
        client
            .send(connect("/ws", "connect-udp"))
            .await
            .unwrap()
            .status(),
        400
    );
    assert_eq!(
        client
            .send(connect("/ws", "websocket"))
            .await
            .unwrap()
            .status(),
        200
    );
    Ok(())
}

#[tokio::test]
async fn during_the_drain_delay_each_response_tells_its_client_to_move() -> Result<(), Error> {
    let delayed = |builder: Builder| {
        builder
            .drain_delay(Duration::from_secs(3600))
            .shutdown_timeout(None)
    };
    let site = Site::with(Duration::ZERO, delayed).await;
    site.registry.start().await?;
    let (mut one, mut two) = (site.http1().await, site.http2().await);
    assert_eq!(one.get("/dyn", &[]).await.header("connection"), None);
    site.registry.shutdown_handle().request();

    let answer = one.get("/dyn", &[]).await;
    assert_eq!(
        (answer.text(), answer.header("connection")),
        ((200, "text"), Some("close"))
    );
    let upgrade = site
        .http1()
        .await
        .get(
            "/upgrade",
            &[("connection", "upgrade"), ("upgrade", "test")],
        )
        .await;
    assert_eq!(upgrade.header("connection"), Some("upgrade"));
    let mut answered = 0;
    while two.send(client::request("/dyn", &[])).await.is_ok() {
        answered += 1;
        assert!(answered < 1000, "it was never told to go away");
    }
    assert!(answered > 0);
    Ok(())
}
