//! The server's start, probes and shutdown.

use std::{sync::Arc, time::Duration};

use actix_web::{
    App, HttpRequest,
    web::{ServiceConfig, to},
};
use init_actix::Server;
use init_async::{Builder, Component, ErrorKind, Instance, Lookup, Registry};
use tokio::{
    io::{AsyncReadExt, AsyncWriteExt},
    net::{TcpListener, TcpStream},
};

use crate::site::{Site, Stage, Test, WHOLE, answer, head_of, request, server};

const KEPT_ALIVE: &str = "GET /status/204 HTTP/1.1\r\nhost: test\r\n\r\n";

#[tokio::test]
async fn shutdown_finishes_requests_ends_streams_and_closes_idle_connections_at_once() -> Test {
    let server = |lookup| {
        let server = server(lookup, |_, _| {}).keep_alive(Duration::MAX);
        server.bind("127.0.0.1:0")
    };
    let mut site = Site::of(|builder| builder.register(Component::eager(server))).await;
    let silent = site.send("").await;
    let mut idle = site.send(KEPT_ALIVE).await;
    assert!(!head_of(&mut idle).await.has("connection: close"));
    assert_eq!(site.event().await, "Succeeded");
    let events = site.begin("/events").await;
    events.peek(&mut [0]).await?;
    let busy = site.paused(&request("/stream", "")).await;

    site.registry.shutdown_handle().request();
    assert_eq!(answer(silent).await.status, 0);
    assert_eq!(answer(idle).await.status, 0);
    assert_eq!(answer(events).await.text(), (200, "0\r\n\r\n"));
    assert!(TcpStream::connect(site.address).await.is_err());
    site.stage.gate.add_permits(1);
    assert_eq!(answer(busy).await.body, WHOLE);
    assert_eq!(site.event().await, "Succeeded");
    Ok(site.registry.stopped().await?)
}

#[tokio::test]
async fn shutdown_waits_for_work_on_a_workers_thread_that_keeps_a_scope_open() -> Test {
    let mut site = Site::new().await;
    let events = site.begin("/events").await;
    events.peek(&mut [0]).await?;
    assert_eq!(site.get("/keeps-open").await.text(), (200, "begun"));
    assert_eq!(site.event().await, "paused");
    site.registry.shutdown_handle().request();
    answer(events).await;
    site.stage.gate.add_permits(1);
    site.registry.stopped().await?;
    assert_eq!(site.past(), ["open true", "Succeeded"]);
    Ok(())
}

#[tokio::test]
async fn endless_and_upgraded_connections_are_cut_at_the_deadline() -> Test {
    let server = |lookup| {
        let server = server(lookup, |_, _| {}).drain_timeout(Duration::from_millis(50));
        server.bind("127.0.0.1:0")
    };
    let mut site = Site::of(|builder| builder.register(Component::eager(server))).await;
    let mut upgraded = site.upgraded().await;
    assert_eq!(site.past(), ["Succeeded"]);
    upgraded.write_u8(7).await?;
    assert_eq!(upgraded.read_u8().await?, 7);
    let endless = site.paused(&request("/stream", "")).await;
    let old = site.paused("GET /stream HTTP/1.0\r\n\r\n").await;

    site.registry.shutdown().await?;
    assert!(upgraded.read_u8().await.is_err());
    assert_eq!(answer(endless).await.body, "3\r\none\r\n");
    assert!(answer(old).await.is_reset);
    assert_eq!(site.past(), ["Dropped"; 2]);
    Ok(())
}

#[tokio::test]
async fn readiness_follows_the_start_the_checks_and_the_shutdown() -> Test {
    let db = Component::eager(async |stage: Arc<Stage>| {
        Instance::new(())
            .with_health_check(move |_| std::future::ready(stage.gate.try_acquire().map(drop)))
    });
    let site = Site::serving(
        |_, _| {},
        |builder| {
            builder
                .register(db.name("db"))
                .drain_delay(Duration::from_secs(3600))
                .shutdown_timeout(None)
        },
    )
    .await;
    assert_eq!(site.get("/livez").await.status, 200);
    assert_eq!(site.get("/readyz").await.text(), (503, "built\n"));
    site.registry.start().await?;
    let failing = (503, "running\ndb: failing\n");
    assert_eq!(site.get("/readyz").await.text(), failing);
    site.stage.gate.add_permits(1);
    assert_eq!(site.get("/readyz").await.text(), (200, "running\ndb: ok\n"));

    site.registry.shutdown_handle().request();
    assert_eq!(site.get("/readyz").await.status, 503);
    assert_eq!(site.get("/livez").await.status, 200);
    let answer = answer(site.send(KEPT_ALIVE).await).await;
    assert!(answer.status == 204 && answer.has("connection: close"));
    Ok(())
}

#[tokio::test]
async fn a_probe_does_not_wait_for_a_component_that_its_scope_opens() -> Test {
    let slow = Component::request(async |stage: Arc<Stage>| {
        stage.gate.acquire().await.unwrap().forget();
        Instance::new(()).on_outcome(async move |_, outcome| stage.tell(format!("{outcome:?}")))
    });
    let module = |builder: Builder| {
        builder
            .register(slow.on_open())
            .dispose_timeout(None)
            .activation_timeout(None)
    };
    let mut site = Site::serving(|_, _| {}, module).await;
    site.registry.start().await?;
    assert_eq!(site.get("/livez").await.status, 200);
    assert_eq!(site.get("/readyz").await.status, 200);
    site.stage.gate.add_permits(2);
    assert_eq!([site.event().await, site.event().await], ["Succeeded"; 2]);
    Ok(site.registry.shutdown().await?)
}

#[tokio::test]
async fn a_server_that_cannot_serve_fails_the_start_with_the_cause() -> Test {
    let taken = TcpListener::bind("127.0.0.1:0").await?;
    let taken = taken.local_addr()?.to_string();
    let free = "127.0.0.1:0";
    for (address, workers, is_broken, cause) in [
        (&*taken, 1, false, &*taken),
        ("no port", 1, false, "no port"),
        (free, 0, false, "at least one worker"),
        (free, 2, true, "cannot be made"),
    ] {
        let address = address.to_owned();
        let app = move || {
            assert!(!is_broken, "the app is broken");
            App::new()
        };
        let server = move |lookup| {
            let server = Server::builder(lookup, app).workers(workers);
            server.bind(address.clone())
        };
        let registry = Registry::builder()
            .register(Component::eager(server))
            .build()?;
        let error = registry.start().await.unwrap_err();
        assert_eq!(error.kind(), ErrorKind::Provider);
        assert!(format!("{error:?}").contains(cause), "{error:?}");
    }
    Ok(())
}

#[actix_web::test]
async fn it_serves_a_given_listener_on_actix_webs_runtime_and_knows_both_addresses() -> Test {
    async fn addresses(request: HttpRequest) -> String {
        let peer = request.peer_addr().unwrap();
        format!("{peer} {}", request.app_config().local_addr())
    }
    let listener = std::net::TcpListener::bind("127.0.0.1:0")?;
    let address = listener.local_addr()?;
    let more = |config: &mut ServiceConfig, _: &Lookup| {
        config.route("/", to(addresses));
    };
    let server = move |lookup| server(lookup, more).listen(listener.try_clone().unwrap());
    let site = Site::of(|builder| builder.register(Component::eager(server))).await;
    let stream = site.begin("/").await;
    let expected = format!("{} {address}", stream.local_addr()?);
    assert_eq!(answer(stream).await.body, expected);
    Ok(site.registry.shutdown().await?)
}
