//! A streamed body that is dropped when its scope is cut, even if a stalled client keeps it from being polled.

use std::{
    pin::{Pin, pin},
    sync::{Arc, Mutex, MutexGuard, PoisonError},
    task::{Context, Poll, Waker},
};

use axum::body::{Body, Bytes, HttpBody};
use futures_util::future::{Either, select};
use hyper::body::{Frame, SizeHint};
use tokio::{runtime::Handle, sync::oneshot};

pub(super) struct Cuttable {
    shared: Arc<Mutex<Shared>>,
    /// Dropped to end the task that waits for the cut.
    _alive: oneshot::Sender<()>,
}

struct Shared {
    body: Option<Body>,
    reader: Waker,
}

fn lock(shared: &Mutex<Shared>) -> MutexGuard<'_, Shared> {
    shared.lock().unwrap_or_else(PoisonError::into_inner)
}

impl Cuttable {
    pub(super) fn new(body: Body, cut: impl Future<Output = ()> + Send + 'static) -> Self {
        let shared = Arc::new(Mutex::new(Shared {
            body: Some(body),
            reader: Waker::noop().clone(),
        }));
        let (_alive, ended) = oneshot::channel();
        let weak = Arc::downgrade(&shared);
        let cutter = async move {
            if let Either::Right(_) = select(ended, pin!(cut)).await
                && let Some(shared) = weak.upgrade()
            {
                let body = lock(&shared).body.take();
                drop(body);
                let reader = lock(&shared).reader.clone();
                reader.wake();
            }
        };
        if let Ok(runtime) = Handle::try_current() {
            runtime.spawn(cutter);
        }
        Self { shared, _alive }
    }
}

impl HttpBody for Cuttable {
    type Data = Bytes;
    type Error = axum::Error;

    fn poll_frame(
        self: Pin<&mut Self>,
        cx: &mut Context<'_>,
    ) -> Poll<Option<Result<Frame<Bytes>, axum::Error>>> {
        let mut shared = lock(&self.shared);
        shared.reader.clone_from(cx.waker());
        match &mut shared.body {
            Some(body) => Pin::new(body).poll_frame(cx),
            None => Poll::Ready(Some(Err(axum::Error::new("the request ran out of time")))),
        }
    }

    fn is_end_stream(&self) -> bool {
        lock(&self.shared)
            .body
            .as_ref()
            .is_some_and(Body::is_end_stream)
    }

    fn size_hint(&self) -> SizeHint {
        lock(&self.shared)
            .body
            .as_ref()
            .map(Body::size_hint)
            .unwrap_or_default()
    }
}
