//! A connection that the server can cut, also after an upgrade has handed it to the user's tasks.

use std::{
    io,
    pin::Pin,
    sync::{Arc, Mutex, MutexGuard, PoisonError},
    task::{Context, Poll, Waker},
};

use tokio::{
    io::{AsyncRead, AsyncWrite, ReadBuf},
    sync::oneshot,
};

/// Any kind of connection.
pub(super) trait Stream: AsyncRead + AsyncWrite + Unpin + Send {}

impl<S: AsyncRead + AsyncWrite + Unpin + Send> Stream for S {}

/// The end that reads and writes.
pub(super) struct Socket {
    shared: Arc<Mutex<Shared>>,
    _alive: oneshot::Receiver<()>,
}

/// The server's end. Dropping it closes the connection, whether or not anybody polls the socket.
pub(super) struct Line {
    shared: Arc<Mutex<Shared>>,
    socket_alive: oneshot::Sender<()>,
}

struct Shared {
    stream: Option<Box<dyn Stream>>,
    /// By [`Half`], since a socket may be split over two tasks.
    waiting: [Option<Waker>; 2],
}

enum Half {
    Read,
    Write,
}

fn lock(shared: &Mutex<Shared>) -> MutexGuard<'_, Shared> {
    shared.lock().unwrap_or_else(PoisonError::into_inner)
}

impl Socket {
    pub(super) fn new(stream: Box<dyn Stream>) -> (Self, Line) {
        let shared = Arc::new(Mutex::new(Shared {
            stream: Some(stream),
            waiting: [None, None],
        }));
        let (socket_alive, _alive) = oneshot::channel();
        (
            Self {
                shared: shared.clone(),
                _alive,
            },
            Line {
                shared,
                socket_alive,
            },
        )
    }

    fn poll<T>(
        &self,
        half: Half,
        cx: &mut Context<'_>,
        operation: impl FnOnce(Pin<&mut Box<dyn Stream>>, &mut Context<'_>) -> Poll<io::Result<T>>,
    ) -> Poll<io::Result<T>> {
        let mut shared = lock(&self.shared);
        let Some(stream) = &mut shared.stream else {
            return Poll::Ready(Err(io::Error::new(
                io::ErrorKind::ConnectionAborted,
                "the server has shut down",
            )));
        };
        let polled = operation(Pin::new(stream), cx);
        if polled.is_pending() {
            shared.waiting[half as usize]
                .get_or_insert_with(|| cx.waker().clone())
                .clone_from(cx.waker());
        }
        polled
    }
}

impl Line {
    /// Completes when the socket has been dropped.
    pub(super) async fn closed(&mut self) {
        self.socket_alive.closed().await;
    }
}

impl Drop for Line {
    fn drop(&mut self) {
        let mut shared = lock(&self.shared);
        let (stream, waiting) = (shared.stream.take(), std::mem::take(&mut shared.waiting));
        drop((shared, stream));
        waiting.into_iter().flatten().for_each(Waker::wake);
    }
}

impl AsyncRead for Socket {
    fn poll_read(
        self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        buffer: &mut ReadBuf<'_>,
    ) -> Poll<io::Result<()>> {
        self.poll(Half::Read, cx, |stream, cx| stream.poll_read(cx, buffer))
    }
}

impl AsyncWrite for Socket {
    fn poll_write(
        self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        bytes: &[u8],
    ) -> Poll<io::Result<usize>> {
        self.poll(Half::Write, cx, |stream, cx| stream.poll_write(cx, bytes))
    }

    fn poll_write_vectored(
        self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        slices: &[io::IoSlice<'_>],
    ) -> Poll<io::Result<usize>> {
        self.poll(Half::Write, cx, |stream, cx| {
            stream.poll_write_vectored(cx, slices)
        })
    }

    fn is_write_vectored(&self) -> bool {
        lock(&self.shared)
            .stream
            .as_ref()
            .is_some_and(AsyncWrite::is_write_vectored)
    }

    fn poll_flush(self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        self.poll(Half::Write, cx, |stream, cx| stream.poll_flush(cx))
    }

    fn poll_shutdown(self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        self.poll(Half::Write, cx, |stream, cx| stream.poll_shutdown(cx))
    }
}
