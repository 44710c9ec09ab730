//! Ties a request's scope to its response body.
//!
//! Whatever would tell the client that the response is complete is held back until the scope has closed.

use std::{
    collections::VecDeque,
    future::poll_fn,
    pin::{Pin, pin},
    task::{Context, Poll, ready},
};

use axum::{
    body::{Body, Bytes, HttpBody},
    http::{
        StatusCode,
        header::{CONTENT_LENGTH, CONTENT_TYPE},
        response::Parts,
    },
    response::Response,
};
use futures_util::future::{Either, select};
use hyper::body::{Frame, SizeHint};

use super::{
    cuttable::Cuttable,
    outcome::{self, Verdict},
    reply::Reply,
    unsettled::Unsettled,
};
use crate::{Error, Outcome};

/// A body that ends within these limits, and without waiting, has its scope closed before the status goes out.
const MOST_BYTES_AHEAD: u64 = 64 * 1024;
const MOST_FRAMES_AHEAD: usize = 64;

/// How much memory a response may take that is held back whole.
const MOST_BYTES_HELD: u64 = 64 * 1024 * 1024;

/// What the request says about how its response is sent.
#[derive(Clone, Copy)]
pub(super) struct Framing {
    pub(super) is_head: bool,
    pub(super) is_connect: bool,
    /// In HTTP/1 a body of known length ends with its last byte. In later versions, trailers may follow.
    pub(super) ends_at_length: bool,
    /// Whether a body of unknown length that is cut short looks complete to the client.
    pub(super) hides_cuts: bool,
}

/// Closes `scope` before the response goes out if that is complete, and otherwise before its end does.
pub(super) async fn close_with(
    scope: Unsettled,
    response: Response,
    framing: Framing,
) -> Response<Reply> {
    let (parts, mut body) = response.into_parts();
    let verdict = Verdict::of_head(&parts);
    let reply = if framing.is_head || has_no_body(parts.status) || body.is_end_stream() {
        Reply::Other(body)
    } else {
        let hint = body.size_hint();
        let length = declared_length(&parts).or(hint.exact());
        let mut first = match length {
            Some(1..) => poll_fn(|cx| Poll::Ready(Pin::new(&mut body).poll_frame(cx))).await,
            _ => Poll::Pending,
        };
        if body.is_end_stream()
            && let Some(bytes) = take_all(&mut first, length)
        {
            // The body may hold a guard of the scope.
            drop(body);
            Reply::Whole(bytes)
        } else {
            let mut scoped = Scoped {
                queue: VecDeque::new(),
                held: 0,
                left: length,
                hint,
                passed: 0,
                verdict,
                ends_at_length: framing.ends_at_length,
                state: BodyState::Streaming(body, scope),
            };
            if let Poll::Ready(item) = first {
                scoped.take_in(item);
            }
            // Boxed, so that the future of every other response stays small.
            let response = Box::pin(close_with_stream(parts, scoped, framing)).await;
            return response.map(Reply::Other);
        }
    };
    match scope.settle(verdict.at_end(None)).await {
        Ok(()) => Response::from_parts(parts, reply),
        Err(error) => outcome::in_place_of(&parts, &error).map(Reply::Other),
    }
}

fn declared_length(parts: &Parts) -> Option<u64> {
    parts
        .headers
        .get(CONTENT_LENGTH)?
        .to_str()
        .ok()?
        .parse()
        .ok()
}

/// Takes the data out of `first` if it has the `expected` length.
fn take_all(first: &mut Poll<Option<Item>>, expected: Option<u64>) -> Option<Bytes> {
    let Poll::Ready(Some(Ok(frame))) = first else {
        return None;
    };
    let data = frame.data_mut()?;
    (Some(data.len() as u64) == expected).then(|| std::mem::take(data))
}

