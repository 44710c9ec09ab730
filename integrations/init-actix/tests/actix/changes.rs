//! The server and its requests across changes.

use std::{
    io,
    sync::{
        Arc,
        atomic::{AtomicUsize, Ordering::SeqCst},
    },
    time::Duration,
};

use actix_web::{
    HttpResponse,
    web::{Bytes, ServiceConfig, to},
};
use futures_util::stream;
use init_actix::Inject;
use init_async::{Builder, CancellationToken, Component, Instance, Lookup};
use tokio::{
    io::{AsyncReadExt, AsyncWriteExt},
    net::TcpStream,
};

use crate::site::{Site, Stage, Test, Tx, WHOLE, answer, head_of, request, server, soon, streams};

/// Counts the runs of its provider, and tells when it is disposed.
fn version() -> Component<usize> {
    let runs = AtomicUsize::new(1);
    Component::singleton(move |stage: Arc<Stage>| {
        let version = Instance::new(runs.fetch_add(1, SeqCst))
            .on_dispose(async move |version| stage.tell(format!("disposed {version}")));
        std::future::ready(version)
    })
    .name("version")
}

fn more(config: &mut ServiceConfig, _: &Lookup) {
    async fn floods(_: Inject<usize>, _: Inject<Tx>) -> HttpResponse {
        let chunk = Bytes::from(vec![0; 1 << 20]);
        HttpResponse::Ok().streaming(stream::repeat_with(move || io::Result::Ok(chunk.clone())))
    }
    async fn waits(_: Inject<usize>, stage: Inject<Stage>, _: Inject<Tx>) -> &'static str {
        stage.pause().await;
        "done"
    }
    let download = async |_: Inject<usize>, stage, tx| streams(stage, tx).await;
    config
        .route("/version", to(async |it: Inject<usize>| it.to_string()))
        .route("/download", to(download))
        .route("/waits", to(waits))
        .route("/floods", to(floods));
}

/// Its server is replaced along with the version.
async fn site(module: impl FnOnce(Builder) -> Builder) -> Site {
    let server = |_: Arc<usize>, lookup| server(lookup, more).bind("127.0.0.1:0");
    let server = Component::eager(server);
    let site = Site::of(|it| it.register(version()).register(server).module(module)).await;
    site.registry.start().await.unwrap();
    site
}

/// Its server stays when the version is replaced.
async fn lasting_site(module: impl FnOnce(Builder) -> Builder) -> Site {
    let site = Site::serving(more, |it| it.register(version()).module(module)).await;
    site.registry.start().await.unwrap();
    site
}

#[tokio::test(flavor = "multi_thread")]
async fn the_server_hands_its_listener_on_and_no_request_is_refused_or_lost() -> Test {
    let site = site(|builder| builder).await;
    let done = CancellationToken::new();
    let connects = async || {
        while !done.is_cancelled() {
            assert_eq!(site.get("/version").await.status, 200);
        }
    };
    // It keeps its connection until it is told to use another, and retries nothing.
    let stays = async {
        while !done.is_cancelled() {
            let mut stream = site.send("").await;
            while !done.is_cancelled() {
                let request = b"GET /status/204 HTTP/1.1\r\nhost: test\r\n\r\n";
                stream.write_all(request).await.unwrap();
                let head = head_of(&mut stream).await;
                assert_eq!(head.status, 204);
                if head.has("connection: close") {
                    break;
                }
            }
        }
    };
    let restarts = async {
        let _done = done.drop_guard_ref();
        for version in 2..12 {
            site.registry.restart("version").await?.finished().await?;
            assert_eq!(site.get("/version").await.body, version.to_string());
        }
        Test::Ok(())
    };
    tokio::join!(restarts, connects(), connects(), stays).0?;
    site.registry.shutdown().await?;
    assert!(TcpStream::connect(site.address).await.is_err());
    Ok(())
}

