//! One patrol over all waits, so that a short one costs no task and no timer.
//!
//! A wait goes on a list, and most have ended before the patrol comes round. One that lasts through a whole
//! round is *noticed*, and only then sets up what is costly. An alert has all of them noticed at once.

use std::{
    future::poll_fn,
    sync::{Arc, atomic::Ordering::SeqCst},
    task::{Poll, Waker},
    time::Duration,
};

use slab::Slab;
use tokio::sync::Notify;

use super::{Host, after};
use crate::rt::{self, AtomicBool, AtomicUsize, Mutex};

const LISTS: usize = 8;

/// How often the patrol comes round to a wait.
#[derive(Clone, Copy)]
pub(crate) enum Pace {
    /// For a continuation that its caller polls. Noticed, it gets a task.
    Quick,
    /// For work on a task. Noticed, it gets a timer, a listener for the shutdown and a place in the graph of waits.
    Slow,
}

impl Pace {
    fn round(self) -> Duration {
        Duration::from_millis(match self {
            Self::Quick => 1,
            Self::Slow => 50,
        })
    }
}

#[derive(Default)]
pub(crate) struct Patrol {
    /// By pace.
    paces: [PaceLists; 2],
    alerts: AtomicUsize,
    alerted: Notify,
}

/// The waits of one pace.
#[derive(Default)]
struct PaceLists {
    /// Threads take the lists in turn, so that they seldom share one.
    lists: [List; LISTS],
    is_round_due: AtomicBool,
}

/// On a cache line of its own.
#[derive(Default)]
#[repr(align(64))]
struct List(Mutex<Slab<ListedWait>>);

struct ListedWait {
    /// `None` once it has been noticed.
    waker: Option<Waker>,
    has_seen_a_round: bool,
}

/// A wait's place on a list. It must be given back with [`Patrol::leave`].
#[derive(Clone, Copy)]
pub(crate) struct Ticket {
    pace: Pace,
    list: usize,
    key: usize,
}

impl Patrol {
    /// Whether a wait with this timeout needs its timer before the patrol would notice it.
    pub(crate) fn is_too_slow_for(timeout: Option<Duration>) -> bool {
        timeout.is_some_and(|timeout| timeout < 4 * Pace::Slow.round())
    }

    /// Has every wait noticed at once, for as long as the guard lives.
    pub(crate) fn alert(self: &Arc<Self>) -> Alert {
        if self.alerts.fetch_add(1, SeqCst) == 0 {
            self.paces.iter().for_each(PaceLists::notice_all);
            self.alerted.notify_waiters();
        }
        Alert(self.clone())
    }

    /// For a registry that has moved. The rounds that are due on its old runtime may never come.
    pub(crate) fn forget_rounds(&self) {
        for waits in &self.paces {
            waits.is_round_due.store(false, SeqCst);
            waits.notice_all();
        }
    }

    pub(crate) fn leave(&self, ticket: Ticket) {
        let _dropped_outside_the_lock = self.list(ticket).lock().remove(ticket.key);
    }

    fn is_alert(&self) -> bool {
        self.alerts.load(SeqCst) > 0
    }

    fn list(&self, ticket: Ticket) -> &Mutex<Slab<ListedWait>> {
        &self.paces[ticket.pace as usize].lists[ticket.list].0
    }
}

impl PaceLists {
    /// Notices the waits that `is_due` accepts, and says whether any others are left.
    fn notice(&self, is_due: impl Fn(&mut ListedWait) -> bool) -> bool {
        let mut noticed = Vec::new();
        let mut has_others = false;
        for List(list) in &self.lists {
            let mut list = list.lock();
            for (_, entry) in list.iter_mut().filter(|(_, entry)| entry.waker.is_some()) {
                if is_due(entry) {
                    noticed.extend(entry.waker.take())
                } else {
                    has_others = true
                }
            }
            // A burst leaves room behind, which each round would have to go through.
            if list.capacity() > 4 * list.len() + 256 {
                list.shrink_to_fit();
            }
        }
        noticed.into_iter().for_each(Waker::wake);
        has_others
    }

    fn notice_all(&self) {
        self.notice(|_| true);
    }
}

impl Host {
    /// Puts a wait on the patrol's list. `waker` is woken when it is noticed, which may be at once.
    pub(crate) fn enlist(&self, pace: Pace, waker: Waker) -> Ticket {
        static THREADS: std::sync::atomic::AtomicUsize = std::sync::atomic::AtomicUsize::new(0);
        rt::thread_local!(static LIST: usize = THREADS.fetch_add(1, SeqCst) % LISTS);
        let waits = &self.patrol.paces[pace as usize];
        let list = LIST.with(|list| *list);
        let key = waits.lists[list].0.lock().insert(ListedWait {
            waker: Some(waker),
            has_seen_a_round: false,
        });
        // Listed first, so that neither an alert nor the last round is missed.
        if self.patrol.is_alert() {
            let waker = waits.lists[list].0.lock()[key].waker.take();
            waker.into_iter().for_each(Waker::wake);
        } else if !waits.is_round_due.load(SeqCst) && !waits.is_round_due.swap(true, SeqCst) {
            self.runtime.spawn(Box::pin(
                Rounds {
                    patrol: self.patrol.clone(),
                    pace,
                    is_over: false,
                }
                .run(),
            ));
        }
        Ticket { pace, list, key }
    }

    /// Completes when the patrol has noticed it, at the slow pace.
    pub(crate) async fn noticed(&self) {
        if self.patrol.is_alert() {
            return;
        }
        let ticket = poll_fn(|cx| Poll::Ready(self.enlist(Pace::Slow, cx.waker().clone()))).await;
        let enlisted = Enlisted(&self.patrol, ticket);
        poll_fn(|cx| {
            let mut list = enlisted.0.list(ticket).lock();
            let Some(waker) = &mut list[ticket.key].waker else {
                return Poll::Ready(());
            };
            let stale = (!waker.will_wake(cx.waker()))
                .then(|| std::mem::replace(waker, cx.waker().clone()));
            drop((list, stale));
            Poll::Pending
        })
        .await;
    }
}

struct Enlisted<'a>(&'a Patrol, Ticket);

impl Drop for Enlisted<'_> {
    fn drop(&mut self) {
        self.0.leave(self.1);
    }
}

pub(crate) struct Alert(Arc<Patrol>);

impl Drop for Alert {
    fn drop(&mut self) {
        self.0.alerts.fetch_sub(1, SeqCst);
    }
}

/// Goes round for as long as there are waits to notice.
struct Rounds {
    patrol: Arc<Patrol>,
    pace: Pace,
    is_over: bool,
}

impl Rounds {
    async fn run(mut self) {
        let patrol = &self.patrol;
        let waits = &self.patrol.paces[self.pace as usize];
        while !self.is_over {
            // An alert ends a round early, so that none outlasts a shutdown.
            let alerted = rt::until(&patrol.alerted, || patrol.is_alert().then_some(()));
            rt::within(after(Some(self.pace.round())), alerted).await;
            waits.is_round_due.store(false, SeqCst);
            let has_others =
                waits.notice(|entry| std::mem::replace(&mut entry.has_seen_a_round, true));
            self.is_over = !has_others || waits.is_round_due.swap(true, SeqCst);
        }
    }
}

impl Drop for Rounds {
    /// With its runtime gone, nothing would come round again.
    fn drop(&mut self) {
        if !self.is_over {
            let waits = &self.patrol.paces[self.pace as usize];
            waits.is_round_due.store(false, SeqCst);
            waits.notice_all();
        }
    }
}
