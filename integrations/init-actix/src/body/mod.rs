//! Ties a request's scope to its response body.
//!
//! Whatever would tell the client that the response is complete is held back until the scope has closed.

mod reader;

use std::{
    pin::Pin,
    task::{Context, Poll},
};

use actix_web::{
    HttpResponse,
    body::{BodySize, BoxBody, MessageBody},
    dev::{RequestHead, ResponseHead},
    http::{
        Method, StatusCode, Version,
        header::{HeaderName, VARY},
    },
    web::Bytes,
};
use futures_util::{
    StreamExt,
    stream::{self, LocalBoxStream},
};
use init_async::{Error, Outcome};
use reader::{Ahead, Reader, Step, read_ahead};
use tokio_util::task::AbortOnDropHandle;

use crate::unsettled::Unsettled;

type BodyError = Box<dyn std::error::Error>;
type Chunks = LocalBoxStream<'static, Result<Bytes, BodyError>>;

/// Closes the scope before the response goes out if that is complete, and otherwise before its end does.
pub(crate) async fn close_with(
    unsettled: Unsettled,
    request: &RequestHead,
    response: HttpResponse,
) -> HttpResponse {
    let status = response.status();
    let has_failed =
        status.is_client_error() || status.is_server_error() || response.error().is_some();
    let outcome = if has_failed {
        Outcome::Failed
    } else {
        Outcome::Succeeded
    };
    let (mut response, body) = response.into_parts();
    let size = body.size();

    let body = if matches!(status, StatusCode::NO_CONTENT | StatusCode::NOT_MODIFIED) {
        unsent(body, BodySize::None)
    } else if request.method == Method::HEAD || size.is_eof() {
        unsent(body, size)
    } else if status == StatusCode::SWITCHING_PROTOCOLS {
        Relayed::boxed(size, upgraded(body, &unsettled))
    } else {
        match read_ahead(body, response.head()).await {
            Ahead::All(body) => body,
            Ahead::Part(reader) => {
                let is_unframed = !reader.has_length()
                    && (request.version < Version::HTTP_11 || !response.head().chunked());
                let must_show_a_cut = is_unframed && unsettled.is_outermost;
                let line = unsettled.line.clone();
                let mut chunks = streamed(reader, unsettled, outcome);
                match line {
                    _ if !must_show_a_cut => {}
                    Some(line) => chunks = line.reset_unless_complete(chunks).boxed_local(),
                    // Only a `Server` can reset the connection, so the lack of a last chunk has to show it.
                    None => response.head_mut().no_chunking(false),
                }
                return response.set_body(Relayed::boxed(size, chunks));
            }
        }
    };
    match unsettled.settle(outcome).await {
        Ok(()) => response.set_body(body),
        Err(error) => in_place_of(response.head(), &error),
    }
}

/// actix-web would poll even a body that it does not send, and after the scope has closed.
fn unsent(body: BoxBody, size: BodySize) -> BoxBody {
    drop(body);
    Relayed::boxed(size, stream::empty().boxed_local())
}

/// The chunks of `reader`. The scope is closed before the last of them.
fn streamed(reader: Reader, unsettled: Unsettled, outcome: Outcome) -> Chunks {
    let cut = Cut::of(&unsettled);
    let chunks = stream::unfold(Some((reader, unsettled)), move |state| async move {
        let (mut reader, unsettled) = state?;
        let (outcome, last) = match reader.next().await {
            Step::More(chunk) => return Some((Ok(chunk), Some((reader, unsettled)))),
            Step::Last(chunk) => (outcome, chunk.map(Ok)),
            Step::Failed(error) => (Outcome::Failed, Some(Err(error))),
        };
        // The body may hold a guard of the scope.
        drop(reader);
        match unsettled.settle(outcome).await {
            Ok(()) => Some((last?, None)),
            Err(error) => {
                tracing::error!("cutting a response short: {error:?}");
                Some((Err(error.into()), None))
            }
        }
    });
    until_cut(chunks.boxed_local(), cut)
}

/// The response for a commit that failed before the status went out.
fn in_place_of(replaced: &ResponseHead, error: &Error) -> HttpResponse {
    tracing::error!("request failed: {error:?}");
    let mut response = HttpResponse::InternalServerError();
    for (name, value) in replaced.headers.iter().filter(|(name, _)| is_kept(name)) {
        response.append_header((name.clone(), value.clone()));
    }
    response.finish()
}

/// Any other header, such as a cookie or a location, may speak of what was not committed.
fn is_kept(name: &HeaderName) -> bool {
    name == VARY
        || name.as_str().starts_with("access-control-")
        || name == "x-request-id"
        || name == "request-id"
}

/// The body of a 101 is all that the upgraded connection sends, so it keeps what the request has used alive.
fn upgraded(mut body: BoxBody, unsettled: &Unsettled) -> Chunks {
    let in_use = unsettled.scope.keep_in_use();
    let chunks = stream::poll_fn(move |cx| {
        let _in_use = &in_use;
        Pin::new(&mut body).poll_next(cx)
    });
    until_cut(chunks.boxed_local(), Cut::of(unsettled))
}

/// Completes when a change or the shutdown can wait for the request no longer.
struct Cut {
    signal: Pin<Box<dyn Future<Output = ()>>>,
    /// A body is not polled while its client does not read, so a `Server` watches too.
    _watch: Option<AbortOnDropHandle<()>>,
}

impl Cut {
    fn of(unsettled: &Unsettled) -> Self {
        let line = unsettled.line.as_ref();
        Self {
            signal: Box::pin(unsettled.scope.cut()),
            _watch: line.map(|line| line.cut_when(unsettled.scope.cut())),
        }
    }
}

fn until_cut(chunks: Chunks, cut: Cut) -> Chunks {
    stream::unfold(Some((chunks, cut)), |state| async move {
        let (mut chunks, mut cut) = state?;
        let chunk = tokio::select! {
            biased;
            () = &mut cut.signal => return Some((Err("the request has run out of time".into()), None)),
            chunk = chunks.next() => chunk?,
        };
        Some((chunk, Some((chunks, cut))))
    })
    .boxed_local()
}

/// A body that declares the size of the one that it stands for.
struct Relayed {
    size: BodySize,
    chunks: stream::Fuse<Chunks>,
}

impl Relayed {
    fn boxed(size: BodySize, chunks: Chunks) -> BoxBody {
        BoxBody::new(Self {
            size,
            chunks: chunks.fuse(),
        })
    }
}

impl MessageBody for Relayed {
    type Error = BodyError;

    fn size(&self) -> BodySize {
        self.size
    }

    fn poll_next(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
    ) -> Poll<Option<Result<Bytes, BodyError>>> {
        self.chunks.poll_next_unpin(cx)
    }
}
