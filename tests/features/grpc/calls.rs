//! What a call gets from its server: a deadline, its addresses, and room beside other calls.

use std::{sync::Arc, time::Duration};

use axum::{
    body::Body,
    http::{self, StatusCode},
};
use futures_util::{
    StreamExt,
    stream::{self, BoxStream},
};
use http_body_util::BodyExt;
use hyper_util::rt::{TokioExecutor, TokioIo};
use init_async::{BoxError, Component, Instance, Registry, axum::refuse};
use prost::Message;
use tokio::{net::TcpStream, sync::mpsc};
use tonic::{Code, Request, Response, Status, service::Routes};
use tonic_health::pb::{
    HealthCheckRequest, HealthCheckResponse,
    health_server::{Health, HealthServer},
};

use super::servers::{BOTH, Site, Under};

type Events = mpsc::UnboundedSender<String>;

struct Tx;

async fn tx(events: Arc<Events>) -> Instance<Tx> {
    Instance::new(Tx).on_outcome(async move |_, outcome| drop(events.send(format!("{outcome:?}"))))
}

/// Does what the request's `service` says.
pub(super) struct Obedient;

#[tonic::async_trait]
impl Health for Obedient {
    type WatchStream = BoxStream<'static, Result<HealthCheckResponse, Status>>;

    async fn check(
        &self,
        request: Request<HealthCheckRequest>,
    ) -> Result<Response<HealthCheckResponse>, Status> {
        let scope = init_async::tonic::scope(&request)?;
        scope.get::<Tx>().await?;
        match &*request.get_ref().service {
            "hang" => {
                scope.get::<Events>().await?.send("hanging".into()).unwrap();
                std::future::pending().await
            }
            "block" => std::thread::sleep(Duration::from_millis(20)),
            "addresses" => {
                let peer = request.remote_addr().map(|address| address.ip());
                return Err(Status::unknown(format!(
                    "{peer:?} {:?}",
                    request.local_addr()
                )));
            }
            _ => {}
        }
        Ok(Response::new(Default::default()))
    }

    async fn watch(
        &self,
        request: Request<HealthCheckRequest>,
    ) -> Result<Response<Self::WatchStream>, Status> {
        init_async::tonic::scope(&request)?.get::<Tx>().await?;
        let first = stream::iter([Ok(Default::default())]);
        Ok(Response::new(first.chain(stream::pending()).boxed()))
    }
}

async fn site(under: Under) -> Result<(Site, mpsc::UnboundedReceiver<String>), BoxError> {
    let (events, received) = mpsc::unbounded_channel::<String>();
    let builder = Registry::builder()
        .value(events)
        .register(Component::request(tx));
    let routes = |_: &_| Routes::new(HealthServer::new(Obedient));
    Ok((under.serve(builder, routes).await?, received))
}

fn order(service: &str) -> HealthCheckRequest {
    HealthCheckRequest {
        service: service.into(),
    }
}

/// Sends a call with a deadline that only the server enforces, which tonic's client cannot do.
async fn call(
    site: &Site,
    method: &str,
    service: &str,
    timeout: &str,
) -> impl Future<Output = hyper::Result<http::Response<hyper::body::Incoming>>> + use<> {
    let stream = TokioIo::new(TcpStream::connect(site.address).await.unwrap());
    let handshake = hyper::client::conn::http2::handshake(TokioExecutor::new(), stream);
    let (mut client, connection) = handshake.await.unwrap();
    tokio::spawn(connection);
    let message = order(service).encode_to_vec();
    let framed = [&[0, 0, 0, 0, message.len() as u8], &message[..]].concat();
    let request = http::Request::post(format!("http://localhost/grpc.health.v1.Health/{method}"))
        .header("content-type", "application/grpc")
        .header("grpc-timeout", timeout);
    let response = client.send_request(request.body(Body::from(framed)).unwrap());
    async move {
        let _open = client;
        response.await
    }
}

