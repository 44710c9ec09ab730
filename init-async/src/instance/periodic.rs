//! Work that is done again and again.

use std::{sync::Arc, time::Duration};

use futures_util::{Stream, StreamExt, stream};

use super::{Completion, Instance, Setback, boxed, typed};
use crate::rt::{self, Instant, catch_panics};

impl<T: ?Sized + Send + Sync + 'static> Instance<T> {
    /// Adds a task that calls `run` each `period`, the first time after one period.
    ///
    /// Runs never overlap, and those that fall due during a long one are left out. A run that fails or panics is
    /// logged and counted, and the next still happens. A stop waits for the run in progress, and begins no other.
    /// A period of zero fails the task.
    ///
    /// ```
    /// # use std::time::Duration;
    /// # use init_async::Instance;
    /// # struct Cache; impl Cache { async fn expire(&self) {} }
    /// let cache = Instance::new(Cache).every(Duration::from_secs(60), |cache| async move { cache.expire().await });
    /// ```
    pub fn every<F, Fut>(self, period: Duration, run: F) -> Self
    where
        F: FnMut(Arc<T>) -> Fut + Send + 'static,
        Fut: Future<Output: Completion> + Send + 'static,
    {
        if period.is_zero() {
            return self.with_task(async |_, _| {
                Err("the period of `every` is zero; give it a longer one")
            });
        }
        let ticks = stream::unfold(None, move |last| async move {
            let now = Instant::now();
            let late = now
                .saturating_duration_since(last.unwrap_or(now))
                .as_nanos()
                % period.as_nanos();
            let next = now.checked_add(period - Duration::from_nanos(u64::try_from(late).ok()?))?;
            rt::sleep_until(Some(next)).await;
            Some(((), Some(next)))
        });
        self.on_each(ticks, run)
    }

    /// Like [`every`](Self::every), with a run for each item of `ticks`. The stream is polled only between runs.
    #[doc(hidden)]
    pub fn on_each<F, Fut>(
        mut self,
        ticks: impl Stream<Item = ()> + Send + 'static,
        mut run: F,
    ) -> Self
    where
        F: FnMut(Arc<T>) -> Fut + Send + 'static,
        Fut: Future<Output: Completion> + Send + 'static,
    {
        self.raw.hooks.add_task(Box::new(|value, stop, reporter| {
            let (value, mut ticks) = (typed::<T>(value), ticks.boxed());
            Box::pin(async move {
                while rt::unless(stop.cancelled(), ticks.next()).await == Err(Some(())) {
                    let ran = catch_panics(async { boxed(run(value.clone())).await }).await;
                    if let Err(error) = ran.unwrap_or_else(|panic| Err(panic.into())) {
                        reporter.report(Setback::RunFailed(error))?;
                    }
                }
                Ok(())
            })
        }));
        self
    }
}
