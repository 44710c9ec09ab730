//! Clients that show a response whole: its head, its data and its trailers.

use axum::{
    body::{Body, Bytes},
    http::{HeaderMap, Request, Response, response::Parts},
};
use http_body_util::BodyExt;
use hyper::{
    body::Incoming,
    client::conn::{http1, http2},
};
use hyper_util::rt::{TokioExecutor, TokioIo};
use tokio::io::{AsyncRead, AsyncWrite};

pub(super) enum Client {
    One(http1::SendRequest<Body>),
    Two(http2::SendRequest<Body>),
}

pub(super) struct Answer {
    pub(super) head: Parts,
    pub(super) data: Vec<u8>,
    pub(super) trailers: Option<HeaderMap>,
    pub(super) is_cut: bool,
}

impl Client {
    pub(super) async fn http1(
        stream: impl AsyncRead + AsyncWrite + Unpin + Send + 'static,
    ) -> Self {
        let (client, connection) = http1::handshake(TokioIo::new(stream)).await.unwrap();
        tokio::spawn(connection.with_upgrades());
        Self::One(client)
    }

    pub(super) async fn http2(
        stream: impl AsyncRead + AsyncWrite + Unpin + Send + 'static,
    ) -> Self {
        let (client, connection) = http2::handshake(TokioExecutor::new(), TokioIo::new(stream))
            .await
            .unwrap();
        tokio::spawn(connection);
        Self::Two(client)
    }

    pub(super) async fn send(
        &mut self,
        request: Request<Body>,
    ) -> hyper::Result<Response<Incoming>> {
        match self {
            Self::One(client) => {
                client.ready().await?;
                client.send_request(request).await
            }
            Self::Two(client) => client.send_request(request).await,
        }
    }

    pub(super) async fn get(&mut self, path: &str, headers: &[(&str, &str)]) -> Answer {
        Answer::of(self.send(request(path, headers)).await.unwrap()).await
    }
}

pub(super) fn request(path: &str, headers: &[(&str, &str)]) -> Request<Body> {
    let request = Request::get(format!("http://localhost{path}"));
    headers
        .iter()
        .fold(request, |request, &(name, value)| {
            request.header(name, value)
        })
        .body(Body::empty())
        .unwrap()
}

impl Answer {
    pub(super) async fn of(response: Response<Incoming>) -> Self {
        let (head, mut body) = response.into_parts();
        let mut answer = Self {
            head,
            data: Vec::new(),
            trailers: None,
            is_cut: false,
        };
        while let Some(frame) = body.frame().await {
            let Ok(frame) = frame else {
                return Self {
                    is_cut: true,
                    ..answer
                };
            };
            answer
                .data
                .extend(frame.data_ref().map_or(&[][..], Bytes::as_ref));
            answer.trailers = frame.into_trailers().ok();
        }
        answer
    }

    pub(super) fn text(&self) -> (u16, &str) {
        (
            self.head.status.as_u16(),
            str::from_utf8(&self.data).unwrap(),
        )
    }

    pub(super) fn header(&self, name: &str) -> Option<&str> {
        self.head
            .headers
            .get(name)
            .map(|value| value.to_str().unwrap())
    }

    pub(super) fn trailer(&self, name: &str) -> Option<&str> {
        self.trailers
            .as_ref()?
            .get(name)
            .map(|value| value.to_str().unwrap())
    }
}

impl super::Site {
    pub(super) async fn http1(&self) -> Client {
        Client::http1(self.send("").await).await
    }

    pub(super) async fn http2(&self) -> Client {
        Client::http2(self.send("").await).await
    }
}
