//! The outcome of a request is true, and so is its response.

use std::{
    future::poll_fn,
    pin::Pin,
    task::{Context, Poll},
};

use actix_web::{
    App, Error, HttpResponse, HttpServer,
    body::{BodySize, BoxBody, MessageBody},
    dev::{ServiceRequest, ServiceResponse},
    error::{ErrorForbidden, InternalError},
    middleware::{Compress, Next, from_fn},
    test,
    web::{Bytes, Path, ServiceConfig, scope, to},
};
use init_actix::{CurrentScope, Inject, ScopeMiddleware};
use init_async::{Lookup, Outcome, Registry};
use tokio::io::AsyncWriteExt;

use crate::site::{Site, Stage, Test, Tx, WHOLE, answer, components, request, routes, streams};

#[tokio::test]
async fn the_scope_closes_before_a_complete_response_and_a_failed_commit_is_a_500() -> Test {
    let mut site = Site::new().await;
    for (path, status, body, outcome) in [
        ("200", 200, "body", "Succeeded"),
        ("303", 303, "body", "Succeeded"),
        ("204", 204, "", "Succeeded"),
        ("422", 422, "body", "Failed"),
        ("503", 503, "body", "Failed"),
        ("201?fail", 500, "", "Succeeded"),
        ("204?fail", 500, "", "Succeeded"),
    ] {
        let answer = site.get(&format!("/status/{path}")).await;
        assert_eq!(answer.text(), (status, body));
        assert_eq!(site.past(), [outcome]);
    }
    assert_eq!(site.get("/panics").await.status, 0);
    assert_eq!(site.event().await, "Dropped");
    Ok(site.registry.shutdown().await?)
}

#[tokio::test]
async fn the_scope_of_a_head_request_closes_before_the_head_goes_out() -> Test {
    let mut site = Site::new().await;
    for (path, status, header) in [
        ("/sized/6", 200, "content-length: 6"),
        ("/stream", 200, "transfer-encoding: chunked"),
        ("/stream?fail", 500, "content-length: 0"),
    ] {
        let head = request(path, "").replace("GET", "HEAD");
        let answer = answer(site.send(&head).await).await;
        assert!(
            answer.text() == (status, "") && answer.has(header),
            "{answer:?}"
        );
        assert_eq!(site.past(), ["Succeeded"]);
    }
    Ok(site.registry.shutdown().await?)
}

#[tokio::test]
async fn the_scope_lives_as_long_as_a_streamed_body_whose_end_waits_for_the_commit() -> Test {
    let mut site = Site::new().await;
    for (path, body, outcome) in [
        ("/stream", WHOLE, "Succeeded"),
        ("/sized/6", "onetwo", "Succeeded"),
        ("/declared", "onetwo", "Succeeded"),
        ("/sized/4", "onet", "Succeeded"),
        ("/stream?fail", "3\r\none\r\n3\r\ntwo\r\n", "Succeeded"),
        ("/sized/6?fail", "one", "Succeeded"),
        ("/declared?fail", "one", "Succeeded"),
        ("/sized/7", "onetwo", "Failed"),
        ("/broken", "3\r\none\r\n", "Failed"),
    ] {
        let stream = site.paused(&request(path, "")).await;
        site.stage.gate.add_permits(1);
        assert_eq!(answer(stream).await.text(), (200, body), "{path}");
        assert_eq!(site.past(), [outcome], "{path}");
    }
    Ok(site.registry.shutdown().await?)
}

