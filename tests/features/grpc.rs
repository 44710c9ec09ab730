//! Scopes and health under tonic's own server. `tests/processes` has calls under init's.

use std::sync::Arc;

use axum::http::{StatusCode, request::Parts};
use init_async::{
    BoxError, Component, Error, Instance, Outcome, Registry,
    axum::{ScopeLayer, refuse},
};
use tonic::{
    Code, Request, Response, Status,
    service::InterceptorLayer,
    transport::{Channel, Server, server::TcpIncoming},
};
use tonic_health::pb::{
    HealthCheckRequest, HealthCheckResponse,
    health_check_response::ServingStatus,
    health_client::HealthClient,
    health_server::{Health, HealthServer},
};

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

async fn listen() -> Result<(TcpIncoming, HealthClient<Channel>), BoxError> {
    let listener = tokio::net::TcpListener::bind("127.0.0.1:0").await?;
    let channel =
        Channel::from_shared(format!("http://{}", listener.local_addr()?))?.connect_lazy();
    Ok((listener.into(), HealthClient::new(channel)))
}

#[tokio::test]
async fn a_call_commits_only_if_it_succeeds_and_a_provider_can_refuse_it() -> Result<(), BoxError> {
    let (log, (incoming, mut client)) = (Log::new(), listen().await?);
    let builder = Registry::builder()
        .value(log.clone())
        .register(Component::given::<Parts>());
    let registry = builder.register(Component::request(tx)).build()?;
    let logs_in = InterceptorLayer::new(|mut request: Request<()>| {
        let user = User(
            request
                .metadata()
                .get("user")
                .unwrap()
                .to_str()
                .unwrap()
                .into(),
        );
        request.extensions_mut().insert(user);
        Ok(request)
    });
    let mut server = Server::builder()
        .layer(ScopeLayer::new(&registry))
        .layer(logs_in);
    tokio::spawn(
        server
            .add_service(HealthServer::new(Generated))
            .serve_with_incoming(incoming),
    );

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
    registry.shutdown().await?;
    assert_eq!(call("admin", "").await.0, Code::Unavailable);
    Ok(())
}

#[tokio::test]
async fn the_health_service_follows_readiness() -> Result<(), BoxError> {
    let gate = Arc::new(tokio::sync::Semaphore::new(0));
    let checked = Instance::from_arc(gate.clone())
        .with_health_check(async |gate| gate.try_acquire().map(drop));
    let checked = std::sync::Mutex::new(Some(checked));
    let registry = Registry::builder()
        .register(Component::eager(move || {
            std::future::ready(checked.lock().unwrap().take().unwrap())
        }))
        .build()?;
    let (incoming, mut client) = listen().await?;
    tokio::spawn(
        Server::builder()
            .add_service(init_async::tonic::health(&registry, &[]))
            .serve_with_incoming(incoming),
    );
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
