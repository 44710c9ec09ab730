//! gRPC. Each test runs under init's server and under tonic's own.

mod calls;
mod servers;

use std::{sync::Arc, time::Duration};

use axum::http::{StatusCode, request::Parts};
use futures_util::FutureExt;
use hyper::client::conn::http2;
use hyper_util::rt::{TokioExecutor, TokioIo};
use init_async::{BoxError, Component, Error, Instance, Outcome, Registry, axum::refuse};
use tonic::{Code, Request, Response, Status, service::Routes};
use tonic_health::pb::{
    HealthCheckRequest, HealthCheckResponse,
    health_check_response::ServingStatus,
    health_client::HealthClient,
    health_server::{Health, HealthServer},
};

use self::servers::{BOTH, Under};
use crate::support::{Log, capture_tracing};

#[derive(Clone)]
struct User(String);
struct Tx;

async fn tx(parts: Arc<Parts>, log: Arc<Log>) -> Result<Instance<Tx>, Error> {
    assert_eq!(parts.uri.path(), "/grpc.health.v1.Health/Check");
    let User(user) = parts.extensions.get().cloned().unwrap();
    match &*user {
        "banned" => return Err(Error::refused(Status::permission_denied("banned"))),
        "unknown" => return Err(refuse(StatusCode::UNAUTHORIZED)),
        _ => {}
    }
    Ok(Instance::new(Tx).on_outcome(|_, outcome| async move {
        log.push(format!("{outcome:?}"));
        if user == "unlucky" && outcome == Outcome::Succeeded {
            Err("disk full")
        } else {
            Ok(())
        }
    }))
}

/// Any generated service would do. This one is at hand.
struct Generated;

#[tonic::async_trait]
impl Health for Generated {
    type WatchStream = futures_util::stream::Empty<Result<HealthCheckResponse, Status>>;

    async fn check(
        &self,
        request: Request<HealthCheckRequest>,
    ) -> Result<Response<HealthCheckResponse>, Status> {
        init_async::tonic::scope(&request)?.get::<Tx>().await?;
        if request.get_ref().service.is_empty() {
            Ok(Response::new(Default::default()))
        } else {
            Err(Status::not_found(""))
        }
    }

    async fn watch(
        &self,
        _: Request<HealthCheckRequest>,
    ) -> Result<Response<Self::WatchStream>, Status> {
        Err(Status::unimplemented(""))
    }
}

fn logs_in(mut request: Request<()>) -> Result<Request<()>, Status> {
    let name = request.metadata().get("user").unwrap().to_str().unwrap();
    let user = User(name.into());
    request.extensions_mut().insert(user);
    Ok(request)
}

#[tokio::test]
async fn a_call_commits_only_if_it_succeeds_and_a_provider_can_refuse_it() -> Result<(), BoxError> {
    for under in BOTH {
        commits_only_if_it_succeeds(under).await?;
    }
    Ok(())
}

async fn commits_only_if_it_succeeds(under: Under) -> Result<(), BoxError> {
    let log = Log::new();
    let builder = Registry::builder()
        .value(log.clone())
        .register(Component::given::<Parts>())
        .register(Component::request(tx));
    let routes = |_: &_| Routes::new(HealthServer::with_interceptor(Generated, logs_in));
    let site = under.serve(builder, routes).await?;
    let mut client = site.client();

    let (logged, _guard) = capture_tracing();
    let mut call = async |user: &str, service: &str| {
        let mut request = Request::new(HealthCheckRequest {
            service: service.into(),
        });
        request.metadata_mut().insert("user", user.parse().unwrap());
        client.check(request).await.map_or_else(
            |status| (status.code(), status.message().to_owned()),
            |_| (Code::Ok, String::new()),
        )
    };
    assert_eq!(
        [call("admin", "").await.0, call("admin", "absent").await.0],
        [Code::Ok, Code::NotFound]
    );
    assert_eq!(
        call("banned", "").await,
        (Code::PermissionDenied, "banned".into())
    );
    assert_eq!(call("unknown", "").await.0, Code::Unauthenticated);
    assert!(!logged().contains("ERROR"), "{}", logged());
    assert_eq!(call("unlucky", "").await, (Code::Internal, String::new()));
    assert_eq!(log.all(), ["Succeeded", "Failed", "Succeeded"]);
    Ok(site.registry.shutdown().await?)
}