#[tokio::test]
async fn where_a_cut_body_would_look_whole_the_connection_is_reset() -> Test {
    let mut site = Site::new().await;
    for (line, is_reset, outcome) in [
        ("/stream HTTP/1.0", false, "Succeeded"),
        ("/stream?fail HTTP/1.0", true, "Succeeded"),
        ("/broken HTTP/1.0", true, "Failed"),
        ("/unchunked HTTP/1.0", false, "Succeeded"),
        ("/unchunked?fail HTTP/1.0", true, "Succeeded"),
        ("/unchunked?fail HTTP/1.1", true, "Succeeded"),
    ] {
        let stream = site
            .paused(&format!("GET {line}\r\nhost: test\r\n\r\n"))
            .await;
        site.stage.gate.add_permits(1);
        assert_eq!(answer(stream).await.is_reset, is_reset, "{line}");
        assert_eq!(site.past(), [outcome]);
    }
    // A client that has closed only its own half still reads.
    let mut stream = site.paused("GET /unchunked HTTP/1.0\r\n\r\n").await;
    stream.shutdown().await?;
    assert!(answer(stream).await.is_reset);
    assert_eq!(site.event().await, "Dropped");
    Ok(site.registry.shutdown().await?)
}

#[tokio::test]
async fn under_actix_webs_own_server_outcomes_are_true_and_a_cut_always_shows() -> Test {
    let (builder, events) = components();
    let registry = builder.build()?;
    let scopes = ScopeMiddleware::new(&registry);
    let app = move || {
        App::new()
            .configure(routes)
            .wrap(scopes.clone())
            .wrap(scopes.clone())
    };
    let server = HttpServer::new(app).workers(1).disable_signals();
    let server = server.bind("127.0.0.1:0")?;
    let mut site = Site {
        address: server.addrs()[0],
        stage: registry.get().await?,
        registry,
        events,
    };
    let server = server.run();
    let handle = server.handle();
    tokio::spawn(server);

    assert_eq!(site.get("/status/200?fail").await.status, 500);
    assert_eq!(site.past(), ["Succeeded"]);
    for path in ["/stream", "/unchunked", "/stream?fail", "/unchunked?fail"] {
        let stream = site.paused(&format!("GET {path} HTTP/1.0\r\n\r\n")).await;
        site.stage.gate.add_permits(1);
        let answer = answer(stream).await;
        assert!(answer.has("transfer-encoding: chunked"), "{answer:?}");
        assert_eq!(answer.body == WHOLE, !path.ends_with("fail"), "{answer:?}");
        assert_eq!(site.past(), ["Succeeded"]);
    }
    site.registry.shutdown().await?;
    assert_eq!(site.get("/status/200").await.status, 503);
    handle.stop(false).await;
    Ok(())
}

#[tokio::test]
async fn a_handler_can_finish_the_transaction_before_it_streams() -> Test {
    let mut site = Site::new().await;
    site.stage.gate.add_permits(1);
    assert_eq!(site.get("/finished").await.text(), (200, WHOLE));
    assert_eq!(site.past(), ["Succeeded", "paused"]);
    assert_eq!(site.get("/finished?fail").await.text(), (500, ""));
    Ok(site.registry.shutdown().await?)
}

#[tokio::test]
async fn a_client_that_hangs_up_mid_handler_or_mid_body_has_its_scope_dropped() -> Test {
    let mut site = Site::new().await;
    for path in ["/hangs", "/stream"] {
        let stream = site.begin(path).await;
        assert_eq!(site.event().await, "paused");
        drop(stream);
        assert_eq!(site.event().await, "Dropped");
    }
    Ok(site.registry.shutdown().await?)
}

#[tokio::test]
async fn a_handler_that_closes_its_scope_as_failed_rolls_back_and_keeps_its_response() -> Test {
    async fn closes(
        how: Path<String>,
        scope: CurrentScope,
        stage: Inject<Stage>,
        tx: Inject<Tx>,
    ) -> HttpResponse {
        let outcome = match &**how {
            "ignores" => Outcome::Succeeded,
            _ => Outcome::Failed,
        };
        drop(scope.close_as(outcome).await);
        match &**how {
            "streamed" => streams(stage, tx).await,
            _ => HttpResponse::Ok().body("errors"),
        }
    }
    let more = |config: &mut ServiceConfig, _: &Lookup| {
        config.route("/closes/{how}", to(closes));
    };
    let mut site = Site::serving(more, |builder| builder).await;
    site.stage.gate.add_permits(1);
    assert_eq!(site.get("/closes/failed").await.text(), (200, "errors"));
    assert_eq!(site.get("/closes/ignores?fail").await.status, 500);
    assert_eq!(site.get("/closes/streamed").await.text(), (200, WHOLE));
    assert_eq!(site.past(), ["Failed", "Succeeded", "Failed", "paused"]);
    Ok(site.registry.shutdown().await?)
}

