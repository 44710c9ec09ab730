//! A request's continuation, polled by the caller who waits for it, so that a short wait costs no task.
//!
//! Between two polls the continuation lies where the watch can reach it. Once it is noticed it gets a task, and the
//! caller only waits for that. So a caller who is no longer polled holds nothing up.

use std::{
    pin::Pin,
    sync::Arc,
    task::{Context, Poll, Wake, Waker},
};

use tokio::sync::oneshot;
use tracing::Span;

use super::{Continuation, OwnedPlace, Work};
use crate::{
    kernel::host::{Pace, Ticket},
    rt::{Mutex, Nearby},
};

/// It must be polled as soon as it is made.
pub(crate) enum Carried<W: Work> {
    Unpolled(Continuation<W>),
    Watched(Watched<W>),
    OnTask(oneshot::Receiver<W::Output>),
    Ended,
}

pub(crate) struct Watched<W: Work> {
    shelf: Arc<Shelf<W>>,
    ticket: Ticket,
}

/// What the caller and the watch share.
struct Shelf<W: Work> {
    place: OwnedPlace,
    /// The caller's, for the task.
    runtime: Nearby,
    span: Span,
    holds: Mutex<Holds<W>>,
}

enum Holds<W: Work> {
    /// With the caller's waker.
    Continuation(Continuation<W>, Waker),
    /// The caller is polling the continuation, or has let go of it.
    Nothing,
    /// It was noticed meanwhile.
    Notice,
    /// The watch is giving it a task.
    Moving(Waker),
    Task(oneshot::Receiver<W::Output>),
}

impl<W: Work> Carried<W> {
    /// `None` if no runtime was left to finish the continuation on.
    pub(crate) fn poll(&mut self, cx: &mut Context<'_>) -> Poll<Option<W::Output>> {
        *self = match std::mem::replace(self, Self::Ended) {
            Self::Unpolled(mut continuation) => match continuation.poll(cx) {
                Poll::Ready(output) => return Poll::Ready(Some(output)),
                Poll::Pending => match Nearby::here() {
                    // The user's code may need a runtime's timers and sockets.
                    runtime if runtime.is_plain_thread() => Self::OnTask(continuation.spawn()),
                    runtime => {
                        Self::Watched(Watched::new(continuation, runtime, cx.waker().clone()))
                    }
                },
            },
            Self::Watched(watched) => match watched.shelf.take(cx.waker()) {
                Holds::Continuation(mut continuation, waker) => match continuation.poll(cx) {
                    Poll::Ready(output) => return Poll::Ready(Some(output)),
                    Poll::Pending => {
                        watched.shelf.put_back(continuation, waker);
                        Self::Watched(watched)
                    }
                },
                Holds::Task(output) => Self::OnTask(output),
                _ => Self::Watched(watched),
            },
            other => other,
        };
        let Self::OnTask(output) = self else {
            return Poll::Pending;
        };
        Pin::new(output).poll(cx).map(Result::ok)
    }
}

impl<W: Work> Watched<W> {
    fn new(continuation: Continuation<W>, runtime: Nearby, caller: Waker) -> Self {
        let (place, holds) = (
            continuation.place().owned(),
            Mutex::new(Holds::Continuation(continuation, caller)),
        );
        let shelf = Arc::new(Shelf {
            place,
            runtime,
            span: Span::current(),
            holds,
        });
        Self {
            ticket: shelf.place.host().enlist(Pace::Quick, shelf.clone().into()),
            shelf,
        }
    }
}

impl<W: Work> Drop for Watched<W> {
    fn drop(&mut self) {
        self.shelf.place.host().watch.leave(self.ticket);
        let left = std::mem::replace(&mut *self.shelf.holds.lock(), Holds::Nothing);
        if let Holds::Continuation(continuation, _) = left {
            continuation.spawn_for(&self.shelf.runtime, self.shelf.span.clone());
        }
    }
}

impl<W: Work> Shelf<W> {
    /// Takes what is there for the caller, whose waker this now is.
    fn take(&self, caller: &Waker) -> Holds<W> {
        let mut holds = self.holds.lock();
        if let Holds::Continuation(_, waker) | Holds::Moving(waker) = &mut *holds {
            waker.clone_from(caller);
        }
        if matches!(*holds, Holds::Moving(_)) {
            Holds::Nothing
        } else {
            std::mem::replace(&mut holds, Holds::Nothing)
        }
    }

    fn put_back(&self, continuation: Continuation<W>, caller: Waker) {
        let before = std::mem::replace(
            &mut *self.holds.lock(),
            Holds::Continuation(continuation, caller),
        );
        if matches!(before, Holds::Notice) {
            self.notice();
        }
    }

    fn notice(&self) {
        let mut holds = self.holds.lock();
        let Holds::Continuation(continuation, caller) =
            std::mem::replace(&mut *holds, Holds::Notice)
        else {
            return;
        };
        *holds = Holds::Moving(caller);
        // A runtime that has ended drops the task, and so the user's future, right here.
        drop(holds);
        let task = Holds::Task(continuation.spawn_for(&self.runtime, self.span.clone()));
        let before = std::mem::replace(&mut *self.holds.lock(), task);
        if let Holds::Moving(caller) = before {
            caller.wake();
        }
    }
}

/// This is how the watch says that it has noticed the continuation.
impl<W: Work> Wake for Shelf<W> {
    fn wake(self: Arc<Self>) {
        self.notice();
    }
}
