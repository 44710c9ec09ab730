//! An HTTP client that sends exactly the headers that it is given.

use std::{net::SocketAddr, time::Duration};

use serde_json::Value;
use tokio::{
    io::{AsyncReadExt, AsyncWriteExt},
    net::TcpStream,
};

pub(crate) const TOKEN: &str = "0123456789abcdef";
pub(crate) const BEARER: &str = "authorization: Bearer 0123456789abcdef";

pub(crate) struct Answer {
    pub(crate) status: u16,
    pub(crate) head: String,
    pub(crate) body: String,
}

impl Answer {
    #[track_caller]
    pub(crate) fn json(&self) -> Value {
        serde_json::from_str(&self.body).expect(&self.body)
    }
}

/// The host is the address, unless `headers` names one.
pub(crate) async fn send(address: SocketAddr, line: &str, headers: &[&str]) -> Answer {
    let mut request = format!("{line} HTTP/1.1\r\nconnection: close\r\n");
    if !headers.iter().any(|it| it.starts_with("host:")) {
        request += &format!("host: {address}\r\n");
    }
    request.extend(headers.iter().map(|it| format!("{it}\r\n")));
    request += "\r\n";
    let mut stream = TcpStream::connect(address).await.unwrap();
    stream.write_all(request.as_bytes()).await.unwrap();
    let mut text = String::new();
    stream.read_to_string(&mut text).await.unwrap();
    let (head, body) = text.split_once("\r\n\r\n").unwrap();
    Answer {
        status: head[9..12].parse().unwrap(),
        head: head.into(),
        body: body.into(),
    }
}

/// Polls, as the page does, for a snapshot that passes `test`.
pub(crate) async fn snapshot_with(address: SocketAddr, test: impl Fn(&Value) -> bool) -> Value {
    let mut snapshot = Value::Null;
    for _ in 0..1200 {
        snapshot = send(address, "GET /api/snapshot", &[BEARER]).await.json();
        if test(&snapshot) {
            return snapshot;
        }
        tokio::time::sleep(Duration::from_millis(50)).await;
    }
    panic!("the snapshot stayed as it is: {snapshot:#}");
}

/// The entry of `list` with this name.
#[track_caller]
pub(crate) fn named<'a>(list: &'a Value, name: &str) -> &'a Value {
    let found = list
        .as_array()
        .unwrap()
        .iter()
        .find(|it| it["name"] == name);
    found.unwrap_or_else(|| panic!("there is no {name} in {list:#}"))
}