#[tokio::test]
async fn a_download_outlasts_the_limits_of_a_shutdown_while_the_next_server_answers() -> Test {
    let server = |_: Arc<usize>, lookup| {
        let server = server(lookup, more).drain_timeout(Duration::ZERO);
        server.bind("127.0.0.1:0")
    };
    let mut site = Site::of(|builder| {
        builder
            .register(version())
            .register(Component::eager(server))
            .retire_timeout(Duration::from_secs(3600))
    })
    .await;
    site.registry.start().await?;
    let silent = site.send("").await;
    let download = site.paused(&request("/download", "")).await;
    let report = site.registry.restart("version").await?;
    assert_eq!(site.get("/version").await.body, "2");
    // The old server has gone on to close its idle connections.
    answer(silent).await;
    site.stage.gate.add_permits(1);
    assert_eq!(answer(download).await.text(), (200, WHOLE));
    report.finished().await?;
    assert_eq!(site.past(), ["Succeeded", "disposed 1"]);
    Ok(site.registry.shutdown().await?)
}

#[tokio::test]
async fn a_shutdown_amid_a_change_lets_the_old_servers_request_commit() -> Test {
    let mut site = site(|builder| builder).await;
    let download = site.paused(&request("/download", "")).await;
    site.registry.restart("version").await?;
    site.registry.shutdown_handle().request();
    site.stage.gate.add_permits(1);
    assert_eq!(answer(download).await.text(), (200, WHOLE));
    site.registry.stopped().await?;
    assert!(site.past().contains(&"Succeeded".into()));
    Ok(())
}

#[tokio::test]
async fn a_shutdown_gives_a_replaced_server_only_its_drain_timeout() -> Test {
    let server = |_: Arc<usize>, lookup| {
        let server = server(lookup, more).drain_timeout(Duration::ZERO);
        server.bind("127.0.0.1:0")
    };
    let server = Component::eager(server);
    let mut site = Site::of(|builder| builder.register(version()).register(server)).await;
    site.registry.start().await?;
    let download = site.paused(&request("/download", "")).await;
    site.registry.restart("version").await?;
    site.registry.shutdown().await?;
    assert_eq!(answer(download).await.body, "3\r\none\r\n");
    assert_eq!(site.event().await, "Dropped");
    Ok(())
}

#[tokio::test]
async fn a_stream_is_told_when_what_it_used_is_replaced() -> Test {
    let site = lasting_site(|builder| builder).await;
    let events = site.begin("/events").await;
    events.peek(&mut [0]).await?;
    let report = site.registry.restart("version").await?;
    assert_eq!(answer(events).await.text(), (200, "0\r\n\r\n"));
    soon(report.finished()).await?;
    Ok(site.registry.shutdown().await?)
}

#[tokio::test]
async fn an_upgraded_connection_keeps_what_it_used_alive() -> Test {
    let mut site = lasting_site(|builder| builder).await;
    let mut upgraded = site.upgraded().await;
    let report = site.registry.restart("version").await?;
    assert_eq!(site.get("/version").await.body, "2");
    upgraded.write_u8(7).await?;
    assert_eq!(upgraded.read_u8().await?, 7);
    assert_eq!(site.past(), ["Succeeded"]);
    drop(upgraded);
    soon(report.finished()).await?;
    assert_eq!(site.past(), ["disposed 1"]);
    Ok(site.registry.shutdown().await?)
}

#[tokio::test]
async fn at_the_retire_timeout_the_work_ends_before_what_it_uses_is_disposed() -> Test {
    let hasty = |builder: Builder| builder.retire_timeout(Duration::from_millis(50));
    for mut site in [site(hasty).await, lasting_site(hasty).await] {
        let mut upgraded = site.upgraded().await;
        assert_eq!(site.past(), ["Succeeded"]);
        let download = site.paused(&request("/download", "")).await;
        let waiting = site.begin("/waits").await;
        assert_eq!(site.event().await, "paused");
        let unread = site.begin("/floods").await;
        unread.peek(&mut [0]).await?;

        let report = site.registry.restart("version").await?;
        drop(soon(report.finished()).await);
        assert_eq!(site.past(), ["Dropped", "Dropped", "Dropped", "disposed 1"]);
        assert!(soon(upgraded.read_u8()).await.is_err());
        assert_eq!(answer(download).await.body, "3\r\none\r\n");
        assert_ne!(answer(waiting).await.status, 200);
        // This would wait for a connection that was left open.
        site.registry.shutdown().await?;
    }
    Ok(())
}
