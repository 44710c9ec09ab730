use std::time::Duration;

use tokio_util::sync::CancellationToken;

use super::{HookFuture, Reporter, Setback};
use crate::{
    error::BoxError,
    rt::{self, Instant, catch_panics, log},
};

/// A run this long shows that the task had recovered.
const RECOVERED: Duration = Duration::from_secs(60);

/// How often, and how soon, a [restarting task](crate::Instance::with_restarting_task) starts again.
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
}

impl Restart {
    /// Restarts `limit` times in a row, pausing from 100 ms up to 10 s. One more failure shuts the
    /// registry down.
    pub fn at_most(limit: u32) -> Self {
        Self { limit, first: Duration::from_millis(100), longest: Duration::from_secs(10) }
    }

    /// Sets the first pause and the longest.
    pub fn backoff(self, first: Duration, longest: Duration) -> Self {
        Self { first, longest, ..self }
    }

    pub(super) async fn supervise(
        self,
        mut run: Box<dyn FnMut() -> HookFuture + Send>,
        stop: CancellationToken,
        report: Reporter,
    ) -> Result<(), BoxError> {
        let mut restarts = 0;
        loop {
            let began = Instant::now();
            let result = catch_panics(async { run().await }).await;
            if began.elapsed() >= RECOVERED {
                restarts = 0;
            }
            let last = restarts >= self.limit || stop.is_cancelled();
            let error = match result {
                Ok(Err(error)) if !last => error,
                Err(panic) if !last => panic.into(),
                Ok(result) => return result,
                Err(panic) => panic.resume(),
            };
            let pause = self.first.saturating_mul(2_u32.saturating_pow(restarts)).min(self.longest);
            restarts += 1;
            log(|| tracing::warn!(error = error.to_string(), restarts, ?pause, "task failed; restarting"));
            report(Setback::Pausing(error));
            // The yield keeps a task that fails at once, with no pause, from starving the runtime.
            rt::yield_now().await;
            if rt::within(Instant::now().checked_add(pause), stop.cancelled()).await {
                return Ok(());
            }
            report(Setback::Resumed);
        }
    }
}
