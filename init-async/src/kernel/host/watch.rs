//! One watch over all waits, so that a short one costs no timer and touches nothing shared.
//!
//! A wait needs a timer, an ear for the shutdown and a place in the graph of waits, but only if it lasts
//! or something is wrong. So each first awaits [`Host::noticed`], and sets those up afterwards. Most have
//! ended by then.

use std::{
    sync::{Arc, atomic::Ordering::SeqCst},
    time::Duration,
};

use tokio::sync::Notify;

use super::{Deadline, Host, after};
use crate::rt::{self, AtomicBool, AtomicUsize};

/// The longest that a wait goes unnoticed.
const ROUND: Duration = Duration::from_millis(100);

const LISTS: usize = 16;

#[derive(Default)]
pub(crate) struct Watch {
    /// The waits that have yet to be noticed. Threads take the lists in turn.
    lists: [List; LISTS],
    alerts: AtomicUsize,
    is_round_due: AtomicBool,
}

/// On a cache line of its own.
#[derive(Default)]
#[repr(align(128))]
struct List(Notify);

impl Watch {
    /// Has every wait noticed at once, for as long as the guard lives.
    pub(crate) fn alert(&self) -> Alert<'_> {
        if self.alerts.fetch_add(1, SeqCst) == 0 {
            self.notice_all();
        }
        Alert(self)
    }

    fn notice_all(&self) {
        self.lists.iter().for_each(|List(waits)| waits.notify_waiters());
    }

    async fn listen(&self, before_waiting: impl FnOnce()) {
        static THREADS: std::sync::atomic::AtomicUsize = std::sync::atomic::AtomicUsize::new(0);
        rt::thread_local!(static LIST: usize = THREADS.fetch_add(1, SeqCst) % LISTS);
        // Made first, so that neither an alert nor the end of a round is missed.
        let noticed = self.lists[LIST.with(|list| *list)].0.notified();
        if self.alerts.load(SeqCst) == 0 {
            before_waiting();
            noticed.await;
        }
    }
}

impl Host {
    /// Completes at the next round of the watch or during an alert, and at once if `deadline` is too near for that.
    pub(crate) async fn noticed(&self, deadline: Option<Deadline>) {
        if deadline.is_some_and(|it| it.limit.is_some_and(|limit| limit < it.began + 2 * ROUND)) {
            return;
        }
        let watch = &self.watch;
        let see_to_a_round = || {
            if !watch.is_round_due.load(SeqCst) && !watch.is_round_due.swap(true, SeqCst) {
                self.runtime.spawn(Box::pin(Round(watch.clone()).run()));
            }
        };
        watch.listen(see_to_a_round).await;
    }
}

pub(crate) struct Alert<'a>(&'a Watch);

impl Drop for Alert<'_> {
    fn drop(&mut self) {
        self.0.alerts.fetch_sub(1, SeqCst);
    }
}

/// Notices all waits when it is dropped, which a runtime that ends does too.
struct Round(Arc<Watch>);

impl Round {
    /// An alert ends it early, so that it does not outlast a shutdown.
    async fn run(self) {
        rt::within(after(Some(ROUND)), self.0.listen(|| ())).await;
    }
}

impl Drop for Round {
    fn drop(&mut self) {
        self.0.is_round_due.store(false, SeqCst);
        self.0.notice_all();
    }
}
