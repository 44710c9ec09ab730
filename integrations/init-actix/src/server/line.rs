//! One connection, and what its requests can do to it.

use std::{
    cell::Cell,
    io,
    pin::Pin,
    rc::Rc,
    task::{Context, Poll, ready},
};

use futures_util::{Stream, StreamExt, stream};
use init_async::CancellationToken;
use tokio::{
    io::{AsyncRead, AsyncWrite, ReadBuf},
    net::TcpStream,
};
use tokio_util::task::{AbortOnDropHandle, TaskTracker};

/// What a connection shares with its requests, as their `conn_data`.
pub(crate) struct Line {
    /// Cancelled when the server stops accepting.
    pub(crate) stopped: CancellationToken,
    /// What the worker waits for before it ends.
    pub(crate) work: TaskTracker,
    /// Drops the connection.
    pub(super) cut: CancellationToken,
    unframed: Cell<Unframed>,
}

/// How far a body has got whose end the client can tell only by the closing of the connection.
#[derive(Clone, Copy, PartialEq)]
enum Unframed {
    None,
    Streaming,
    /// It is complete, but may not all have been written.
    Flushing,
}

impl Line {
    pub(super) fn new(stopped: CancellationToken, work: TaskTracker) -> Rc<Self> {
        Rc::new(Self {
            stopped,
            work,
            cut: CancellationToken::new(),
            unframed: Cell::new(Unframed::None),
        })
    }

    /// Drops the connection at `signal`, unless the handle has been dropped by then.
    pub(crate) fn cut_when(
        &self,
        signal: impl Future<Output = ()> + Send + 'static,
    ) -> AbortOnDropHandle<()> {
        let cut = self.cut.clone();
        AbortOnDropHandle::new(tokio::spawn(async move {
            signal.await;
            cut.cancel();
        }))
    }

    /// Has the connection end in a reset, unless all of `body` is sent.
    pub(crate) fn reset_unless_complete<S: Stream + Unpin>(
        self: Rc<Self>,
        mut body: S,
    ) -> impl Stream<Item = S::Item> {
        self.unframed.set(Unframed::Streaming);
        // actix-web polls no body after its error.
        stream::poll_fn(move |cx| {
            let item = ready!(body.poll_next_unpin(cx));
            if item.is_none() {
                self.unframed.set(Unframed::Flushing);
            }
            Poll::Ready(item)
        })
    }
}

/// A connection that closes in good order only if that cannot pass for the end of a body that was cut.
pub(super) struct Socket {
    pub(super) stream: TcpStream,
    pub(super) line: Rc<Line>,
}

impl Drop for Socket {
    fn drop(&mut self) {
        if self.line.unframed.get() != Unframed::None {
            // It fails only if the connection is gone already.
            drop(self.stream.set_zero_linger());
        }
    }
}

impl AsyncRead for Socket {
    fn poll_read(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        buffer: &mut ReadBuf<'_>,
    ) -> Poll<io::Result<()>> {
        Pin::new(&mut self.stream).poll_read(cx, buffer)
    }
}

impl AsyncWrite for Socket {
    fn poll_write(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        bytes: &[u8],
    ) -> Poll<io::Result<usize>> {
        Pin::new(&mut self.stream).poll_write(cx, bytes)
    }

    fn poll_write_vectored(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        slices: &[io::IoSlice<'_>],
    ) -> Poll<io::Result<usize>> {
        Pin::new(&mut self.stream).poll_write_vectored(cx, slices)
    }

    fn is_write_vectored(&self) -> bool {
        self.stream.is_write_vectored()
    }

    fn poll_flush(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        Pin::new(&mut self.stream).poll_flush(cx)
    }

    /// actix-web calls this once it has written all that it has.
    fn poll_shutdown(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        if self.line.unframed.get() == Unframed::Streaming {
            return Poll::Ready(Err(io::ErrorKind::ConnectionAborted.into()));
        }
        self.line.unframed.set(Unframed::None);
        Pin::new(&mut self.stream).poll_shutdown(cx)
    }
}
