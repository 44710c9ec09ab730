//! Streamed answers through a real nginx, which speaks HTTP/1.0 to its backend unless it is told otherwise.

use std::{io, path::Path, time::Duration};

use axum::{Router, body::Body, http::Request, routing::get};
use futures_util::{StreamExt, stream};
use hyper_util::rt::TokioIo;
use init_async::{
    BoxError, Component, Instance, Lookup, Registry,
    axum::{Inject, Server},
};
use tokio::{net::UnixStream, process::Command};

use crate::process::Process;

struct Stored;
struct Lost;

/// It waits between its parts, so its status can go out before its commit.
fn streamed() -> Body {
    Body::from_stream(stream::iter(["one", "two"]).then(async |part| {
        tokio::time::sleep(Duration::from_millis(20)).await;
        io::Result::Ok(part)
    }))
}

fn routes() -> Router {
    Router::new()
        .route("/stored", get(async |_: Inject<Stored>| streamed()))
        .route("/lost", get(async |_: Inject<Lost>| streamed()))
}

fn settings(folder: &Path, port: u16) -> String {
    let folder = folder.display();
    format!(
        "daemon off;
         master_process off;
         pid nginx.pid;
         events {{}}
         http {{
           access_log off;
           client_body_temp_path body;
           proxy_temp_path proxy;
           fastcgi_temp_path fastcgi;
           uwsgi_temp_path uwsgi;
           scgi_temp_path scgi;
           server {{
             listen unix:{folder}/front.sock;
             location /tcp/ {{ proxy_pass http://127.0.0.1:{port}/; }}
             location /unbuffered/ {{ proxy_pass http://127.0.0.1:{port}/; proxy_buffering off; }}
             location /chunked/ {{ proxy_pass http://127.0.0.1:{port}/; proxy_http_version 1.1; }}
             location /unix/ {{ proxy_pass http://unix:{folder}/back.sock:/; }}
           }}
         }}"
    )
}

/// The body, if the answer is a complete success.
async fn fetch(front: &Path, path: &str) -> Result<String, BoxError> {
    let stream = TokioIo::new(UnixStream::connect(front).await?);
    let (mut client, connection) = hyper::client::conn::http1::handshake(stream).await?;
    tokio::spawn(connection);
    let request = Request::get(path).header("host", "test");
    let response = client.send_request(request.body(Body::empty())?).await?;
    if !response.status().is_success() {
        return Err(response.status().to_string().into());
    }
    let body = axum::body::to_bytes(Body::new(response.into_body()), 100).await?;
    Ok(String::from_utf8(body.into())?)
}

#[tokio::test]
#[ignore = "needs `nginx`; `.ci/run` runs it"]
async fn a_stream_whose_commit_failed_is_never_a_complete_success() -> Result<(), BoxError> {
    let folder = tempfile::tempdir()?;
    let back = folder.path().join("back.sock");
    let tcp = |lookup: Lookup| Server::builder(lookup, routes()).bind("127.0.0.1:0");
    let unix = move |lookup: Lookup| Server::builder(lookup, routes()).bind_unix(back.clone());
    let stored = async || Instance::new(Stored).on_dispose(async |_| {});
    let lost = async || Instance::new(Lost).on_dispose(async |_| Err("disk full"));
    let registry = Registry::builder()
        .register(Component::request(stored))
        .register(Component::request(lost))
        .register(Component::eager(tcp).name("tcp"))
        .register(Component::eager(unix).name("unix"))
        .build()?;
    registry.start().await?;
    let port = registry
        .select("tcp")
        .get::<Server>()
        .await?
        .local_addr()
        .port();

    std::fs::write(
        folder.path().join("nginx.conf"),
        settings(folder.path(), port),
    )?;
    let mut nginx = Command::new("nginx");
    nginx.args(["-e", "stderr", "-c", "nginx.conf", "-p"]);
    let _proxy = Process::spawn(nginx.arg(folder.path()));
    let front = folder.path().join("front.sock");
    let listens = async {
        while UnixStream::connect(&front).await.is_err() {
            tokio::time::sleep(Duration::from_millis(20)).await;
        }
    };
    tokio::time::timeout(Duration::from_secs(60), listens).await?;

    for way in ["tcp", "unbuffered", "chunked", "unix"] {
        assert_eq!(fetch(&front, &format!("/{way}/stored")).await?, "onetwo");
        let lost = fetch(&front, &format!("/{way}/lost")).await;
        assert!(lost.is_err(), "{way}: {lost:?}");
    }
    Ok(registry.shutdown().await?)
}