#[tokio::test]
async fn an_error_fails_the_scope_whatever_its_status_and_wherever_it_arises() -> Test {
    async fn redirects(_: Inject<Tx>) -> Result<String, Error> {
        Err(InternalError::from_response("bad form", HttpResponse::SeeOther().finish()).into())
    }
    async fn forbids(
        _: Inject<Tx>,
        _: ServiceRequest,
        _: Next<BoxBody>,
    ) -> Result<ServiceResponse, Error> {
        Err(ErrorForbidden("no"))
    }
    let more = |config: &mut ServiceConfig, _: &Lookup| {
        config
            .route("/redirects", to(redirects))
            .service(scope("/guarded").wrap(from_fn(forbids)));
    };
    let mut site = Site::serving(more, |builder| builder).await;
    assert_eq!(site.get("/redirects").await.status, 303);
    assert_eq!(site.get("/guarded").await.text(), (403, "no"));
    assert_eq!(site.past(), ["Failed"; 2]);
    Ok(site.registry.shutdown().await?)
}

async fn created(length: Path<usize>, _: Inject<Tx>) -> HttpResponse {
    let mut random = fastrand::Rng::with_seed(1);
    let mut response = HttpResponse::Created();
    for header in [
        ("set-cookie", "order=1"),
        ("location", "/orders/1"),
        ("etag", "1"),
        ("vary", "cookie"),
        ("vary", "origin"),
        ("access-control-allow-origin", "http://shop"),
        ("x-request-id", "7"),
    ] {
        response.append_header(header);
    }
    response.body(String::from_iter(
        (0..*length).map(|_| random.alphanumeric()),
    ))
}

#[tokio::test]
async fn the_500_for_a_failed_commit_keeps_cors_vary_and_request_id_and_nothing_else() -> Test {
    let more = |config: &mut ServiceConfig, _: &Lookup| {
        config.route("/created/{length}", to(created));
    };
    let site = Site::serving(more, |builder| builder).await;
    let answer = site.get("/created/9?fail").await;
    let kept = [
        "access-control-allow-origin: http://shop",
        "connection: close",
        "content-length: 0",
        "vary: cookie",
        "vary: origin",
        "x-request-id: 7",
    ];
    assert_eq!(answer.text(), (500, ""));
    assert_eq!(answer.headers, kept);
    Ok(site.registry.shutdown().await?)
}

#[tokio::test]
async fn under_compression_a_failed_commit_is_cut_short_or_with_an_inner_middleware_a_500() -> Test
{
    let more = |config: &mut ServiceConfig, lookup: &Lookup| {
        let under = |prefix| scope(prefix).route("/{length}", to(created));
        let inner = under("/inner").wrap(ScopeMiddleware::new(lookup.clone()));
        config
            .service(inner.wrap(Compress::default()))
            .service(under("/outer").wrap(Compress::default()));
    };
    let mut site = Site::serving(more, |builder| builder).await;
    for (path, status, is_whole) in [
        ("/inner/500000", 201, true),
        ("/inner/500000?fail", 500, false),
        ("/outer/500000", 201, true),
        ("/outer/500000?fail", 201, false),
        ("/outer/500?fail", 500, false),
    ] {
        let sent = site.send(&request(path, "accept-encoding: gzip\r\n")).await;
        let answer = answer(sent).await;
        assert_eq!(answer.status, status, "{path}");
        assert_eq!(
            answer.has("content-encoding: gzip"),
            status == 201,
            "{path}"
        );
        assert_eq!(answer.body.ends_with("\r\n0\r\n\r\n"), is_whole, "{path}");
        assert_eq!(site.past(), ["Succeeded"]);
    }
    Ok(site.registry.shutdown().await?)
}

