//! The outcome of a request is true, and so is its response.

use std::{
    collections::BTreeSet,
    pin::Pin,
    task::{Context, Poll, Waker},
};

use axum::{
    body::{Bytes, HttpBody},
    http::{HeaderMap, HeaderName, HeaderValue},
    response::Response,
};
use http_body_util::{BodyExt, StreamBody};
use hyper::body::{Frame, SizeHint};
use tower::{Layer, ServiceExt};
use tower_http::{
    compression::CompressionLayer,
    cors::CorsLayer,
    request_id::{MakeRequestUuid, PropagateRequestIdLayer, SetRequestIdLayer},
};

use super::{client::Answer, *};

fn trailers(name: &'static str, value: &str) -> Frame<Bytes> {
    Frame::trailers(HeaderMap::from_iter([(
        HeaderName::from_static(name),
        HeaderValue::from_str(value).unwrap(),
    )]))
}

/// Yields `data` and then, after a pause, `last`.
fn then(stage: Arc<Stage>, data: &'static str, last: Option<Frame<Bytes>>) -> Body {
    let last = stream::once(async move { stage.pause().await })
        .zip(stream::iter([last]))
        .filter_map(async |it| it.1);
    Body::new(StreamBody::new(
        stream::iter([Frame::data(data.into())])
            .chain(last)
            .map(Ok::<_, io::Error>),
    ))
}

const GRPC: (&str, &str) = ("content-type", "application/grpc+proto");

#[tokio::test]
async fn grpc_status_decides_the_outcome_in_headers_or_trailers() -> Result<(), Error> {
    let routes = |_: &Lookup| {
        let late = |Path(status): Path<String>, Inject(stage), _: Inject<Tx>| async move {
            (
                [GRPC],
                then(
                    stage,
                    "message",
                    (status != "none").then(|| trailers("grpc-status", &status)),
                ),
            )
        };
        let early = |Path(status): Path<String>, _: Inject<Tx>| async move {
            ([GRPC], [("grpc-status", status)])
        };
        Router::new()
            .route("/late/{status}", get(late))
            .route("/early/{status}", get(early))
    };
    let mut site = Site::serving(routes, |builder| builder).await;
    let mut client = site.http2().await;
    for (path, status, outcome) in [
        ("0", "0", "Succeeded"),
        ("5", "5", "Failed"),
        ("0?fail", "13", "Succeeded"),
    ] {
        let answer = client.get(&format!("/early/{path}"), &[]).await;
        assert_eq!(
            (answer.text(), answer.header("grpc-status")),
            ((200, ""), Some(status))
        );
        assert_eq!(
            (answer.header(GRPC.0), &*site.events.try_recv().unwrap()),
            (Some(GRPC.1), outcome)
        );
    }
    let late = [
        ("0", Some("0"), "Succeeded"),
        ("9", Some("9"), "Failed"),
        ("none", None, "Failed"),
    ];
    for (path, status, outcome) in late
        .into_iter()
        .chain([("0?fail", Some("13"), "Succeeded")])
    {
        let response = client
            .send(client::request(&format!("/late/{path}"), &[]))
            .await
            .unwrap();
        assert_eq!(site.event().await, "paused");
        site.stage.gate.add_permits(1);
        let answer = Answer::of(response).await;
        assert_eq!(
            (
                answer.trailer("grpc-status"),
                &*site.events.try_recv().unwrap()
            ),
            (status, outcome),
            "{path}"
        );
    }
    site.registry.shutdown().await
}

#[tokio::test]
async fn a_handler_that_closes_its_scope_as_failed_rolls_back_and_keeps_its_response()
-> Result<(), Error> {
    let routes = |_: &Lookup| {
        let closes = |outcome, is_streamed| {
            get(
                move |scope: RequestScope, Inject(stage), _: Inject<Tx>| async move {
                    drop(scope.close_as(outcome).await);
                    if is_streamed {
                        then(stage, "errors", None)
                    } else {
                        "errors".into()
                    }
                },
            )
        };
        Router::new()
            .route("/failed", closes(Outcome::Failed, false))
            .route("/streamed", closes(Outcome::Failed, true))
            .route("/ignores", closes(Outcome::Succeeded, false))
    };
    let mut site = Site::serving(routes, |builder| builder).await;
    assert_eq!(
        (site.get("/failed").await, site.event().await),
        ((200, "errors".into()), "Failed".into())
    );
    assert_eq!(
        (site.get("/ignores?fail").await.0, site.event().await),
        (500, "Succeeded".into())
    );
    let streamed = site.begin("/streamed").await;
    assert_eq!(
        [site.event().await, site.event().await],
        ["Failed", "paused"]
    );
    site.stage.gate.add_permits(1);
    assert_eq!(
        response(streamed).await,
        (200, "6\r\nerrors\r\n0\r\n\r\n".into())
    );
    site.registry.shutdown().await
}

