//! Time limits.

use std::{
    sync::{
        OnceLock,
        atomic::Ordering::{Acquire, Relaxed, Release},
    },
    time::Duration,
};

use init_core::Tag;

use crate::{
    rt::{self, AtomicU64, AtomicUsize, Instant},
    unwind::log,
};

/// What is left to stop at the overall deadline shares this much more.
const GRACE: Duration = Duration::from_secs(2);

/// Something that is still running after this long is named in a warning.
const SLOW: Duration = Duration::from_secs(5);

/// How long to wait, past a limit, for a task that has been aborted or has its own timer. Only a
/// blocked thread makes this run out.
pub(super) const SLACK: Duration = Duration::from_millis(100);

/// The registry's settings for time. `None` is no limit.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Limits {
    pub(crate) activation: Option<Duration>,
    pub(crate) dispose: Option<Duration>,
    pub(crate) shutdown: Option<Duration>,
    pub(crate) health: Option<Duration>,
    pub(crate) exit: Option<Duration>,
    pub(crate) drain_delay: Duration,
}

impl Default for Limits {
    fn default() -> Self {
        Self {
            activation: Some(Duration::from_secs(60)),
            dispose: Some(Duration::from_secs(10)),
            shutdown: Some(Duration::from_secs(25)),
            health: Some(Duration::from_millis(800)),
            exit: None,
            drain_delay: Duration::ZERO,
        }
    }
}

/// Nanoseconds since the registry was built: half the size of an `Instant`.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct Tick(u64);

impl std::ops::Sub for Tick {
    type Output = Duration;

    fn sub(self, earlier: Self) -> Duration {
        Duration::from_nanos(self.0.saturating_sub(earlier.0))
    }
}

/// When something began and ended. No lock, since runs that race each other are as good as one another.
#[derive(Default)]
pub(crate) struct Timing {
    began: AtomicU64,
    /// One more than the tick, so that 0 is never.
    ended: AtomicU64,
}

impl Timing {
    pub(super) fn set(&self, began: Tick, ended: Tick) {
        self.began.store(began.0, Relaxed);
        self.ended.store(ended.0.saturating_add(1), Release);
    }

    pub(crate) fn get(&self) -> Option<(Tick, Tick)> {
        let ended = self.ended.load(Acquire).checked_sub(1)?;
        Some((Tick(self.began.load(Relaxed)), Tick(ended)))
    }
}

pub(crate) struct Clock {
    built: Instant,
    pub(crate) limits: Limits,
    deadline: OnceLock<Option<Instant>>,
    /// How many layers after the current one have work, and so a claim on the grace period.
    later_layers: AtomicUsize,
}

/// `timeout` from now. A timeout too long to represent is no limit.
pub(crate) fn after(timeout: Option<Duration>) -> Option<Instant> {
    // Leaves room for the slack and for Tokio's rounding.
    timeout
        .filter(|timeout| timeout.as_secs() < u64::from(u32::MAX))
        .and_then(|timeout| Instant::now().checked_add(timeout))
}

pub(super) fn earliest(a: Option<Instant>, b: Option<Instant>) -> Option<Instant> {
    match (a, b) {
        (Some(a), Some(b)) => Some(a.min(b)),
        _ => a.or(b),
    }
}

impl Clock {
    pub(super) fn new(limits: Limits) -> Self {
        Self { built: Instant::now(), limits, deadline: OnceLock::new(), later_layers: AtomicUsize::new(0) }
    }

    pub(super) fn now(&self) -> Tick {
        Tick(u64::try_from(self.built.elapsed().as_nanos()).unwrap_or(u64::MAX))
    }

    /// The deadline of the shutdown, which begins with the first call.
    pub(super) fn begin_shutdown(&self) -> Option<Instant> {
        *self.deadline.get_or_init(|| after(self.limits.shutdown))
    }

    pub(super) fn set_later_layers(&self, count: usize) {
        self.later_layers.store(count, Relaxed);
    }

    /// When a step of stopping that begins now must end. `steps` counts it and those that must
    /// follow it within its layer.
    pub(super) fn stop_limit(&self, timeout: Option<Duration>, steps: usize) -> Option<Instant> {
        let overall = self.deadline.get().copied().flatten().map(|deadline| {
            let now = Instant::now();
            let left = (deadline + GRACE).saturating_duration_since(now.max(deadline));
            let shares = u32::try_from(self.later_layers.load(Relaxed) + steps.max(1)).unwrap_or(u32::MAX);
            deadline.max(now + left / shares)
        });
        earliest(after(timeout), overall)
    }
}

/// Awaits `work` until `limit`, with a warning if it is slow. `work` is polled at least once.
pub(super) async fn bounded<T>(
    work: impl Future<Output = T>,
    limit: Option<Instant>,
    role: &str,
    name: &Tag,
) -> Option<T> {
    rt::unless(work, time_out(limit, role, name)).await.ok()
}

async fn time_out(limit: Option<Instant>, role: &str, name: &Tag) {
    let slow = after(Some(SLOW));
    if earliest(slow, limit) != limit {
        rt::sleep_until(slow).await;
        log(&|| tracing::warn!(component = %name, "{role} of `{name}` is still running after {SLOW:?}"));
    }
    rt::sleep_until(limit).await;
}

/// A duration as people would say it.
pub(crate) fn rounded(duration: Duration) -> Duration {
    Duration::from_millis(u64::try_from(duration.as_millis()).unwrap_or(u64::MAX))
}
