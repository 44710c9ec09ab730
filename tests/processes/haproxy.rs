//! A rolling restart of the orders service, behind a real proxy that retries nothing.

use std::{net::TcpListener, time::Duration};

use axum::{body::Body, http::Request};
use hyper_util::rt::TokioIo;
use init_async::{BoxError, CancellationToken};
use nix::sys::signal::Signal::SIGTERM;
use sqlx::{Connection, SqliteConnection, sqlite::SqliteConnectOptions};
use tokio::{net::TcpStream, process::Command, task::JoinSet};

use crate::{
    orders::{orders, request},
    process::Process,
};

fn settings([front, a, b]: &[String; 3]) -> String {
    format!(
        "defaults
           mode http
           retries 0
           timeout connect 10s
           timeout client 60s
           timeout server 60s
           timeout check 10s
         listen orders
           bind {front}
           balance roundrobin
           http-reuse always
           option httpchk GET /readyz
           default-server check inter 100ms fall 1 rise 1
           http-request return status 200 content-type text/plain lf-string %[nbsrv(orders)] if {{ path /up }}
           server a {a}
           server b {b}
        \n"
    )
}

/// Writes on one connection until `done`, and gives the number of orders that were acknowledged.
async fn write(front: String, done: CancellationToken) -> Result<i64, BoxError> {
    let (mut client, connection) =
        hyper::client::conn::http1::handshake(TokioIo::new(TcpStream::connect(front).await?))
            .await?;
    tokio::spawn(connection);
    let mut acknowledged = 0;
    while !done.is_cancelled() {
        let order = Request::post("/orders")
            .header("host", "test")
            .header("content-type", "application/json");
        client.ready().await?;
        let response = client
            .send_request(order.body(Body::from(r#"{"item": "tea", "quantity": 1}"#))?)
            .await?;
        assert_eq!(response.status(), 201);
        axum::body::to_bytes(Body::new(response.into_body()), 100).await?;
        acknowledged += 1;
        tokio::time::sleep(Duration::from_millis(10)).await;
    }
    Ok(acknowledged)
}

async fn until_both_are_up(front: &str) {
    let both = async {
        while request(front, "GET /up", "").await != Some((200, "2".into())) {
            tokio::time::sleep(Duration::from_millis(20)).await;
        }
    };
    tokio::time::timeout(Duration::from_secs(60), both)
        .await
        .expect("the proxy sees both replicas");
}

#[tokio::test]
#[ignore = "needs `haproxy`; `.ci/run` runs it"]
async fn two_replicas_restart_in_turn_and_no_request_fails() -> Result<(), BoxError> {
    let folder = tempfile::tempdir()?;
    let addresses = [(); 3]
        .map(|()| TcpListener::bind("127.0.0.1:0").unwrap())
        .map(|it| it.local_addr().unwrap().to_string());
    let (front, dbs) = (
        &addresses[0],
        ["a.db", "b.db"].map(|name| folder.path().join(name)),
    );
    let replica = async |at: usize| {
        let mut replica = orders(&addresses[at + 1], &dbs[at], 1500);
        replica.wait_for("listening on").await;
        while request(&addresses[at + 1], "GET /readyz", "")
            .await
            .unwrap()
            .0
            != 200
        {}
        replica
    };
    let mut replicas = vec![replica(0).await, replica(1).await];
    std::fs::write(folder.path().join("haproxy.cfg"), settings(&addresses))?;
    let _proxy = Process::spawn(
        Command::new("haproxy")
            .arg("-db")
            .arg("-f")
            .arg(folder.path().join("haproxy.cfg")),
    );
    until_both_are_up(front).await;

    let done = CancellationToken::new();
    let writers: JoinSet<_> = (0..8).map(|_| write(front.clone(), done.clone())).collect();
    for at in [0, 1, 0, 1] {
        let old = replicas.remove(0);
        old.signal(SIGTERM);
        assert_eq!(old.end().await.code, Some(0));
        replicas.push(replica(at).await);
        until_both_are_up(front).await;
    }
    done.cancel();
    let acknowledged = writers
        .join_all()
        .await
        .into_iter()
        .sum::<Result<i64, _>>()?;

    let mut stored = Vec::<i64>::new();
    for db in &dbs {
        let mut connection =
            SqliteConnection::connect_with(&SqliteConnectOptions::new().filename(db)).await?;
        stored.push(
            sqlx::query_scalar("SELECT count(*) FROM orders")
                .fetch_one(&mut connection)
                .await?,
        );
    }
    assert!(
        stored.iter().all(|count| *count > 0) && stored.iter().sum::<i64>() == acknowledged,
        "{stored:?}"
    );
    Ok(())
}
