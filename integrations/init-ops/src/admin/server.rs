//! The page's own server.
//!
//! It is not init-async's ready-made one. That opens a scope for each request which a shutdown refuses long
//! before its end, and waits for its connections. This one opens no scope, and drops its connections when it stops.

use std::{io, net::SocketAddr, time::Duration};

use axum::{Router, middleware::from_fn, serve::Listener};
use hyper::server::conn::http1;
use hyper_util::{
    rt::{TokioIo, TokioTimer},
    service::TowerToHyperService,
};
use init_async::{CancellationToken, Component, Instance, Lookup, State, axum::probes};
use tokio::{net::TcpListener, task::JoinSet, time::sleep};
use tracing::{dispatcher, subscriber::NoSubscriber};

use super::{Admin, guard, routes};

pub(super) const NAME: &str = "init/admin";

/// How long a connection may take over the head of a request, or be idle.
const HEAD_TIMEOUT: Duration = Duration::from_secs(30);

/// The admin page's own server, which [`Admin::server`] provides.
#[derive(Debug)]
pub struct AdminServer {
    address: SocketAddr,
}

impl AdminServer {
    /// The address that it listens on, with the port that was chosen.
    pub fn local_addr(&self) -> SocketAddr {
        self.address
    }

    /// Where to open the page.
    pub fn url(&self) -> String {
        format!("http://{}/", self.address)
    }
}

#[track_caller]
pub(super) fn component(admin: Admin) -> Component<AdminServer> {
    Component::eager(move |lookup: Lookup| bind(admin.clone(), lookup))
        .name(NAME)
        .exclusive()
        .outermost()
}

async fn bind(admin: Admin, lookup: Lookup) -> io::Result<Instance<AdminServer>> {
    let listener = TcpListener::bind(admin.address).await.map_err(|error| {
        io::Error::new(
            error.kind(),
            format!("cannot listen on {}: {error}", admin.address),
        )
    })?;
    let address = listener.local_addr()?;
    // The probes take no token, and whoever probes from outside calls the host by any name.
    let mut probes = probes(lookup.clone());
    if address.ip().to_canonical().is_loopback() {
        probes = probes.route_layer(from_fn(guard::only_by_loopback_name));
    }
    let routes = routes::all(admin, lookup.clone()).merge(probes);
    let server = AdminServer { address };
    Ok(Instance::new(server).with_task(|server, stop| async move {
        tokio::join!(announce(&server, &lookup), serve(listener, routes, stop));
    }))
}

/// Logs the address. Telemetry is outermost too, so during the start its subscriber may be yet to come.
async fn announce(server: &AdminServer, lookup: &Lookup) {
    while lookup.state() == State::Starting && dispatcher::get_default(|it| it.is::<NoSubscriber>())
    {
        sleep(Duration::from_millis(20)).await;
    }
    tracing::info!("the admin page is at {}", server.url());
}

async fn serve(listener: TcpListener, routes: Router, stop: CancellationToken) {
    let mut connections = JoinSet::new();
    stop.run_until_cancelled(accept(listener, routes, &mut connections))
        .await;
    connections.shutdown().await;
}

async fn accept(
    mut listener: TcpListener,
    routes: Router,
    connections: &mut JoinSet<hyper::Result<()>>,
) {
    let mut http = http1::Builder::new();
    http.timer(TokioTimer::new())
        .header_read_timeout(HEAD_TIMEOUT);
    loop {
        // axum's `accept` sits out errors, such as a lack of file descriptors.
        let (stream, _) = Listener::accept(&mut listener).await;
        while connections.try_join_next().is_some() {}
        let service = TowerToHyperService::new(routes.clone());
        connections.spawn(http.serve_connection(TokioIo::new(stream), service));
    }
}