async fn code(response: http::Response<hyper::body::Incoming>) -> Code {
    let (head, body) = response.into_parts();
    let body = body.collect().await.unwrap();
    let fields = body.trailers().unwrap_or(&head.headers);
    Code::from_bytes(fields["grpc-status"].as_bytes())
}

/// Only turns a hang into a failure.
async fn patiently<T>(future: impl Future<Output = T>) -> T {
    let limited = tokio::time::timeout(Duration::from_secs(20), future);
    limited.await.expect("it hangs")
}

async fn pass_an_hour() {
    tokio::time::pause();
    tokio::time::advance(Duration::from_secs(3601)).await;
    tokio::time::resume();
}

#[tokio::test]
async fn a_call_past_its_deadline_ends_and_does_not_commit() -> Result<(), BoxError> {
    for under in BOTH {
        let (site, mut events) = site(under).await?;
        let hanging = call(&site, "Check", "hang", "1H").await;
        assert_eq!(events.recv().await.unwrap(), "hanging");
        pass_an_hour().await;
        assert_eq!(
            code(patiently(hanging).await?).await,
            Code::DeadlineExceeded
        );
        assert_eq!(events.recv().await.unwrap(), "Dropped");

        let streaming = call(&site, "Watch", "", "60M").await.await?;
        pass_an_hour().await;
        assert_eq!(patiently(code(streaming)).await, Code::DeadlineExceeded);
        assert_eq!(events.recv().await.unwrap(), "Failed");

        // A handler that blocks is ready before any timer is looked at.
        for timeout in ["10m", "10000u", "10000000n", "0S"] {
            let late = call(&site, "Check", "block", timeout).await.await?;
            assert_eq!(code(late).await, Code::DeadlineExceeded, "{timeout}");
        }
        site.registry.shutdown().await?;
        while let Ok(outcome) = events.try_recv() {
            assert_eq!(outcome, "Dropped");
        }
    }
    Ok(())
}

#[tokio::test]
async fn a_distant_or_malformed_deadline_limits_nothing() -> Result<(), BoxError> {
    for under in BOTH {
        let (site, mut events) = site(under).await?;
        for timeout in [
            "99999999H",
            "3600S",
            "",
            "n",
            "1",
            "1x",
            "-1n",
            "000000001n",
        ] {
            let response = call(&site, "Check", "", timeout).await.await?;
            assert_eq!(code(response).await, Code::Ok, "{timeout}");
            assert_eq!(events.recv().await.unwrap(), "Succeeded");
        }
        site.registry.shutdown().await?;
    }
    Ok(())
}

#[tokio::test]
async fn a_call_knows_both_addresses() -> Result<(), BoxError> {
    for under in BOTH {
        let (site, _events) = site(under).await?;
        let status = site.client().check(order("addresses")).await.unwrap_err();
        assert_eq!(
            status.message(),
            format!("Some(127.0.0.1) Some({})", site.address)
        );
        site.registry.shutdown().await?;
    }
    Ok(())
}

#[tokio::test]
async fn a_channel_has_a_thousand_streams_open_at_once() -> Result<(), BoxError> {
    for under in BOTH {
        let (site, _events) = site(under).await?;
        let mut client = site.client();
        let mut open = Vec::new();
        for _ in 0..1000 {
            open.push(patiently(client.watch(order(""))).await?);
        }
        assert!(open.pop().unwrap().into_inner().message().await?.is_some());
        drop((open, client));
        site.registry.shutdown().await?;
    }
    Ok(())
}

#[test]
fn a_refusal_gets_the_code_that_is_nearest_to_its_status() {
    for (status, code) in [
        (400, Code::InvalidArgument),
        (408, Code::DeadlineExceeded),
        (409, Code::Aborted),
        (412, Code::FailedPrecondition),
        (499, Code::Cancelled),
        (500, Code::Internal),
        (501, Code::Unimplemented),
        (502, Code::Unavailable),
        (503, Code::Unavailable),
        (504, Code::DeadlineExceeded),
        (599, Code::Internal),
    ] {
        let refusal = refuse(StatusCode::from_u16(status).unwrap());
        assert_eq!(Status::from(refusal).code(), code, "{status}");
    }
}
