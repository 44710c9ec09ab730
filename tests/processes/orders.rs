//! The orders service, as its operators meet it.

use std::{collections::BTreeMap, path::Path};

use nix::sys::signal::Signal::{self, SIGINT, SIGTERM};
use sqlx::{Connection, SqliteConnection, sqlite::SqliteConnectOptions};
use tokio::{
    io::{AsyncReadExt, AsyncWriteExt},
    net::{TcpListener, TcpStream},
    sync::mpsc,
};

use crate::process::{Process, example};

pub(crate) fn orders(address: &str, db: &Path, drain_ms: u32) -> Process {
    Process::spawn(
        example("orders")
            .env("ORDERS_ADDR", address)
            .env("ORDERS_DB", db)
            .env("ORDERS_DRAIN_MS", drain_ms.to_string()),
    )
}

/// `None` if the connection was refused or cut.
pub(crate) async fn request(address: &str, line: &str, body: &str) -> Option<(u16, String)> {
    let (mut stream, mut text) = (TcpStream::connect(address).await.ok()?, String::new());
    let head = format!(
        "{line} HTTP/1.1\r\nhost: test\r\nconnection: close\r\ncontent-type: application/json"
    );
    stream
        .write_all(format!("{head}\r\ncontent-length: {}\r\n\r\n{body}", body.len()).as_bytes())
        .await
        .ok()?;
    stream.read_to_string(&mut text).await.ok()?;
    let (head, body) = text.split_once("\r\n\r\n")?;
    Some((head[9..12].parse().ok()?, body.into()))
}

/// SQLite removes its write-ahead log when the last connection closes in good order.
#[track_caller]
fn assert_closed(db: &Path) {
    assert!(db.exists() && !db.with_extension("db-wal").exists());
}

