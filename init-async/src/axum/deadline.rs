//! The deadline that a gRPC client gives its call, in the header `grpc-timeout`.

use std::{
    pin::Pin,
    task::{Context, Poll, ready},
    time::Duration,
};

use axum::{
    body::{Body, Bytes, HttpBody},
    http::{HeaderMap, HeaderValue, header::CONTENT_TYPE},
    response::{IntoResponse, Response},
};
use hyper::body::{Frame, SizeHint};
use tokio::time::{Instant, Sleep, sleep_until};

use super::outcome::{GRPC_STATUS, grpc_type};

const DEADLINE_EXCEEDED: HeaderValue = HeaderValue::from_static("4");

pub(super) struct Deadline {
    timer: Pin<Box<Sleep>>,
    /// That of the request, for the answer to have.
    content_type: HeaderValue,
}

/// The time that a call has, which is written as up to eight digits and a unit. A malformed one is passed over, as
/// tonic's own server does.
fn timeout(headers: &HeaderMap) -> Option<Duration> {
    let (unit, digits) = headers.get("grpc-timeout")?.as_bytes().split_last()?;
    if digits.len() > 8 {
        return None;
    }
    let count: u32 = str::from_utf8(digits).ok()?.parse().ok()?;
    let unit = match unit {
        b'H' => Duration::from_secs(3600),
        b'M' => Duration::from_secs(60),
        b'S' => Duration::from_secs(1),
        b'm' => Duration::from_millis(1),
        b'u' => Duration::from_micros(1),
        b'n' => Duration::from_nanos(1),
        _ => return None,
    };
    Some(unit * count)
}

impl Deadline {
    /// `None` unless the request is a gRPC call with a deadline. `known` is when an outer layer found that to be.
    pub(super) fn of(headers: &HeaderMap, known: Option<Instant>) -> Option<Box<Self>> {
        grpc_type(headers)?;
        let at = known.or_else(|| Instant::now().checked_add(timeout(headers)?))?;
        Some(Box::new(Self {
            timer: Box::pin(sleep_until(at)),
            content_type: headers.get(CONTENT_TYPE)?.clone(),
        }))
    }

    pub(super) fn at(&self) -> Instant {
        self.timer.deadline()
    }

    /// Lets `polled` through if the deadline has not passed, and otherwise gives `None`.
    pub(super) fn limit<T>(&mut self, polled: Poll<T>, cx: &mut Context<'_>) -> Poll<Option<T>> {
        match polled {
            // Work that blocks its thread ends before the timer has had a chance to fire.
            _ if Instant::now() >= self.at() => Poll::Ready(None),
            Poll::Ready(done) => Poll::Ready(Some(done)),
            Poll::Pending => self.timer.as_mut().poll(cx).map(|()| None),
        }
    }

    /// The answer to a call that had none in time.
    pub(super) fn exceeded(&self) -> Response {
        let content_type = (CONTENT_TYPE, self.content_type.clone());
        [content_type, (GRPC_STATUS, DEADLINE_EXCEEDED)].into_response()
    }

    /// Has the body of `response` end as a failure if it is still going at the deadline.
    pub(super) fn limit_body(self: Box<Self>, response: Response) -> Response {
        // gRPC-Web has its trailers inside the body.
        let has_trailers =
            grpc_type(response.headers()).is_some_and(|rest| !rest.starts_with(b"-"));
        response.map(|body| {
            Body::new(Limited {
                body,
                deadline: self,
                has_trailers,
            })
        })
    }
}

/// Its reader, which closes the scope, reads no further than trailers or an error.
struct Limited {
    body: Body,
    deadline: Box<Deadline>,
    has_trailers: bool,
}

impl HttpBody for Limited {
    type Data = Bytes;
    type Error = axum::Error;

    fn poll_frame(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
    ) -> Poll<Option<Result<Frame<Bytes>, axum::Error>>> {
        let polled = Pin::new(&mut self.body).poll_frame(cx);
        Poll::Ready(match ready!(self.deadline.limit(polled, cx)) {
            Some(in_time) => in_time,
            None if self.has_trailers => {
                let trailers = HeaderMap::from_iter([(GRPC_STATUS, DEADLINE_EXCEEDED)]);
                Some(Ok(Frame::trailers(trailers)))
            }
            None => Some(Err(axum::Error::new("the call's deadline has passed"))),
        })
    }

    fn is_end_stream(&self) -> bool {
        self.body.is_end_stream()
    }

    fn size_hint(&self) -> SizeHint {
        self.body.size_hint()
    }
}
