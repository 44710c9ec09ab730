//! Ties a request's scope to its response body.

use std::{
    pin::Pin,
    task::{Context, Poll, Waker, ready},
};

use axum::{
    body::{Body, Bytes, HttpBody},
    http::{StatusCode, header::CONTENT_LENGTH},
    response::{IntoResponse, Response},
};
use hyper::body::{Frame, SizeHint};

use super::unsettled::Unsettled;
use crate::{Error, Outcome};

type Polled = Option<Result<Frame<Bytes>, axum::Error>>;

/// Closes `scope` before the response goes out if that is complete, and otherwise before its end does.
pub(super) async fn close_with(scope: Unsettled, response: Response, is_head: bool) -> Response {
    let status = response.status();
    let outcome =
        if status.is_client_error() || status.is_server_error() { Outcome::Failed } else { Outcome::Succeeded };
    let (parts, mut body) = response.into_parts();
    let is_never_sent =
        is_head || status.is_informational() || matches!(status, StatusCode::NO_CONTENT | StatusCode::NOT_MODIFIED);
    let declared = || parts.headers.get(CONTENT_LENGTH)?.to_str().ok()?.parse().ok();
    let exact = body.size_hint().exact();

    if !is_never_sent && !body.is_end_stream() && exact.or_else(declared) != Some(0) {
        // Only polling shows whether a body of known length is all there, or yet to be computed.
        let first =
            exact.map_or(Poll::Pending, |_| Pin::new(&mut body).poll_frame(&mut Context::from_waker(Waker::noop())));
        let whole = match &first {
            Poll::Ready(Some(Ok(frame))) if body.is_end_stream() => frame.data_ref().cloned(),
            _ => None,
        };
        let Some(whole) = whole else {
            let (left, first) = (declared().or(exact), if let Poll::Ready(first) = first { Some(first) } else { None });
            return Response::from_parts(
                parts,
                Body::new(Scoped { exact, state: State::Streaming { body, first, left, scope, outcome } }),
            );
        };
        body = Body::from(whole);
    }
    match scope.settle(outcome).await {
        Ok(()) => Response::from_parts(parts, body),
        Err(error) => error.into_response(),
    }
}

struct Scoped {
    /// The length of what has yet to be yielded, if the inner body knew its own.
    exact: Option<u64>,
    state: State,
}

enum State {
    /// `left` is what the client still expects, if it was told a length.
    Streaming {
        body: Body,
        first: Option<Polled>,
        left: Option<u64>,
        scope: Unsettled,
        outcome: Outcome,
    },
    /// Holds back what would tell the client that the response is complete.
    Closing(Pin<Box<dyn Future<Output = Result<(), Error>> + Send>>, Polled),
    Done,
}

impl Scoped {
    fn advance(&mut self, cx: &mut Context<'_>) -> Poll<Polled> {
        loop {
            match &mut self.state {
                State::Streaming { body, first, left, .. } => {
                    let polled = match first.take() {
                        Some(first) => first,
                        None => ready!(Pin::new(&mut *body).poll_frame(cx)),
                    };
                    if let Some(data) = data_of(&polled) {
                        *left = left.map(|left| left.saturating_sub(data));
                        if *left != Some(0) && !body.is_end_stream() {
                            return Poll::Ready(polled);
                        }
                    }
                    let is_broken = matches!(polled, Some(Err(_))) || left.is_some_and(|left| left > 0);
                    // This drops the inner body, which may hold a guard of the scope.
                    if let State::Streaming { scope, outcome, .. } = std::mem::replace(&mut self.state, State::Done) {
                        self.state = State::Closing(
                            Box::pin(scope.settle(if is_broken { Outcome::Failed } else { outcome })),
                            polled,
                        );
                    }
                }
                State::Closing(closing, last) => {
                    let polled = match ready!(closing.as_mut().poll(cx)) {
                        Ok(()) => last.take(),
                        Err(error) => {
                            tracing::error!("cutting a response short: {error:?}");
                            Some(Err(axum::Error::new(error)))
                        }
                    };
                    self.state = State::Done;
                    return Poll::Ready(polled);
                }
                State::Done => return Poll::Ready(None),
            }
        }
    }
}

fn data_of(polled: &Polled) -> Option<u64> {
    Some(polled.as_ref()?.as_ref().ok()?.data_ref()?.len() as u64)
}

impl HttpBody for Scoped {
    type Data = Bytes;
    type Error = axum::Error;

    fn poll_frame(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<Polled> {
        let polled = ready!(self.advance(cx));
        self.exact = self.exact.map(|exact| exact.saturating_sub(data_of(&polled).unwrap_or(0)));
        Poll::Ready(polled)
    }

    fn is_end_stream(&self) -> bool {
        matches!(self.state, State::Done)
    }

    fn size_hint(&self) -> SizeHint {
        self.exact.map(SizeHint::with_exact).unwrap_or_default()
    }
}
