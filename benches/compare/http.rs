//! Handlers that inject, under init's server, against the same with `State` under hyper with the same head timeout.

use std::{net::SocketAddr, sync::Arc, time::Duration};

use axum::{Router, extract::State, routing::get};
use hyper_util::{
    rt::{TokioExecutor, TokioIo, TokioTimer},
    server::conn::auto,
    service::TowerToHyperService,
};
use init_async::{
    Builder, Component, Instance, Lookup, Registry,
    axum::{Inject, Server},
};
use tokio::{
    io::{AsyncReadExt, AsyncWriteExt},
    net::{TcpListener, TcpStream},
    task::JoinSet,
};

use crate::{
    harness::{block_on, time, verdict},
    median::median,
    waiting::{Pool, Tx, begin, commit},
};

const CONNECTIONS: usize = 16;
const REQUESTS: usize = 250;
/// The server's default.
const HEAD_TIMEOUT: Duration = Duration::from_secs(30);

#[derive(Clone)]
struct Shared(Arc<u8>, Arc<u16>, Arc<u32>);

fn answer(a: u8, b: u16, c: u32) -> &'static str {
    if u32::from(a) + u32::from(b) == c {
        "right"
    } else {
        "wrong"
    }
}

/// Keep-alive connections, each with one request in flight. The client shares the server's runtime.
async fn load(address: SocketAddr) {
    let connection = || async move {
        let (mut stream, mut buffer) = (TcpStream::connect(address).await.unwrap(), [0; 512]);
        for _ in 0..REQUESTS {
            stream
                .write_all(b"GET / HTTP/1.1\r\nhost: bench\r\n\r\n")
                .await
                .unwrap();
            let read = stream.read(&mut buffer).await.unwrap();
            assert!(buffer[..read].ends_with(b"right"));
        }
    };
    (0..CONNECTIONS)
        .map(|_| connection())
        .collect::<JoinSet<_>>()
        .join_all()
        .await;
}

pub fn run() {
    let state = Shared(1.into(), 2.into(), 3.into());
    compare(
        "axum handler with three `Inject`s",
        Router::new()
            .route("/", get(async |State(Shared(a, b, c))| answer(*a, *b, *c)))
            .with_state(state),
        Router::new().route(
            "/",
            get(async |a: Inject<u8>, b: Inject<u16>, c: Inject<u32>| answer(*a, *b, *c)),
        ),
        Registry::builder().value(1_u8).value(2_u16).value(3_u32),
    );

    let pool = Pool::spawn();
    let by_hand = async |State(pool)| {
        commit(Arc::new(begin(pool).await)).await;
        "right"
    };
    let tx =
        Component::request(|pool| async { Instance::new(begin(pool).await).on_dispose(commit) });
    compare(
        "axum handler with a transaction that waits",
        Router::new()
            .route("/", get(by_hand))
            .with_state(Arc::new(pool.clone())),
        Router::new().route("/", get(async |_: Inject<Tx>| "right")),
        Registry::builder().value(pool).register(tx),
    );
}

/// What `axum::serve` does, with the head timeout that it has no setting for.
async fn serve_by_hand(listener: TcpListener, routes: Router) {
    let mut protocols = auto::Builder::new(TokioExecutor::new());
    protocols
        .http1()
        .timer(TokioTimer::new())
        .header_read_timeout(HEAD_TIMEOUT);
    loop {
        let (stream, _) = listener.accept().await.unwrap();
        stream.set_nodelay(true).unwrap();
        let service = TowerToHyperService::new(routes.clone());
        let connection = protocols.serve_connection_with_upgrades(TokioIo::new(stream), service);
        tokio::spawn(connection.into_owned());
    }
}

fn compare(workload: &str, plain: Router, injected: Router, components: Builder) {
    let listener = block_on(TcpListener::bind("127.0.0.1:0")).unwrap();
    let with_state = listener.local_addr().unwrap();
    let server = tokio::spawn(serve_by_hand(listener, plain));

    let serves = Component::eager(move |lookup: Lookup| {
        Server::builder(lookup, injected.clone())
            .head_timeout(HEAD_TIMEOUT)
            .bind("127.0.0.1:0")
    });
    let registry = components.register(serves).build().unwrap();
    let with_inject = block_on(registry.get::<Server>()).unwrap().local_addr();

    let rounds: Vec<[Duration; 2]> = (0..41)
        .map(|_| [with_state, with_inject].map(|address| time(|| block_on(load(address)))))
        .collect();
    let rate = median(
        rounds
            .iter()
            .map(|it| (CONNECTIONS * REQUESTS) as f64 / it[0].as_secs_f64())
            .collect(),
    );
    let share = 100.0
        * median(
            rounds
                .iter()
                .map(|[state, inject]| state.div_duration_f64(*inject))
                .collect(),
        );
    println!(
        "| {workload} | `State`, {rate:.0} requests/s | {share:.1}% | ≥ 95%: {} | |",
        verdict(share >= 95.0)
    );
    server.abort();
    block_on(registry.shutdown()).unwrap();
}
