//! Waiting for one of two things, for many things, or for a condition.

use std::{
    convert::Infallible,
    future::poll_fn,
    pin::{Pin, pin},
    task::{Context, Poll, Waker},
};

use futures_util::{FutureExt, StreamExt, stream::FuturesUnordered};
use tokio::{sync::Notify, task::coop};

use super::{Boxed, Instant, sleep_until};

/// Polls with no waker, so whoever gets `Pending` must see that the future is polled again.
pub(crate) fn poll_once<T>(future: &mut Boxed<T>) -> Poll<T> {
    future
        .as_mut()
        .poll(&mut Context::from_waker(Waker::noop()))
}

pin_project_lite::pin_project! {
    // An `async fn` would hold each future twice, and these nest.
    pub(crate) struct Unless<W, I> {
        #[pin]
        work: W,
        #[pin]
        interrupt: I,
    }
}

/// The output of `work`, or else of `interrupt` if that comes first. `interrupt` is polled only
/// once `work` has had to wait.
pub(crate) fn unless<W: Future, I: Future>(work: W, interrupt: I) -> Unless<W, I> {
    Unless { work, interrupt }
}

impl<W: Future, I: Future> Future for Unless<W, I> {
    type Output = Result<W::Output, I::Output>;

    fn poll(self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<Self::Output> {
        let this = self.project();
        poll_unless(cx, |cx| this.work.poll(cx), |cx| this.interrupt.poll(cx))
    }
}

/// The output of whichever completes first.
pub(crate) fn either<T>(
    a: impl Future<Output = T>,
    b: impl Future<Output = T>,
) -> impl Future<Output = T> {
    unless(a, b).map(|(Ok(output) | Err(output))| output)
}

/// One poll of [`unless`].
#[inline]
pub(crate) fn poll_unless<T, I>(
    cx: &mut Context<'_>,
    work: impl FnOnce(&mut Context<'_>) -> Poll<T>,
    interrupt: impl FnOnce(&mut Context<'_>) -> Poll<I>,
) -> Poll<Result<T, I>> {
    let had_budget = coop::has_budget_remaining();
    match work(cx) {
        Poll::Ready(done) => Poll::Ready(Ok(done)),
        // Work that spends the task's budget on every poll would never leave any for a timer or a channel.
        Poll::Pending if had_budget && !coop::has_budget_remaining() => {
            let mut interrupt = Some(interrupt);
            let once = poll_fn(|cx| interrupt.take().map_or(Poll::Pending, |poll| poll(cx)));
            pin!(coop::unconstrained(once)).poll(cx).map(Err)
        }
        Poll::Pending => interrupt(cx).map(Err),
    }
}

/// Whether `work` finishes by `limit`.
pub(crate) async fn within(limit: Option<Instant>, work: impl Future<Output = ()>) -> bool {
    unless(work, sleep_until(limit)).await.is_ok()
}

/// Waits until `look` finds something. Whoever changes what it looks at must then notify `changed`.
pub(crate) async fn until<T>(changed: &Notify, mut look: impl FnMut() -> Option<T>) -> T {
    if let Some(found) = look() {
        return found;
    }
    loop {
        // Made before looking, so that a change in between is not missed.
        let notified = changed.notified();
        if let Some(found) = look() {
            return found;
        }
        notified.await;
    }
}

/// Runs `run` on all of `items` concurrently, and hands each output to `each` as it comes. The first
/// error of `each` drops the rest.
///
/// Thousands of items are begun in batches, and other tasks run in between. Those that end
/// quickly then do not all hold their memory at once.
pub(crate) async fn concurrently<I, F: Future, E>(
    items: impl IntoIterator<Item = I, IntoIter: ExactSizeIterator>,
    run: impl Fn(I) -> F,
    mut each: impl FnMut(F::Output) -> Result<(), E>,
) -> Result<(), E> {
    let mut items = items.into_iter();
    let batch = (items.len() / MOST_BATCHES).max(SMALLEST_BATCH);
    let mut running = FuturesUnordered::new();
    while items.len() > 0 {
        running.extend(items.by_ref().take(batch).map(|item| async {
            let mut future = pin!(run(item));
            poll_fn(|cx| within_budget(cx, |cx| future.as_mut().poll(cx))).await
        }));
        if items.len() > 0 {
            while let Poll::Ready(Some(output)) =
                poll_fn(|cx| Poll::Ready(running.poll_next_unpin(cx))).await
            {
                each(output)?;
            }
            step_aside().await;
        }
    }
    while let Some(output) = running.next().await {
        each(output)?;
    }
    Ok(())
}

/// The same, with the outputs in the order of `items`.
pub(crate) async fn in_order<I, F: Future>(items: Vec<I>, run: impl Fn(I) -> F) -> Vec<F::Output> {
    let mut outputs = Vec::with_capacity(items.len());
    let numbered = |(at, item)| run(item).map(move |output| (at, output));
    let keep = |output| {
        outputs.push(output);
        Ok::<_, Infallible>(())
    };
    let Ok(()) = concurrently(items.into_iter().enumerate(), numbered, keep).await;
    outputs.sort_unstable_by_key(|(at, _)| *at);
    outputs.into_iter().map(|(_, output)| output).collect()
}

const SMALLEST_BATCH: usize = 128;

/// On a busy runtime, each yield to the other tasks may take long.
const MOST_BATCHES: usize = 256;

/// Once the task's budget is spent, Tokio's channels and timers all say `Pending`, and a set would go
/// on to poll each of its members in vain. A member that wakes itself makes the set yield instead.
pub(crate) fn within_budget<T>(
    cx: &mut Context<'_>,
    poll: impl FnOnce(&mut Context<'_>) -> Poll<T>,
) -> Poll<T> {
    if coop::has_budget_remaining() {
        return poll(cx);
    }
    cx.waker().wake_by_ref();
    Poll::Pending
}

/// Tokio's `yield_now` would tie the task to its worker, which a provider may be about to block.
async fn step_aside() {
    let mut is_first = true;
    poll_fn(|cx| {
        if !std::mem::take(&mut is_first) {
            return Poll::Ready(());
        }
        cx.waker().wake_by_ref();
        Poll::Pending
    })
    .await;
}