async fn close_with_stream(parts: Parts, mut scoped: Scoped, framing: Framing) -> Response {
    let hides_cuts = framing.hides_cuts
        && scoped.left.is_none()
        && scoped.verdict != Verdict::Failed
        && !is_event_stream(&parts);
    // Reading ahead may begin a transaction, or let an inner layer begin to commit one.
    let had_disposers = hides_cuts && scoped.has_disposers();
    poll_fn(|cx| {
        scoped.read_ahead(cx);
        Poll::Ready(())
    })
    .await;
    if hides_cuts {
        if had_disposers || scoped.has_disposers() {
            Box::pin(scoped.read_to_end()).await;
        }
        if let Some(Err(error)) = scoped.queue.back() {
            if let BodyState::Ended(BodyEnd { scope, outcome }) = scoped.state {
                drop(scope.settle(outcome).await);
            }
            return outcome::in_place_of(&parts, error);
        }
    }
    if let BodyState::Ended(_) = scoped.state
        && let BodyState::Ended(BodyEnd { scope, outcome }) =
            std::mem::replace(&mut scoped.state, BodyState::Closed)
        && let Err(error) = scope.settle(outcome).await
    {
        return outcome::in_place_of(&parts, &error);
    }
    let body = match &scoped.state {
        BodyState::Streaming(_, scope) => {
            let cut = scope.cut();
            Body::new(Cuttable::new(Body::new(scoped), cut))
        }
        _ => Body::new(scoped),
    };
    Response::from_parts(parts, body)
}

fn has_no_body(status: StatusCode) -> bool {
    status.is_informational() || matches!(status, StatusCode::NO_CONTENT | StatusCode::NOT_MODIFIED)
}

/// Each of its events stands alone, and its end tells the client only to come again.
fn is_event_stream(parts: &Parts) -> bool {
    let kind = parts.headers.get(CONTENT_TYPE);
    kind.is_some_and(|kind| kind.as_bytes().starts_with(b"text/event-stream"))
}

type Item = Result<Frame<Bytes>, axum::Error>;

struct Scoped {
    /// Read from the inner body, and not yet passed on.
    queue: VecDeque<Item>,
    /// How many at the back of the queue wait for the closing.
    held: usize,
    /// What the client still expects of the inner body, if it is told a length.
    left: Option<u64>,
    /// The inner body's own hint, and how much has been passed on since.
    hint: SizeHint,
    passed: u64,
    verdict: Verdict,
    ends_at_length: bool,
    state: BodyState,
}

enum BodyState {
    Streaming(Body, Unsettled),
    Ended(BodyEnd),
    Closing(Pin<Box<dyn Future<Output = Result<(), Error>> + Send>>),
    Closed,
}

struct BodyEnd {
    scope: Unsettled,
    outcome: Outcome,
}

impl Scoped {
    /// Reads what is there already.
    fn read_ahead(&mut self, cx: &mut Context<'_>) {
        while matches!(self.state, BodyState::Streaming(..))
            && (self.left == Some(0) || self.has_room())
            && self.read(cx).is_ready()
        {}
    }

    fn has_disposers(&self) -> bool {
        matches!(&self.state, BodyState::Streaming(_, scope) if scope.has_disposers())
    }

    /// Reads all of the inner body into the queue. If it cannot, the queue ends with an error.
    async fn read_to_end(&mut self) {
        let BodyState::Streaming(_, scope) = &self.state else {
            return;
        };
        let cut = scope.cut();
        let read = async {
            let size = |item: &Item| length(item) + size_of::<Item>() as u64;
            let mut held: u64 = self.queue.iter().map(size).sum();
            while matches!(self.state, BodyState::Streaming(..)) && held <= MOST_BYTES_HELD {
                poll_fn(|cx| self.read(cx)).await;
                held += self.queue.back().map_or(0, size);
            }
        };
        let problem = match select(pin!(read), pin!(cut)).await {
            Either::Left(_) => {
                "the response is too long to be held back until its commit, and HTTP/1.0 could not show its failure: \
                 have the proxy speak HTTP/1.1 (`proxy_http_version 1.1` in nginx), or call `finish` in the handler"
            }
            Either::Right(_) => "the request ran out of time",
        };
        if matches!(self.state, BodyState::Streaming(..)) {
            self.queue.push_back(Err(axum::Error::new(problem)));
            self.end(Outcome::Failed);
        } else {
            self.hint = SizeHint::with_exact(self.queue.iter().map(length).sum());
        }
    }