#[tokio::test]
async fn a_call_to_a_server_that_outlives_its_registry_is_unavailable() -> Result<(), BoxError> {
    let registry = Registry::builder().build()?;
    let listener = tokio::net::TcpListener::bind("127.0.0.1:0").await?;
    let address = listener.local_addr()?;
    let server = tonic::transport::Server::builder()
        .layer(init_async::axum::ScopeLayer::new(&registry))
        .add_service(HealthServer::new(Generated))
        .serve_with_incoming(tonic::transport::server::TcpIncoming::from(listener));
    tokio::spawn(server);
    registry.shutdown().await?;
    let mut client = servers::Site { registry, address }.client();
    let status = client
        .check(HealthCheckRequest::default())
        .await
        .unwrap_err();
    assert_eq!(status.code(), Code::Unavailable);
    Ok(())
}

fn health(lookup: &init_async::Lookup) -> Routes {
    Routes::new(init_async::tonic::health(lookup.clone(), &[]))
}

#[tokio::test]
async fn the_health_service_follows_readiness() -> Result<(), BoxError> {
    for under in BOTH {
        follows_readiness(under).await?;
    }
    Ok(())
}

async fn follows_readiness(under: Under) -> Result<(), BoxError> {
    let gate = Arc::new(tokio::sync::Semaphore::new(0));
    let checked = Instance::from_arc(gate.clone())
        .with_health_check(async |gate| gate.try_acquire().map(drop));
    let checked = std::sync::Mutex::new(Some(checked));
    let builder = Registry::builder().register(Component::eager(move || {
        std::future::ready(checked.lock().unwrap().take().unwrap())
    }));
    let site = under.serve(builder, health).await?;
    let mut client = site.client();
    let registry = site.registry;
    let mut watch = client
        .watch(HealthCheckRequest::default())
        .await?
        .into_inner();
    let mut next = async || watch.message().await.unwrap().map(|it| it.status());

    assert_eq!(next().await, Some(ServingStatus::NotServing));
    registry.start().await?;
    assert_eq!(
        client
            .check(HealthCheckRequest::default())
            .await?
            .into_inner()
            .status(),
        ServingStatus::NotServing
    );
    gate.add_permits(1);
    assert_eq!(next().await, Some(ServingStatus::Serving));
    registry.shutdown().await?;
    assert_eq!(
        [next().await, next().await],
        [Some(ServingStatus::NotServing), None]
    );
    Ok(())
}

#[tokio::test]
async fn a_watch_and_its_connection_last_through_the_drain_delay() -> Result<(), BoxError> {
    for under in BOTH {
        let builder = Registry::builder()
            .drain_delay(Duration::from_secs(3600))
            .shutdown_timeout(None);
        let site = under.serve(builder, health).await?;
        site.registry.start().await?;
        site.registry.shutdown_handle().request();

        // Unlike a channel, this client does not connect again after a `GOAWAY`.
        let stream = TokioIo::new(tokio::net::TcpStream::connect(site.address).await?);
        let (client, connection) = http2::handshake(TokioExecutor::new(), stream).await?;
        tokio::spawn(connection);
        let service = tower::service_fn(move |request| client.clone().send_request(request));
        let mut client = HealthClient::with_origin(service, "http://localhost".parse()?);
        let mut watches = Vec::new();
        for _ in 0..5 {
            let mut watch = client
                .watch(HealthCheckRequest::default())
                .await?
                .into_inner();
            let said = watch.message().await?.map(|it| it.status());
            assert_eq!(said, Some(ServingStatus::NotServing));
            watches.push(watch);
        }
        assert!(watches[0].message().now_or_never().is_none(), "{under:?}");

        tokio::time::pause();
        tokio::time::advance(Duration::from_secs(3600)).await;
        tokio::time::resume();
        for mut watch in watches {
            assert_eq!(watch.message().await?, None);
        }
        site.registry.stopped().await?;
    }
    Ok(())
}
