use std::{
    hash::{BuildHasher, RandomState},
    time::Duration,
};

use tokio_util::sync::CancellationToken;

use super::{HookFuture, Reporter, Setback};
use crate::{
    error::BoxError,
    rt::{self, Instant, catch_panics, log},
};

/// A run this long shows that the task had recovered.
pub(crate) const RECOVERED: Duration = Duration::from_secs(60);

/// How often, and how soon, a [restarting task](crate::Instance::with_restarting_task) starts again, or a provider is
/// [tried again](crate::Component::retry).
///
/// The pause doubles with each failure in a row. A run that lasts a minute resets the count.
///
/// ```
/// # use std::time::Duration;
/// let restart = init_async::Restart::at_most(5).backoff(Duration::from_secs(1), Duration::from_secs(30));
/// ```
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[must_use]
pub struct Restart {
    limit: u32,
    first: Duration,
    longest: Duration,
    has_jitter: bool,
}

impl Restart {
    /// Restarts `limit` times in a row, pausing from 100 ms up to 10 s. One more failure is final: a
    /// task's shuts the registry down.
    pub fn at_most(limit: u32) -> Self {
        Self {
            limit,
            first: Duration::from_millis(100),
            longest: Duration::from_secs(10),
            has_jitter: false,
        }
    }

    /// Sets the first pause and the longest.
    pub fn backoff(self, first: Duration, longest: Duration) -> Self {
        Self {
            first,
            longest,
            ..self
        }
    }

    /// Shortens each pause by a random part of up to a half, so that replicas do not retry in step.
    pub fn jitter(self) -> Self {
        Self {
            has_jitter: true,
            ..self
        }
    }

    /// The pause after this many restarts in a row, or `None` if there is to be no other.
    pub(crate) fn pause_after(self, restarts: u32) -> Option<Duration> {
        let pause = self
            .first
            .saturating_mul(2_u32.saturating_pow(restarts))
            .min(self.longest);
        // Each `RandomState` has keys of its own, which is chance enough for this.
        let thousandths = if self.has_jitter {
            RandomState::new().hash_one(()) % 501
        } else {
            0
        };
        (restarts < self.limit).then(|| pause - pause / 1000 * thousandths as u32)
    }

    /// Runs a task once. If it fails, its component is to be restarted.
    pub(super) async fn rebuild_on_failure(
        self,
        run: impl FnOnce() -> HookFuture,
        stop: CancellationToken,
        reporter: Reporter,
    ) -> Result<(), BoxError> {
        let began = Instant::now();
        match catch_panics(async { run().await })
            .await
            .unwrap_or_else(|panic| Err(panic.into()))
        {
            Err(error) if !stop.is_cancelled() => reporter.report(Setback::Broken {
                error,
                restart: self,
                has_recovered: began.elapsed() >= RECOVERED,
            }),
            ended => ended,
        }
    }

    pub(crate) async fn supervise(
        self,
        mut run: Box<dyn FnMut() -> HookFuture + Send>,
        stop: CancellationToken,
        reporter: Reporter,
    ) -> Result<(), BoxError> {
        let mut restarts = 0;
        loop {
            let began = Instant::now();
            let result = catch_panics(async { run().await }).await;
            if began.elapsed() >= RECOVERED {
                restarts = 0;
            }
            let (error, pause) = match (
                result,
                self.pause_after(restarts).filter(|_| !stop.is_cancelled()),
            ) {
                (Ok(Err(error)), Some(pause)) => (error, pause),
                (Err(panic), Some(pause)) => (panic.into(), pause),
                (Ok(result), _) => return result,
                (Err(panic), None) => panic.resume(),
            };
            restarts += 1;
            log(|| {
                tracing::warn!(
                    error = error.to_string(),
                    restarts,
                    ?pause,
                    "task failed; restarting"
                )
            });
            reporter.report(Setback::Pausing(error))?;
            // The yield keeps a task that fails at once, with no pause, from starving the runtime.
            rt::yield_now().await;
            if rt::within(Instant::now().checked_add(pause), stop.cancelled()).await {
                return Ok(());
            }
            reporter.report(Setback::Resumed)?;
        }
    }
}