    fn has_room(&self) -> bool {
        self.queue.len() < MOST_FRAMES_AHEAD
            && self.queue.iter().map(length).sum::<u64>() < MOST_BYTES_AHEAD
    }

    /// Moves one frame of the inner body to the queue, or finds its end.
    fn read(&mut self, cx: &mut Context<'_>) -> Poll<()> {
        let BodyState::Streaming(body, _) = &mut self.state else {
            return Poll::Ready(());
        };
        let is_complete = self.ends_at_length && self.left == Some(0);
        let item = if is_complete {
            None
        } else {
            ready!(Pin::new(&mut *body).poll_frame(cx))
        };
        self.take_in(item);
        Poll::Ready(())
    }

    /// Deals with what the inner body has just given.
    fn take_in(&mut self, item: Option<Item>) {
        let is_at_end =
            matches!(&self.state, BodyState::Streaming(body, _) if body.is_end_stream());
        let outcome = match &item {
            None => Some(self.verdict.at_end(None)),
            Some(Err(_)) => Some(Outcome::Failed),
            Some(Ok(frame)) if frame.is_trailers() => {
                Some(self.verdict.at_end(frame.trailers_ref()))
            }
            // HTTP/1 leaves the excess out. Later versions reset the stream.
            Some(data)
                if !self.ends_at_length && self.left.is_some_and(|left| length(data) > left) =>
            {
                Some(Outcome::Failed)
            }
            Some(_) => is_at_end.then(|| self.verdict.at_end(None)),
        };
        if let Some(item) = item {
            self.left = self.left.map(|left| left.saturating_sub(length(&item)));
            self.held += usize::from(outcome.is_some() || self.left == Some(0));
            self.queue.push_back(item);
        }
        if let Some(outcome) = outcome {
            self.end(if self.left.is_some_and(|left| left > 0) {
                Outcome::Failed
            } else {
                outcome
            });
        }
    }

    /// This drops the inner body, which may hold a guard of the scope.
    fn end(&mut self, outcome: Outcome) {
        if let BodyState::Streaming(_, scope) =
            std::mem::replace(&mut self.state, BodyState::Closed)
        {
            self.state = BodyState::Ended(BodyEnd { scope, outcome });
        }
    }

    fn poll_item(&mut self, cx: &mut Context<'_>) -> Poll<Option<Item>> {
        loop {
            if self.queue.len() > self.held {
                return Poll::Ready(self.queue.pop_front());
            }
            match &mut self.state {
                BodyState::Streaming(..) => ready!(self.read(cx)),
                BodyState::Ended(_) => {
                    if let BodyState::Ended(BodyEnd { scope, outcome }) =
                        std::mem::replace(&mut self.state, BodyState::Closed)
                    {
                        self.state = BodyState::Closing(Box::pin(scope.settle(outcome)));
                    }
                }
                BodyState::Closing(closing) => {
                    if let Err(error) = ready!(closing.as_mut().poll(cx)) {
                        self.queue = [self.verdict.cut_short(error)].into();
                    }
                    self.state = BodyState::Closed;
                }
                BodyState::Closed => return Poll::Ready(self.queue.pop_front()),
            }
        }
    }
}

fn length(item: &Item) -> u64 {
    item.as_ref()
        .ok()
        .and_then(Frame::data_ref)
        .map_or(0, |data| data.len() as u64)
}

impl HttpBody for Scoped {
    type Data = Bytes;
    type Error = axum::Error;

    fn poll_frame(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<Option<Item>> {
        let item = ready!(self.poll_item(cx));
        self.passed += item.as_ref().map_or(0, length);
        Poll::Ready(item)
    }

    fn is_end_stream(&self) -> bool {
        matches!(self.state, BodyState::Closed) && self.queue.is_empty()
    }

    fn size_hint(&self) -> SizeHint {
        let mut hint = SizeHint::new();
        hint.set_lower(self.hint.lower().saturating_sub(self.passed));
        self.hint
            .upper()
            .into_iter()
            .for_each(|upper| hint.set_upper(upper.saturating_sub(self.passed)));
        hint
    }
}
