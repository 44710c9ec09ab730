//! The two servers that the tests run under.

use std::net::SocketAddr;

use init_async::{
    BoxError, Builder, Component, Instance, Lookup, Registry,
    axum::{ScopeLayer, Server},
};
use tokio::net::TcpListener;
use tonic::{
    service::Routes,
    transport::{Channel, server::TcpIncoming},
};
use tonic_health::pb::health_client::HealthClient;

#[derive(Clone, Copy, Debug, PartialEq)]
pub(super) enum Under {
    Init,
    Tonic,
}

pub(super) const BOTH: [Under; 2] = [Under::Tonic, Under::Init];

pub(super) struct Site {
    pub(super) registry: Registry,
    pub(super) address: SocketAddr,
}

struct Listening(SocketAddr);

impl Under {
    /// Listens, though the registry is not yet started.
    pub(super) async fn serve(
        self,
        builder: Builder,
        routes: fn(&Lookup) -> Routes,
    ) -> Result<Site, BoxError> {
        let ours = move |lookup: Lookup| {
            Server::builder(lookup.clone(), routes(&lookup).into_axum_router()).bind("127.0.0.1:0")
        };
        let theirs = move |lookup: Lookup| async move {
            let listener = TcpListener::bind("127.0.0.1:0").await?;
            let server = Instance::new(Listening(listener.local_addr()?));
            std::io::Result::Ok(server.with_task(move |_, stop| {
                tonic::transport::Server::builder()
                    .layer(ScopeLayer::new(lookup.clone()))
                    .add_routes(routes(&lookup))
                    .serve_with_incoming_shutdown(
                        TcpIncoming::from(listener).with_nodelay(Some(true)),
                        stop.cancelled_owned(),
                    )
            }))
        };
        let registry = match self {
            Self::Init => builder.register(Component::eager(ours)).build()?,
            Self::Tonic => builder.register(Component::eager(theirs)).build()?,
        };
        let address = match self {
            Self::Init => registry.get::<Server>().await?.local_addr(),
            Self::Tonic => registry.get::<Listening>().await?.0,
        };
        Ok(Site { registry, address })
    }
}

impl Site {
    pub(super) fn client(&self) -> HealthClient<Channel> {
        let endpoint = Channel::from_shared(format!("http://{}", self.address));
        HealthClient::new(endpoint.unwrap().connect_lazy())
    }
}