fn created() -> Router {
    let noise = |Path(length): Path<usize>, _: Inject<Tx>| async move {
        let mut random = fastrand::Rng::with_seed(1);
        let headers = [
            ("set-cookie", "order=1"),
            ("location", "/orders/1"),
            ("etag", "1"),
            ("vary", "cookie"),
        ];
        (
            StatusCode::CREATED,
            headers,
            (0..length)
                .map(|_| random.alphanumeric())
                .collect::<String>(),
        )
    };
    Router::new().route("/{length}", get(noise))
}

const GZIP: [(&str, &str); 1] = [("accept-encoding", "gzip")];

#[tokio::test]
async fn under_compression_an_inner_layer_commits_before_the_status_goes_out() -> Result<(), Error>
{
    let routes = |lookup: &Lookup| {
        created()
            .layer(ScopeLayer::new(lookup.clone()))
            .layer(CompressionLayer::new())
    };
    let mut site = Site::serving(routes, |builder| builder).await;
    let mut client = site.http1().await;
    assert_eq!(client.get("/500000?fail", &GZIP).await.text(), (500, ""));
    let answer = client.get("/500000", &GZIP).await;
    assert_eq!(
        (
            answer.head.status.as_u16(),
            answer.header("content-encoding"),
            answer.is_cut
        ),
        (201, Some("gzip"), false)
    );
    assert_eq!([site.event().await, site.event().await], ["Succeeded"; 2]);
    assert!(site.events.is_empty());
    site.registry.shutdown().await
}

#[tokio::test]
async fn without_that_layer_a_failed_commit_is_a_500_or_a_response_cut_short() -> Result<(), Error>
{
    let site = Site::serving(
        |_| created().layer(CompressionLayer::new()),
        |builder| builder,
    )
    .await;
    let mut client = site.http1().await;
    assert_eq!(client.get("/5000?fail", &GZIP).await.text(), (500, ""));
    assert!(client.get("/500000?fail", &GZIP).await.is_cut);
    site.registry.shutdown().await
}

#[tokio::test]
async fn the_500_for_a_failed_commit_keeps_cors_vary_and_request_id_and_nothing_else()
-> Result<(), Error> {
    let routes = |_: &Lookup| {
        created()
            .layer(CorsLayer::very_permissive())
            .layer(PropagateRequestIdLayer::x_request_id())
            .layer(SetRequestIdLayer::x_request_id(MakeRequestUuid))
    };
    let site = Site::serving(routes, |builder| builder).await;
    let (mut client, sent) = (
        site.http1().await,
        [("origin", "http://shop"), ("x-request-id", "7")],
    );
    let (kept, replaced) = (
        client.get("/9?fail", &sent).await,
        client.get("/9", &sent).await,
    );
    let names: BTreeSet<_> = kept.head.headers.keys().map(HeaderName::as_str).collect();
    let expected = "access-control-allow-credentials access-control-allow-origin content-length date vary x-request-id";
    assert_eq!(
        (kept.text(), names),
        ((500, ""), expected.split(' ').collect())
    );
    assert_eq!(
        [
            kept.header("access-control-allow-origin"),
            kept.header("x-request-id")
        ],
        [Some("http://shop"), Some("7")]
    );
    assert_eq!(
        kept.head.headers.get_all("vary"),
        replaced.head.headers.get_all("vary")
    );
    site.registry.shutdown().await
}

#[tokio::test]
async fn middleware_that_gives_up_on_an_inner_layer_still_decides_the_outcome() -> Result<(), Error>
{
    let routes = |lookup: &Lookup| {
        let streams = get(|Inject(stage), _: Inject<Tx>| async { then(stage, "long", None) });
        let not_modified =
            axum::middleware::map_response(async |_: Response| StatusCode::NOT_MODIFIED);
        Router::new()
            .route("/", streams)
            .layer(ScopeLayer::new(lookup.clone()))
            .layer(not_modified)
    };
    let mut site = Site::serving(routes, |builder| builder).await;
    assert_eq!(site.get("/").await.0, 304);
    assert_eq!(
        [site.event().await, site.event().await],
        ["paused", "Succeeded"]
    );
    site.registry.shutdown().await
}

