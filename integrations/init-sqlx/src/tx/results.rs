//! Carries what a statement yields from its task to its caller.

use std::sync::Arc;

use futures_util::{
    StreamExt,
    stream::{self, BoxStream},
};
use sqlx::Error;
use tokio::sync::{OwnedSemaphorePermit, Semaphore, mpsc};

/// How many rows a statement reads ahead of its caller, while nothing else waits for the connection.
const ROWS_AHEAD: usize = 64;

enum Message<T> {
    /// The permit is room for one more row once this has been read or dropped.
    Item(T, Option<OwnedSemaphorePermit>),
    End(Result<(), Error>),
}

pub(super) struct Writer<T> {
    messages: mpsc::UnboundedSender<Message<T>>,
    room: Arc<Semaphore>,
}

/// Holds a [`Writer`] to the pace of its reader.
pub(super) struct Pace(Arc<Semaphore>);

impl Pace {
    pub(super) fn stop_waiting_for_the_reader(&self) {
        self.0.close();
    }
}

/// The reader gets [`ended`] if the writer is dropped before its [`end`](Writer::end).
pub(super) fn channel<T: Send + 'static>() -> (Writer<T>, Pace, BoxStream<'static, Result<T, Error>>)
{
    let (messages, received) = mpsc::unbounded_channel();
    let room = Arc::new(Semaphore::new(ROWS_AHEAD));
    let reader = stream::unfold(Some(received), |received| async move {
        let mut received = received?;
        match received.recv().await {
            Some(Message::Item(item, _room)) => Some((Ok(item), Some(received))),
            Some(Message::End(Ok(()))) => None,
            Some(Message::End(Err(error))) => Some((Err(error), None)),
            None => Some((Err(ended()), None)),
        }
    });
    let pace = Pace(room.clone());
    (Writer { messages, room }, pace, reader.fuse().boxed())
}

impl<T> Writer<T> {
    pub(super) fn has_reader(&self) -> bool {
        !self.messages.is_closed()
    }

    /// Gives `false` if the reader is gone.
    pub(super) async fn send(&self, item: T) -> bool {
        let room = self.room.clone().acquire_owned().await.ok();
        self.messages.send(Message::Item(item, room)).is_ok()
    }

    pub(super) fn end(self, result: Result<(), Error>) {
        // The reader may be gone.
        drop(self.messages.send(Message::End(result)));
    }
}

pub(super) fn ended() -> Error {
    Error::InvalidArgument(
        "this transaction has ended: a `Tx` lasts until its scope closes or finishes it, \
         so keep the scope open for later work, or use the pool"
            .into(),
    )
}