#[tokio::test]
async fn orders_are_stored_read_back_and_kept_across_a_restart() {
    let folder = tempfile::tempdir().unwrap();
    let db = folder.path().join("my orders?.db");
    let mut service = orders("127.0.0.1:0", &db, 0);
    let address = service.wait_for("listening on http://").await;
    let bad = [
        (r#"{"item": "tea"}"#, 422, "quantity"),
        (r#"{"item": "tea", "quantity": 0}"#, 422, "quantity"),
        (r#"{"item": " ", "quantity": 1}"#, 422, "item"),
        ("{", 400, "JSON"),
    ];
    for (body, status, cause) in bad {
        let answer = request(&address, "POST /orders", body).await.unwrap();
        assert!(answer.0 == status && answer.1.contains(cause), "{answer:?}");
    }
    assert_eq!(
        request(
            &address,
            "POST /orders",
            r#"{"item": "te'a", "quantity": 2}"#
        )
        .await,
        Some((201, r#"{"id":1}"#.into()))
    );
    assert_eq!(request(&address, "GET /orders/2", "").await.unwrap().0, 404);
    service.signal(SIGINT);
    assert_eq!(service.end().await.code, Some(0));

    let mut service = orders("127.0.0.1:0", &db, 0);
    let address = service.wait_for("listening on http://").await;
    assert_eq!(
        request(&address, "GET /orders/1", "").await,
        Some((200, r#"{"id":1,"item":"te'a","quantity":2}"#.into()))
    );
}

#[tokio::test]
async fn two_services_each_print_an_admin_page_of_their_own() {
    let folder = tempfile::tempdir().unwrap();
    let mut services = ["a.db", "b.db"].map(|db| orders("127.0.0.1:0", &folder.path().join(db), 0));
    for service in &mut services {
        let page = service.wait_for("admin page on http://").await;
        let answer = request(page.trim_end_matches('/'), "GET /", "").await;
        assert!(answer.unwrap().1.starts_with("<!doctype html>"));
    }
}

#[tokio::test]
async fn a_database_of_release_0_1_opens_whole() {
    // As that release wrote it. Later ones must read this, so it never changes.
    let stored = "CREATE TABLE orders (
            id INTEGER PRIMARY KEY, item TEXT NOT NULL, quantity INTEGER NOT NULL, mailed INTEGER NOT NULL DEFAULT 0
        );
        CREATE INDEX unmailed ON orders (id) WHERE NOT mailed;
        INSERT INTO orders VALUES (1, 'tea', 2, 1), (7, 'größe', 3, 0)";
    let folder = tempfile::tempdir().unwrap();
    let db = folder.path().join("orders.db");
    let file = SqliteConnectOptions::new()
        .filename(&db)
        .create_if_missing(true);
    let mut connection = SqliteConnection::connect_with(&file).await.unwrap();
    sqlx::raw_sql(stored)
        .execute(&mut connection)
        .await
        .unwrap();
    connection.close().await.unwrap();

    let mut service = orders("127.0.0.1:0", &db, 0);
    let address = service.wait_for("listening on http://").await;
    for (id, order) in [
        (1, r#"{"id":1,"item":"tea","quantity":2}"#),
        (7, r#"{"id":7,"item":"größe","quantity":3}"#),
    ] {
        assert_eq!(
            request(&address, &format!("GET /orders/{id}"), "").await,
            Some((200, order.into()))
        );
    }
    service.signal(SIGINT);
    let log = service.end().await.errors;
    assert!(
        log.contains("mailed order=7") && !log.contains("mailed order=1"),
        "{log}"
    );
}

async fn stop_under_load(signal: Signal, drain_ms: u32) {
    let folder = tempfile::tempdir().unwrap();
    let db = folder.path().join("orders.db");
    let mut service = orders("127.0.0.1:0", &db, drain_ms);
    let address = service.wait_for("listening on http://").await;
    let (acknowledge, mut acknowledgements) = mpsc::unbounded_channel();
    let writers = [(); 8]
        .map(|()| (address.clone(), acknowledge.clone()))
        .into_iter()
        .enumerate()
        .map(|(writer, (address, acknowledge))| {
            tokio::spawn(async move {
                for item in (0..20_000).map(|n| format!("{writer}/{n}")) {
                    let Some((status, body)) = request(
                        &address,
                        "POST /orders",
                        &format!(r#"{{"item": "{item}", "quantity": 1}}"#),
                    )
                    .await
                    else {
                        break;
                    };
                    assert_eq!(status, 201, "{body}");
                    acknowledge
                        .send((
                            serde_json::from_str::<BTreeMap<String, i64>>(&body).unwrap()["id"],
                            item,
                        ))
                        .unwrap();
                }
            })
        });
    let (writers, mut acknowledged) = (writers.collect::<Vec<_>>(), Vec::new());
    drop(acknowledge);
    while acknowledged.len() < 50 {
        acknowledged.push(acknowledgements.recv().await.unwrap());
    }

    service.signal(signal);
    if drain_ms > 0 {
        while request(&address, "GET /readyz", "").await.unwrap() != (503, "stopping\n".into()) {}
        assert_eq!(
            request(&address, "GET /orders/1", "").await.unwrap().0,
            200,
            "it serves while unready"
        );
    }
    let ended = service.end().await;
    assert!(
        ended.code == Some(0)
            && !ended.errors.contains("still open")
            && !ended.errors.contains("ERROR"),
        "{}",
        ended.errors
    );
    assert_closed(&db);
    futures_util::future::try_join_all(writers).await.unwrap();
    acknowledgements
        .recv_many(&mut acknowledged, usize::MAX)
        .await;
    acknowledged.sort();

    let mut connection = SqliteConnection::connect_with(&SqliteConnectOptions::new().filename(&db))
        .await
        .unwrap();
    let stored: Vec<(i64, String)> =
        sqlx::query_as("SELECT id, item FROM orders WHERE mailed ORDER BY id")
            .fetch_all(&mut connection)
            .await
            .unwrap();
    assert_eq!(stored, acknowledged);
}

#[tokio::test]
async fn sigint_amid_writes_loses_no_acknowledged_order() {
    stop_under_load(SIGINT, 0).await;
}

#[tokio::test]
async fn sigterm_amid_writes_loses_no_acknowledged_order() {
    stop_under_load(SIGTERM, 0).await;
}

#[tokio::test]
async fn sigterm_with_a_drain_delay_serves_while_unready_and_loses_nothing() {
    stop_under_load(SIGTERM, 3000).await;
}

#[tokio::test]
async fn with_its_port_taken_it_fails_names_the_component_and_closes_the_database() {
    let (folder, taken) = (
        tempfile::tempdir().unwrap(),
        TcpListener::bind("127.0.0.1:0").await.unwrap(),
    );
    let db = folder.path().join("orders.db");
    let ended = orders(&taken.local_addr().unwrap().to_string(), &db, 0)
        .end()
        .await;
    assert_eq!((ended.code, ended.lines.len()), (Some(1), 0));
    assert!(
        ended
            .errors
            .contains("Error: the provider of `orders::http::server` failed"),
        "{}",
        ended.errors
    );
    assert!(
        ended
            .errors
            .contains(r#"disposed component="orders::db::pool""#),
        "{}",
        ended.errors
    );
    assert_closed(&db);
}
