//! A connection that the server can cut, also after an upgrade has handed it to the user's tasks.

use std::{
    any::Any,
    io,
    pin::Pin,
    sync::{
        Arc, Mutex, MutexGuard, PoisonError,
        atomic::{AtomicBool, Ordering::Relaxed},
    },
    task::{Context, Poll, Waker, ready},
    time::Duration,
};

use socket2::SockRef;
use tokio::{
    io::{AsyncRead, AsyncWrite, ReadBuf},
    net::TcpStream,
    sync::oneshot,
};

use super::http2_heads::Http2Heads;

/// Any kind of connection.
pub(super) trait Stream: AsyncRead + AsyncWrite + Unpin + Send + Any {}

impl<S: AsyncRead + AsyncWrite + Unpin + Send + Any> Stream for S {}

/// The TCP connection that `stream` is, or that it speaks TLS over.
pub(super) fn tcp_of(stream: &dyn Stream) -> Option<&TcpStream> {
    let stream: &dyn Any = stream;
    #[cfg(feature = "tls")]
    if let Some(tls) = stream.downcast_ref::<tokio_rustls::server::TlsStream<TcpStream>>() {
        return Some(tls.get_ref().0);
    }
    stream.downcast_ref()
}

/// The end that reads and writes.
///
/// It owns the stream for as long as the connection's task owns the socket, since dropping that task closes both.
/// Before an upgrade it moves the stream to the [`Controls`], where the [`Line`] can reach it.
pub(super) struct Socket {
    own: Option<Box<dyn Stream>>,
    controls: Arc<Controls>,
    /// Whether closing the stream now would reset it.
    resets: bool,
    heads: Option<Http2Heads>,
    _alive: oneshot::Receiver<()>,
}

/// The server's end. Dropping it closes an upgraded connection, whether or not anybody polls the socket.
pub(super) struct Line {
    controls: Arc<Controls>,
    socket_alive: oneshot::Sender<()>,
}

/// How requests steer their socket. It obeys at its next write, which is at the latest that of their response.
#[derive(Default)]
pub(super) struct Controls {
    may_be_upgraded: AtomicBool,
    must_reset: AtomicBool,
    shared: Mutex<SharedStream>,
}

#[derive(Default)]
struct SharedStream {
    stream: Option<Box<dyn Stream>>,
    /// By [`Half`], since a socket may be split over two tasks.
    waiting: [Option<Waker>; 2],
}

enum Half {
    Read,
    Write,
}

impl Controls {
    /// Keeps the connection within the server's reach if the socket is handed to another task.
    pub(super) fn prepare_for_upgrade(&self) {
        self.may_be_upgraded.store(true, Relaxed);
    }

    /// Has the connection end in a reset unless it is shut down in good order, even if the process is killed.
    pub(super) fn reset_if_cut(&self) {
        self.must_reset.store(true, Relaxed);
    }

    fn shared(&self) -> MutexGuard<'_, SharedStream> {
        self.shared.lock().unwrap_or_else(PoisonError::into_inner)
    }
}

impl Socket {
    pub(super) fn new(stream: Box<dyn Stream>, head_timeout: Option<Duration>) -> (Self, Line) {
        let controls = Arc::new(Controls::default());
        let (socket_alive, _alive) = oneshot::channel();
        let socket = Self {
            own: Some(stream),
            controls: controls.clone(),
            resets: false,
            heads: head_timeout.map(Http2Heads::new),
            _alive,
        };
        let line = Line {
            controls,
            socket_alive,
        };
        (socket, line)
    }

    fn set_resets(&mut self, resets: bool) {
        self.resets = resets;
        if let Some(tcp) = self.own.as_deref().and_then(tcp_of) {
            // This fails only if the connection has ended already.
            drop(SockRef::from(tcp).set_linger(resets.then_some(Duration::ZERO)));
        }
    }

    fn obey(&mut self) {
        if !self.resets && self.controls.must_reset.load(Relaxed) {
            self.set_resets(true);
        }
        if self.own.is_some() && self.controls.may_be_upgraded.load(Relaxed) {
            self.controls.shared().stream = self.own.take();
        }
    }

    fn poll<T>(
        &mut self,
        half: Half,
        cx: &mut Context<'_>,
        operation: impl FnOnce(Pin<&mut dyn Stream>, &mut Context<'_>) -> Poll<io::Result<T>>,
    ) -> Poll<io::Result<T>> {
        if let Some(stream) = &mut self.own {
            return operation(Pin::new(&mut **stream), cx);
        }
        let mut shared = self.controls.shared();
        let Some(stream) = &mut shared.stream else {
            return Poll::Ready(Err(io::Error::new(
                io::ErrorKind::ConnectionAborted,
                "the server has shut down",
            )));
        };
        let polled = operation(Pin::new(&mut **stream), cx);
        if polled.is_pending() {
            shared.waiting[half as usize]
                .get_or_insert_with(|| cx.waker().clone())
                .clone_from(cx.waker());
        }
        polled
    }
}

impl Line {
    pub(super) fn controls(&self) -> Arc<Controls> {
        self.controls.clone()
    }

    /// Completes when the socket has been dropped.
    pub(super) async fn closed(&mut self) {
        self.socket_alive.closed().await;
    }
}

impl Drop for Line {
    fn drop(&mut self) {
        let SharedStream { stream, waiting } = std::mem::take(&mut *self.controls.shared());
        drop(stream);
        waiting.into_iter().flatten().for_each(Waker::wake);
    }
}

impl AsyncRead for Socket {
    fn poll_read(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        buffer: &mut ReadBuf<'_>,
    ) -> Poll<io::Result<()>> {
        let earlier = buffer.filled().len();
        let polled = self.poll(Half::Read, cx, |stream, cx| stream.poll_read(cx, buffer));
        match &mut self.heads {
            Some(heads) if polled.is_pending() => heads.check(cx)?,
            Some(heads) => heads.follow(&buffer.filled()[earlier..]),
            None => {}
        }
        polled
    }
}

impl AsyncWrite for Socket {
    fn poll_write(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        bytes: &[u8],
    ) -> Poll<io::Result<usize>> {
        self.obey();
        self.poll(Half::Write, cx, |stream, cx| stream.poll_write(cx, bytes))
    }

    fn poll_write_vectored(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        slices: &[io::IoSlice<'_>],
    ) -> Poll<io::Result<usize>> {
        self.obey();
        self.poll(Half::Write, cx, |stream, cx| {
            stream.poll_write_vectored(cx, slices)
        })
    }

    fn is_write_vectored(&self) -> bool {
        match &self.own {
            Some(stream) => stream.is_write_vectored(),
            None => self
                .controls
                .shared()
                .stream
                .as_ref()
                .is_some_and(AsyncWrite::is_write_vectored),
        }
    }

    fn poll_flush(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        self.poll(Half::Write, cx, |stream, cx| stream.poll_flush(cx))
    }

    fn poll_shutdown(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        ready!(self.poll(Half::Write, cx, |stream, cx| stream.poll_shutdown(cx)))?;
        if self.resets {
            self.set_resets(false);
        }
        Poll::Ready(Ok(()))
    }
}