#[tokio::test]
async fn trailers_follow_a_body_of_known_length_over_http2_and_http1_does_not_wait_for_them()
-> Result<(), Error> {
    let routes = |_: &Lookup| {
        let sized = |Path(length): Path<usize>, Inject(stage), _: Inject<Tx>| async move {
            let data = if length == 0 { "" } else { "four" };
            (
                [(header::CONTENT_LENGTH, length)],
                then(stage, data, Some(trailers("checksum", "1"))),
            )
        };
        Router::new().route("/{length}", get(sized))
    };
    let mut site = Site::serving(routes, |builder| builder).await;
    assert_eq!(
        (
            site.http1().await.get("/4", &[]).await.text(),
            &*site.event().await
        ),
        ((200, "four"), "Succeeded")
    );
    let mut client = site.http2().await;
    let cases = [
        ("/4", "four", Some("1"), "Succeeded"),
        ("/0", "", Some("1"), "Succeeded"),
        ("/4?fail", "", None, "Succeeded"),
    ];
    for (path, data, trailer, outcome) in cases {
        let response = client.send(client::request(path, &[])).await.unwrap();
        assert_eq!(site.event().await, "paused");
        site.stage.gate.add_permits(1);
        let answer = Answer::of(response).await;
        assert_eq!(
            (answer.text().1, answer.trailer("checksum"), answer.is_cut),
            (data, trailer, trailer.is_none())
        );
        assert_eq!(site.events.try_recv().unwrap(), outcome);
    }
    // A body that is longer or shorter than it said has failed.
    site.stage.gate.add_permits(1);
    for path in ["/3", "/5"] {
        drop(client.send(client::request(path, &[])).await);
    }
    assert_eq!(
        [site.event().await, site.event().await, site.event().await],
        ["Failed", "paused", "Failed"]
    );
    site.registry.shutdown().await
}

/// A body that is not axum's, has only bounds for its length, and waits before each frame if it `is_slow`.
struct Scripted {
    frames: Vec<Result<Frame<Bytes>, &'static str>>,
    is_slow: bool,
    has_waited: bool,
    has_ended: bool,
}

impl HttpBody for Scripted {
    type Data = Bytes;
    type Error = &'static str;

    fn poll_frame(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
    ) -> Poll<Option<Result<Frame<Bytes>, &'static str>>> {
        assert!(!self.has_ended, "polled after its end");
        self.has_waited = !self.has_waited;
        if self.is_slow && self.has_waited {
            cx.waker().wake_by_ref();
            return Poll::Pending;
        }
        let frame = self.frames.pop();
        self.has_ended = !frame
            .as_ref()
            .is_some_and(|frame| frame.as_ref().is_ok_and(Frame::is_data));
        Poll::Ready(frame)
    }

    fn size_hint(&self) -> SizeHint {
        let length = self
            .frames
            .iter()
            .flatten()
            .filter_map(Frame::data_ref)
            .map(|data| data.len() as u64)
            .sum();
        let mut hint = SizeHint::new();
        hint.set_lower(length);
        hint.set_upper(length + 10);
        hint
    }
}

#[tokio::test]
async fn any_body_passes_through_unchanged_with_true_hints_and_one_end() -> Result<(), Error> {
    let registry = Registry::builder().build()?;
    for seed in 0..300 {
        let mut random = fastrand::Rng::with_seed(seed);
        let lengths: Vec<_> = (0..random.usize(..100))
            .map(|_| random.usize(..3) * 1000)
            .collect();
        let (end, is_slow) = (random.usize(..3), random.bool());
        let frames = || {
            let last = [
                None,
                Some(Ok(trailers("checksum", "1"))),
                Some(Err("broke")),
            ]
            .into_iter()
            .nth(end)
            .flatten();
            lengths
                .iter()
                .map(|&length| Ok(Frame::data(vec![0; length].into())))
                .chain(last)
        };
        let mut body = Some(Scripted {
            frames: frames().rev().collect(),
            is_slow,
            has_waited: false,
            has_ended: false,
        });
        let inner = tower::service_fn(|_| {
            std::future::ready(Ok::<_, Error>(Response::new(body.take().unwrap())))
        });
        let mut body = ScopeLayer::new(&registry)
            .layer(inner)
            .oneshot(Request::new(()))
            .await?
            .into_body();
        let mut left = lengths.iter().sum::<usize>() as u64;
        for expected in frames() {
            assert_eq!(
                (body.size_hint().lower(), body.size_hint().upper()),
                (left, Some(left + 10)),
                "{seed}"
            );
            assert!(!body.is_end_stream(), "{seed}");
            let frame = body.frame().await.unwrap().ok();
            left -= frame
                .as_ref()
                .and_then(Frame::data_ref)
                .map_or(0, |data| data.len() as u64);
            assert_eq!(
                format!("{frame:?}"),
                format!("{:?}", expected.ok()),
                "{seed}"
            );
        }
        assert!(
            body.frame().await.is_none() && body.is_end_stream(),
            "{seed}"
        );
        assert!(matches!(
            Pin::new(&mut body).poll_frame(&mut Context::from_waker(Waker::noop())),
            Poll::Ready(None)
        ));
    }
    registry.shutdown().await
}
