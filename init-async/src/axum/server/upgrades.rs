//! The upgraded requests of one connection: one in HTTP/1, and any number in HTTP/2.

use std::{
    future::poll_fn,
    sync::{
        Mutex, MutexGuard, PoisonError,
        atomic::{AtomicBool, Ordering::SeqCst},
    },
    task::Poll,
};

use futures_util::{StreamExt, future::BoxFuture, stream::FuturesUnordered};

use crate::axum::upgrade::Upgraded;

/// Each is kept until its connection closes, so a connection that has had this many is sent away.
pub(super) const MOST_UPGRADES: usize = 1024;

type Cuts = FuturesUnordered<BoxFuture<'static, Upgraded>>;

#[derive(Default)]
pub(super) struct Upgrades {
    /// Most connections have none, and need not take the lock each time that they are polled.
    has_any: AtomicBool,
    cuts: Mutex<Cuts>,
}

impl Upgrades {
    /// Adds one, which completes when it must be cut, and says how many there are now. The caller wakes the
    /// connection's task, for [`next_cut`](Self::next_cut) to see it.
    pub(super) fn add(&self, cut: BoxFuture<'static, Upgraded>) -> usize {
        let cuts = self.cuts();
        cuts.push(cut);
        self.has_any.store(true, SeqCst);
        cuts.len()
    }

    pub(super) async fn next_cut(&self) -> Upgraded {
        poll_fn(|cx| {
            if self.has_any.load(SeqCst)
                && let Poll::Ready(Some(upgraded)) = self.cuts().poll_next_unpin(cx)
            {
                return Poll::Ready(upgraded);
            }
            Poll::Pending
        })
        .await
    }

    fn cuts(&self) -> MutexGuard<'_, Cuts> {
        self.cuts.lock().unwrap_or_else(PoisonError::into_inner)
    }
}
