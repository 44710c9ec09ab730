//! Reading a response's body, to learn when it is complete before the client does.

use std::{
    collections::VecDeque,
    future::poll_fn,
    pin::Pin,
    task::{Context, Poll, ready},
};

use actix_web::{
    body::{BodySize, BoxBody, MessageBody},
    dev::ResponseHead,
    http::header::CONTENT_LENGTH,
    web::Bytes,
};
use futures_util::{StreamExt, stream};

use super::{BodyError, Relayed};

/// A body that ends within these limits, and without waiting, has its scope closed before the status goes out.
const MOST_BYTES_AHEAD: usize = 64 * 1024;
const MOST_CHUNKS_AHEAD: usize = 64;

pub(super) enum Ahead {
    /// The body is complete, and this stands for it.
    All(BoxBody),
    Part(Reader),
}

/// Reads what is there already.
pub(super) async fn read_ahead(body: BoxBody, head: &ResponseHead) -> Ahead {
    let size = body.size();
    let mut reader = match body.try_into_bytes() {
        Ok(bytes) => return Ahead::All(bytes.boxed()),
        Err(body) => Reader::new(body, head),
    };
    let mut chunks = Vec::new();
    while chunks.len() < MOST_CHUNKS_AHEAD
        && chunks.iter().map(Bytes::len).sum::<usize>() < MOST_BYTES_AHEAD
    {
        match poll_fn(|cx| Poll::Ready(reader.poll_step(cx))).await {
            Poll::Ready(Step::More(chunk)) => chunks.push(chunk),
            Poll::Ready(Step::Last(last)) => {
                chunks.extend(last);
                let chunks = stream::iter(chunks).map(Ok).boxed_local();
                return Ahead::All(Relayed::boxed(size, chunks));
            }
            Poll::Ready(failed) => {
                reader.ahead.push_back(failed);
                break;
            }
            Poll::Pending => break,
        }
    }
    for chunk in chunks.into_iter().rev() {
        reader.ahead.push_front(Step::More(chunk));
    }
    Ahead::Part(reader)
}

/// Reads a streamed body, and tells its last chunk from the others.
pub(super) struct Reader {
    body: BoxBody,
    /// What has been read ahead.
    ahead: VecDeque<Step>,
    /// What the client still expects, if it is told a length.
    left: Option<u64>,
}

pub(super) enum Step {
    More(Bytes),
    /// The body is complete with this.
    Last(Option<Bytes>),
    Failed(BodyError),
}

impl Reader {
    fn new(body: BoxBody, head: &ResponseHead) -> Self {
        let left = match body.size() {
            BodySize::Sized(length) => Some(length),
            // actix-web sends the handler's own header only with a body that is not chunked.
            _ if head.chunked() => None,
            _ => (head.headers.get(CONTENT_LENGTH)).and_then(|it| it.to_str().ok()?.parse().ok()),
        };
        Self {
            body,
            ahead: VecDeque::new(),
            left,
        }
    }

    fn poll_step(&mut self, cx: &mut Context<'_>) -> Poll<Step> {
        if self.left == Some(0) {
            return Poll::Ready(Step::Last(None));
        }
        let mut chunk = loop {
            match ready!(Pin::new(&mut self.body).poll_next(cx)) {
                // actix-web would send an empty chunk as the end of the body.
                Some(Ok(chunk)) if chunk.is_empty() => {}
                Some(Ok(chunk)) => break chunk,
                Some(Err(error)) => return Poll::Ready(Step::Failed(error)),
                None if self.left.is_none() => return Poll::Ready(Step::Last(None)),
                None => {
                    return Poll::Ready(Step::Failed("the body is shorter than it said".into()));
                }
            }
        };
        Poll::Ready(match &mut self.left {
            Some(left) if *left <= chunk.len() as u64 => {
                Step::Last(Some(chunk.split_to(*left as usize)))
            }
            Some(left) => {
                *left -= chunk.len() as u64;
                Step::More(chunk)
            }
            None => Step::More(chunk),
        })
    }

    /// Whether the client is told a length.
    pub(super) fn has_length(&self) -> bool {
        self.left.is_some()
    }

    pub(super) async fn next(&mut self) -> Step {
        match self.ahead.pop_front() {
            Some(step) => step,
            None => poll_fn(|cx| self.poll_step(cx)).await,
        }
    }
}