#[tokio::test]
async fn middleware_that_gives_up_on_an_inner_one_still_decides_the_outcome() -> Test {
    async fn not_modified(
        request: ServiceRequest,
        next: Next<BoxBody>,
    ) -> Result<ServiceResponse, Error> {
        let response = next.call(request).await?;
        Ok(response.into_response(HttpResponse::NotModified().finish()))
    }
    let more = |config: &mut ServiceConfig, lookup: &Lookup| {
        let cached = scope("/cached")
            .route("", to(streams))
            .wrap(ScopeMiddleware::new(lookup.clone()))
            .wrap(from_fn(not_modified));
        config.service(cached);
    };
    let mut site = Site::serving(more, |builder| builder).await;
    let answer = answer(site.send("GET /cached HTTP/1.0\r\n\r\n").await).await;
    assert!(answer.status == 304 && !answer.is_reset, "{answer:?}");
    assert_eq!(site.past(), ["paused", "Succeeded"]);
    Ok(site.registry.shutdown().await?)
}

/// A body that waits before each chunk if it `is_slow`.
#[derive(Clone)]
struct Scripted {
    /// Last first.
    chunks: Vec<Result<Bytes, &'static str>>,
    size: BodySize,
    is_slow: bool,
    has_waited: bool,
    has_ended: bool,
}

impl MessageBody for Scripted {
    type Error = &'static str;

    fn size(&self) -> BodySize {
        self.size
    }

    fn poll_next(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
    ) -> Poll<Option<Result<Bytes, &'static str>>> {
        assert!(!self.has_ended, "polled after its end");
        self.has_waited = !self.has_waited;
        if self.is_slow && self.has_waited {
            cx.waker().wake_by_ref();
            return Poll::Pending;
        }
        let chunk = self.chunks.pop();
        self.has_ended = !matches!(chunk, Some(Ok(_)));
        Poll::Ready(chunk)
    }
}

#[tokio::test]
async fn any_body_passes_through_with_its_size_no_empty_chunk_and_one_end() -> Test {
    let registry = Registry::builder().build()?;
    for seed in 0..300 {
        let mut random = fastrand::Rng::with_seed(seed);
        let data: Vec<Bytes> = (0..random.u8(..100))
            .map(|at| vec![at; random.usize(..3) * 1000].into())
            .collect();
        let breaks = random.bool();
        let chunks = data
            .iter()
            .cloned()
            .map(Ok)
            .chain(breaks.then_some(Err("broke")));
        let size = match random.bool() {
            true => BodySize::Sized(data.concat().len() as u64 + u64::from(breaks)),
            false => BodySize::Stream,
        };
        let scripted = Scripted {
            chunks: chunks.rev().collect(),
            size,
            is_slow: random.bool(),
            has_waited: false,
            has_ended: false,
        };
        let respond = move || std::future::ready(HttpResponse::Ok().body(scripted.clone()));
        let app = App::new()
            .default_service(to(respond))
            .wrap(ScopeMiddleware::new(&registry));
        let app = test::init_service(app).await;
        let request = test::TestRequest::default().to_request();
        let mut body = test::call_service(&app, request).await.into_body();
        assert_eq!(body.size(), size, "{seed}");
        let mut next = async || poll_fn(|cx| Pin::new(&mut body).poll_next(cx)).await;
        for expected in data.iter().filter(|chunk| !chunk.is_empty()) {
            assert!(next().await.unwrap().unwrap() == expected, "{seed}");
        }
        assert_eq!(
            next().await.map(|it| it.is_err()),
            breaks.then_some(true),
            "{seed}"
        );
        assert!(next().await.is_none(), "{seed}");
    }
    Ok(registry.shutdown().await?)
}
