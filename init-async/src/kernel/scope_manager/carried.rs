//! A request's continuation, polled by the caller who waits for it, so that a short wait costs no task.
//!
//! Between two polls the continuation lies where the patrol can reach it. Once it is noticed it gets a task, and the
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
    Patrolled(Patrolled<W>),
    OnTask(oneshot::Receiver<W::Output>),
    Ended,
}

pub(crate) struct Patrolled<W: Work> {
    parking: Arc<Parking<W>>,
    ticket: Ticket,
}

/// What the caller and the patrol share.
struct Parking<W: Work> {
    place: OwnedPlace,
    /// The caller's, for the task.
    runtime: Nearby,
    span: Span,
    parked: Mutex<Parked<W>>,
}

enum Parked<W: Work> {
    /// With the caller's waker.
    Continuation(Continuation<W>, Waker),
    /// The caller is polling the continuation, or has let go of it.
    Nothing,
    /// The patrol noticed the continuation while the caller was polling it.
    Notice,
    /// The patrol is giving it a task.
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
                        Self::Patrolled(Patrolled::new(continuation, runtime, cx.waker().clone()))
                    }
                },
            },
            Self::Patrolled(patrolled) => match patrolled.parking.take(cx.waker()) {
                Parked::Continuation(mut continuation, waker) => match continuation.poll(cx) {
                    Poll::Ready(output) => return Poll::Ready(Some(output)),
                    Poll::Pending => {
                        patrolled.parking.put_back(continuation, waker);
                        Self::Patrolled(patrolled)
                    }
                },
                Parked::Task(output) => Self::OnTask(output),
                _ => Self::Patrolled(patrolled),
            },
            other => other,
        };
        let Self::OnTask(output) = self else {
            return Poll::Pending;
        };
        Pin::new(output).poll(cx).map(Result::ok)
    }
}

impl<W: Work> Patrolled<W> {
    fn new(continuation: Continuation<W>, runtime: Nearby, caller: Waker) -> Self {
        let place = continuation.place().owned();
        let parked = Mutex::new(Parked::Continuation(continuation, caller));
        let parking = Arc::new(Parking {
            place,
            runtime,
            span: Span::current(),
            parked,
        });
        Self {
            ticket: parking
                .place
                .host()
                .enlist(Pace::Quick, parking.clone().into()),
            parking,
        }
    }
}

impl<W: Work> Drop for Patrolled<W> {
    fn drop(&mut self) {
        self.parking.place.host().patrol.leave(self.ticket);
        let left = std::mem::replace(&mut *self.parking.parked.lock(), Parked::Nothing);
        if let Parked::Continuation(continuation, _) = left {
            continuation.spawn_for(&self.parking.runtime, self.parking.span.clone());
        }
    }
}

impl<W: Work> Parking<W> {
    /// Takes what is there for the caller, whose waker this now is.
    fn take(&self, caller: &Waker) -> Parked<W> {
        let mut parked = self.parked.lock();
        if let Parked::Continuation(_, waker) | Parked::Moving(waker) = &mut *parked {
            waker.clone_from(caller);
        }
        if matches!(*parked, Parked::Moving(_)) {
            Parked::Nothing
        } else {
            std::mem::replace(&mut parked, Parked::Nothing)
        }
    }

    fn put_back(&self, continuation: Continuation<W>, caller: Waker) {
        let before = std::mem::replace(
            &mut *self.parked.lock(),
            Parked::Continuation(continuation, caller),
        );
        if matches!(before, Parked::Notice) {
            self.notice();
        }
    }

    fn notice(&self) {
        let mut parked = self.parked.lock();
        let Parked::Continuation(continuation, caller) =
            std::mem::replace(&mut *parked, Parked::Notice)
        else {
            return;
        };
        *parked = Parked::Moving(caller);
        // A runtime that has ended drops the task, and so the user's future, right here.
        drop(parked);
        let task = Parked::Task(continuation.spawn_for(&self.runtime, self.span.clone()));
        let before = std::mem::replace(&mut *self.parked.lock(), task);
        if let Parked::Moving(caller) = before {
            caller.wake();
        }
    }
}

/// This is how the patrol says that it has noticed the continuation.
impl<W: Work> Wake for Parking<W> {
    fn wake(self: Arc<Self>) {
        self.notice();
    }
}
