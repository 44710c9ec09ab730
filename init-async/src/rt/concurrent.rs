//! Running many futures on one task, polling only those that were woken.
//!
//! `FuturesUnordered` does this too, but its crate adds a tenth to a user's clean build, and it
//! takes a spent Tokio budget for no progress, and then polls every member in vain.

use std::{
    collections::VecDeque,
    future::poll_fn,
    pin::Pin,
    sync::{
        Arc, Mutex, MutexGuard, PoisonError,
        atomic::{AtomicBool, Ordering::AcqRel},
    },
    task::{Context, Poll, Wake, Waker},
    time::Instant,
};

use super::pace::Pace;
use crate::unwind::discard;

/// A set of futures. Their outputs come as they end, each with the key that it was added under.
pub(crate) struct Concurrent<'a, T> {
    members: Vec<Option<Member<'a, T>>>,
    free: Vec<usize>,
    schedule: Schedule,
    pace: Pace,
}

struct Member<'a, T> {
    key: usize,
    future: Pin<Box<dyn Future<Output = T> + Send + 'a>>,
    bell: Arc<Bell>,
}

/// A member's waker. One that outlives its member may cause another a needless poll, and no more.
struct Bell {
    place: usize,
    is_queued: AtomicBool,
    woken: Arc<Mutex<Woken>>,
}

/// Its lock is the standard one in a model too, since wakers are called under the locks of other crates.
#[derive(Default)]
struct Woken {
    places: VecDeque<usize>,
    task: Option<Waker>,
}

fn lock(woken: &Mutex<Woken>) -> MutexGuard<'_, Woken> {
    woken.lock().unwrap_or_else(PoisonError::into_inner)
}

impl Wake for Bell {
    fn wake(self: Arc<Self>) {
        self.wake_by_ref();
    }

    fn wake_by_ref(self: &Arc<Self>) {
        if !self.is_queued.swap(true, AcqRel) {
            let mut woken = lock(&self.woken);
            woken.places.push_back(self.place);
            let task = woken.task.take();
            drop(woken);
            if let Some(task) = task {
                task.wake();
            }
        }
    }
}

/// Whose turn it is.
#[derive(Default)]
struct Schedule {
    round: VecDeque<usize>,
    woken: Arc<Mutex<Woken>>,
}

impl Schedule {
    /// The next place to poll. One poll of the set begins one new round at most, and ends when the
    /// task's budget does, so that members which are always woken cannot starve other tasks.
    fn poll_next(&mut self, cx: &mut Context<'_>, may_begin_round: &mut bool) -> Poll<usize> {
        if self.round.is_empty() {
            let (task, mut woken) = (cx.waker().clone(), lock(&self.woken));
            if woken.places.is_empty() {
                let earlier = woken.task.replace(task);
                drop(woken);
                drop(earlier);
                return Poll::Pending;
            }
            if std::mem::take(may_begin_round) {
                std::mem::swap(&mut self.round, &mut woken.places);
            }
        }
        if tokio::task::coop::has_budget_remaining()
            && let Some(place) = self.round.pop_front()
        {
            return Poll::Ready(place);
        }
        cx.waker().wake_by_ref();
        Poll::Pending
    }
}

impl<'a, T> Concurrent<'a, T> {
    pub(crate) fn new() -> Self {
        Self { members: Vec::new(), free: Vec::new(), schedule: Schedule::default(), pace: Pace::default() }
    }

    /// Adds a future, which is first polled after all that were added before it.
    pub(crate) fn push(&mut self, key: usize, future: Pin<Box<dyn Future<Output = T> + Send + 'a>>) {
        let place = self.free.pop().unwrap_or(self.members.len());
        let bell = Arc::new(Bell { place, is_queued: AtomicBool::new(true), woken: self.schedule.woken.clone() });
        let member = Some(Member { key, future, bell });
        match self.members.get_mut(place) {
            Some(free) => *free = member,
            None => self.members.push(member),
        }
        self.schedule.round.push_back(place);
        self.pace.begin();
    }

    /// Adds a future whose key does not matter.
    pub(crate) fn add(&mut self, future: Pin<Box<dyn Future<Output = T> + Send + 'a>>) {
        self.push(0, future);
    }

    fn poll_next(&mut self, cx: &mut Context<'_>) -> Poll<Option<(usize, T)>> {
        let mut may_begin_round = true;
        while self.members.len() > self.free.len() {
            let place = std::task::ready!(self.schedule.poll_next(cx, &mut may_begin_round));
            let Some(Member { key, future, bell }) = &mut self.members[place] else { continue };
            // Before the poll, so that a wake during it queues the member again.
            bell.is_queued.swap(false, AcqRel);
            if let Poll::Ready(output) = future.as_mut().poll(&mut Context::from_waker(&bell.clone().into())) {
                let key = *key;
                self.free.push(place);
                self.members[place] = None;
                return Poll::Ready(Some((key, output)));
            }
        }
        Poll::Ready(None)
    }

    /// The next output, or `None` once the set is empty.
    pub(crate) fn next(&mut self) -> impl Future<Output = Option<(usize, T)>> {
        poll_fn(|cx| self.poll_next(cx))
    }

    /// For a caller that adds many: an output that has come meanwhile, or `None` when it may add the next.
    pub(crate) fn catch_up(&mut self) -> impl Future<Output = Option<T>> {
        poll_fn(|cx| {
            if !self.pace.is_batch_full() {
                Poll::Ready(None)
            } else if let Poll::Ready(Some((_, output))) = self.poll_next(cx) {
                self.pace.end();
                Poll::Ready(Some(output))
            } else if self.pace.goes_on(self.members.len() - self.free.len(), Instant::now()) {
                Poll::Ready(None)
            } else {
                // Tokio's `yield_now` would tie this task to its worker, which a member may be about to block.
                cx.waker().wake_by_ref();
                Poll::Pending
            }
        })
    }

    /// All the outputs, as they come.
    pub(crate) async fn collect(mut self) -> Vec<T> {
        let mut outputs = Vec::new();
        while let Some((_, output)) = self.next().await {
            outputs.push(output);
        }
        outputs
    }
}

/// Runs `run` on all of `items` concurrently, and gives the outputs in the order of those.
pub(crate) async fn join_all<I, F: Future + Send>(items: Vec<I>, run: impl Fn(I) -> F) -> Vec<F::Output> {
    let (mut running, mut outputs) = (Concurrent::new(), Vec::with_capacity(items.len()));
    for item in items {
        running.push(outputs.len(), Box::pin(run(item)));
        outputs.push(None);
    }
    while let Some((at, output)) = running.next().await {
        outputs[at] = Some(output);
    }
    let mut ordered = Vec::with_capacity(outputs.len());
    for output in &mut outputs {
        if let Some(output) = output.take() {
            ordered.push(output);
        }
    }
    ordered
}

impl<T> Drop for Concurrent<'_, T> {
    /// One member at a time, since a second panic while the first unwinds would abort the process.
    fn drop(&mut self) {
        for member in &mut self.members {
            discard(member.take());
        }
    }
}
